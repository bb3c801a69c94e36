"""The paper's half-open decomposition: every face belongs to the region of one cell."""

import numpy as np

from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import Regions, Request
from dolfinx_mlp.construct.shelling import WAY_OUT, search_decomposition
from dolfinx_mlp.construct.star import closed_toward_star
from dolfinx_mlp.errors import InputError


def half_open(mesh: LocalMesh, request: Request) -> Regions:
    closed = closed_toward_star(mesh)
    if mesh.team.any((mesh.boundary & ~closed).any()):
        if not mesh.shape.is_simplex:
            raise InputError(
                "No half-open decomposition was found: the domain is not star-shaped, and only "
                f"simplices can be searched for another. {WAY_OUT}"
            )
        to_root = mesh.team.route(np.zeros(len(mesh.cells), np.int32))
        corners = to_root.forward(mesh.points[mesh.cells])
        with mesh.team.together():
            closed = search_decomposition(corners) if len(corners) else closed[:0]
        closed = to_root.backward(closed)
    return Regions("cell", closed)
