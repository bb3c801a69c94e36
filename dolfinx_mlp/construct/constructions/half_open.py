"""The paper's half-open decomposition: every face belongs to the region of one cell."""

import numpy as np

from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import Regions, Request
from dolfinx_mlp.construct.shelling import search_decomposition
from dolfinx_mlp.construct.star import closed_toward_star


def half_open(mesh: LocalMesh, request: Request) -> Regions:
    closed = closed_toward_star(mesh)
    if mesh.team.any((mesh.boundary & ~closed).any()):
        to_root = mesh.team.route(np.zeros(len(mesh.cells), np.int32))
        corners = to_root.forward(mesh.points[mesh.cells])
        with mesh.team.together():
            closed = search_decomposition(corners) if len(corners) else closed[:0]
        closed = to_root.backward(closed)
    return Regions("cell", closed)
