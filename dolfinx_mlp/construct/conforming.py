"""Making sure that no two cells claim one point."""

from dataclasses import replace

from dolfinx_mlp.construct.local_mesh import LocalMesh, measure_mesh
from dolfinx_mlp.construct.star import surrounds_its_middle_once
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.ranks.conformity import find_boundary, find_contacts, find_crossed


class OverlapError(InputError):
    """Cells do not meet face to face."""


def conform(mesh: LocalMesh) -> LocalMesh:
    """Weld doubled nodes, and check that the cells meet face to face. Collective."""
    team = mesh.team
    given = mesh.given
    boundary, folded = find_boundary(team, mesh.geometry)
    mesh = replace(mesh, boundary=boundary)
    if not (mesh.is_embedded or team.any(len(folded))) and surrounds_its_middle_once(mesh):
        return mesh
    welded, intruded = find_contacts(team, mesh.geometry)
    if team.any((welded != mesh.points).any()):
        mesh = measure_mesh(team, given, mesh.extent, welded)
        _, intruded = find_contacts(team, mesh.geometry)
        boundary, folded = find_boundary(team, mesh.geometry)
    crossed = find_crossed(team, mesh.geometry, boundary)
    with team.together():
        for faulty, fault in (
            (folded, "overlaps a cell that it shares a facet with: one is doubled or inverted"),
            (intruded, "overlaps another cell, or meets it at a hanging node or unmatched facet"),
            (crossed, "overlaps another cell, whose edge crosses it"),
        ):
            if len(faulty):
                raise OverlapError(
                    f"{given.name(faulty[0])} {fault}. Make the mesh conforming, or use "
                    'construction="averaged", which takes the mean where cells overlap.'
                )
    return replace(mesh, boundary=boundary)
