"""Closed cells, which overlap on the skeleton; the output is divided by how many hold the point."""

import numpy as np

from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import Regions, Request


def averaged(mesh: LocalMesh, request: Request) -> Regions:
    return Regions("overlap", closed=np.ones(mesh.boundary.shape, bool))
