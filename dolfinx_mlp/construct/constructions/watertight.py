"""The regions of "auto", and a guard around each vertex and edge in which several cells meet.

A guard is a small box or tube that holds all points at which the gates may contradict each other.
Inside it, `layers.guards` takes out what the cells claim and puts in one owner's value.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.constructions.auto import auto
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.notches import notch_sharpness
from dolfinx_mlp.construct.regions import Regions, Request, claims, match_faces
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.groups import group_max, group_sum
from dolfinx_mlp.ranks.conformity import find_contacts, find_crossed
from dolfinx_mlp.shapes.shape import face_codes
from dolfinx_mlp.tables.factored import plane_zones
from dolfinx_mlp.tolerances import CONTACT, GUARD_WIDTH, WIDEST_GUARD

WAY_OUT = 'Use construction="averaged", which needs no guards.'


def watertight(mesh: LocalMesh, request: Request) -> Regions:
    if mesh.dim > 3:
        raise InputError(f'Construction "watertight" is for up to three dimensions. {WAY_OUT}')
    assert mesh.planes is not None
    regions, ridges, count = auto(mesh, request), mesh.shape.ridges, len(mesh.cells)
    cells, supports = np.arange(count).repeat(len(ridges)), np.tile(ridges, (count, 1))
    groups, _ = match_faces(mesh, cells, supports)

    def most(numbers: Array) -> Array:
        """The largest of `numbers` `(cells, ridges)` among all cells that have each face."""
        rows = np.broadcast_to(numbers, (count, len(ridges))).reshape(-1, 1)
        return groups.reduce(rows, group_max).reshape(count, len(ridges))

    heights, on_ridge = np.abs(mesh.facets.heights).min(axis=1), mesh.shape.vertices_on(ridges)
    corners = mesh.points[mesh.cells]
    aspects = np.linalg.norm(np.ptp(corners, axis=1), axis=1) / heights
    # A notch at an edge shows at both its ends.
    notches = np.where(on_ridge, notch_sharpness(mesh)[mesh.cells][:, None], np.inf).min(axis=2)
    factors = GUARD_WIDTH * most(np.maximum(aspects[:, None], notches))
    radii = factors * most(
        plane_zones(mesh.planes.planes)[mesh.planes.sides >> 1].max(axis=1)[:, None]
    )
    if mesh.dim == 3:
        is_edge = on_ridge.sum(axis=1) == 2
        has_edge = (on_ridge[:, None] <= on_ridge).all(axis=2) & is_edge
        radii = np.where(is_edge, radii, factors * most((radii[:, None] * has_edge).max(axis=2)))
    sharing = groups.reduce(np.ones((len(cells), 1)), group_sum).reshape(radii.shape)
    radii[sharing == 1] = 0
    _check_room(mesh, radii.max(axis=1, initial=0), heights, aspects)

    owns = claims(regions.closed[:, None], ridges)
    if regions.face_cells is not None and regions.face_supports is not None:
        face, ridge = np.nonzero(face_codes(regions.face_supports)[:, None] == face_codes(ridges))
        owns[regions.face_cells[face], ridge] = True
    guards = {"radii": radii, "owns": (owns & (radii > 0)).astype(np.int8)}
    return replace(regions, skeleton="guarded", guards=guards)


def _check_room(mesh: LocalMesh, radii: Array, heights: Array, aspects: Array) -> None:
    """A guard must meet no cell but those that have its face. Collective."""
    team, room = mesh.team, WIDEST_GUARD * heights
    with team.together():
        for cell in np.flatnonzero(radii > room)[:1]:
            raise InputError(
                f'{mesh.given.name(cell)} is too thin for construction "watertight", or lies at '
                f"too sharp a notch: its guards would be {radii[cell]:.1e} wide, and it is only "
                f"{heights[cell]:.1e} high. {WAY_OUT}"
            )
    widest = team.allreduce(radii[mesh.boundary.any(axis=1)].max(initial=0), "max")
    reach = np.minimum(widest, room / aspects / 4).clip(min=mesh.zones)
    near = [find_contacts(team, mesh.geometry._replace(zones=reach))[1]]
    near.append(find_crossed(team, mesh.geometry._replace(zones=reach), mesh.boundary, CONTACT))
    with team.together():
        for cell in np.concatenate(near)[:1]:
            raise InputError(
                f"{mesh.given.name(cell)} is within {2 * reach[cell]:.1e} of another part of the "
                f'boundary, too close for construction "watertight". Close the gap. {WAY_OUT}'
            )
