"""The paper's interior representation: the half-open rule alone, which may miss the boundary."""

from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import Regions, Request
from dolfinx_mlp.construct.star import closed_toward_star


def interior(mesh: LocalMesh, request: Request) -> Regions:
    return Regions("cell", closed_toward_star(mesh))
