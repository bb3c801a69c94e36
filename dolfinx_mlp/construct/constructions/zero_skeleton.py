"""The paper's scalar representation theorem: open cells, and zero on the skeleton."""

import numpy as np

from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import Regions, Request


def zero_skeleton(mesh: LocalMesh, request: Request) -> Regions:
    return Regions("zero", closed=np.zeros(mesh.boundary.shape, bool))
