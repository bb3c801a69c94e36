"""The regions of "auto", and a guard around each vertex and edge in which several cells meet.

A guard is a small box or tube that holds all points at which the gates may contradict each other.
Inside it, `layers.guards` takes out what the cells claim and puts in one owner's value.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.constructions.closures import auto
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.notches import notch_sharpness
from dolfinx_mlp.construct.regions import Regions, Request, claims, match_faces
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.groups import group_max, group_sum
from dolfinx_mlp.ranks.conformity import find_contacts, find_crossed
from dolfinx_mlp.shapes.shape import face_codes
from dolfinx_mlp.tables.factored import plane_zones
from dolfinx_mlp.tolerances import CONTACT, GUARD_WIDTH, WIDEST_GUARD

WAY_OUT = 'Use construction="averaged", whose weights are right at every point too.'


def watertight(mesh: LocalMesh, request: Request) -> Regions:
    if mesh.dim > 3:
        raise InputError(f'Construction "watertight" is for up to three dimensions. {WAY_OUT}')
    regions = auto(mesh, request)
    ridges = mesh.shape.ridges
    heights = np.abs(mesh.facets.heights).min(axis=1)
    aspects = np.linalg.norm(np.ptp(mesh.points[mesh.cells], axis=1), axis=1) / heights
    radii = _guard_radii(mesh, aspects)
    _check_room(mesh, radii.max(axis=1, initial=0), heights, aspects)

    owns = claims(regions.closed[:, None], ridges)
    if regions.face_cells is not None and regions.face_supports is not None:
        face, ridge = np.nonzero(face_codes(regions.face_supports)[:, None] == face_codes(ridges))
        owns[regions.face_cells[face], ridge] = True
    owns &= radii > 0
    return replace(regions, skeleton="guarded", radii=radii, owns=owns.astype(np.int8))


def _guard_radii(mesh: LocalMesh, aspects: Array) -> Array:
    """The half-widths `(cells, ridges)`, from the cells' aspect ratios `(cells,)`. Collective."""
    assert mesh.planes is not None
    ridges = mesh.shape.ridges
    table_shape = (len(mesh.cells), len(ridges))
    cells = np.arange(len(mesh.cells)).repeat(len(ridges))
    groups, _ = match_faces(mesh, cells, np.tile(ridges, (len(mesh.cells), 1)))

    def largest_around(numbers: Array) -> Array:
        """The largest of `numbers` `(cells, ridges)` among all cells that have each face."""
        rows = np.broadcast_to(numbers, table_shape).reshape(-1, 1)
        return groups.reduce(rows, group_max).reshape(table_shape)

    # A notch at an edge shows at both its ends.
    on_ridge = mesh.shape.vertices_on(ridges)
    notches = np.where(on_ridge, notch_sharpness(mesh)[mesh.cells][:, None], np.inf).min(axis=2)
    factors = GUARD_WIDTH * largest_around(np.maximum(aspects[:, None], notches))
    zones = plane_zones(mesh.planes.planes)[mesh.planes.sides >> 1].max(axis=1, keepdims=True)
    radii = factors * largest_around(zones)

    if mesh.dim == 3:
        # A vertex's box holds all points at which the tubes of its edges overlap.
        is_edge = on_ridge.sum(axis=1) == 2
        has_edge = (on_ridge[:, None] <= on_ridge).all(axis=2) & is_edge
        widest_tubes = largest_around((radii[:, None] * has_edge).max(axis=2))
        radii = np.where(is_edge, radii, factors * widest_tubes)

    cell_counts = groups.reduce(np.ones((len(cells), 1)), group_sum).reshape(table_shape)
    radii[cell_counts == 1] = 0
    return radii


def _check_room(mesh: LocalMesh, radii: Array, heights: Array, aspects: Array) -> None:
    """A guard must meet no cell but those that have its face. Collective."""
    team = mesh.team
    room = WIDEST_GUARD * heights
    with team.together():
        if (radii > room).any():
            cell = (radii > room).argmax()
            raise InputError(
                f'{mesh.given.name(cell)} is too thin for construction "watertight", or lies at '
                f"too sharp a notch: rounding may reach {radii[cell]:.1e} from its vertices, and "
                f"it is only {heights[cell]:.1e} high. {WAY_OUT}"
            )
    widest = team.allreduce(radii[mesh.boundary.any(axis=1)].max(initial=0), "max")
    reach = np.minimum(widest, room / aspects / 4).clip(min=mesh.zones)
    widened = mesh.geometry._replace(zones=reach)
    _, touched = find_contacts(team, widened)
    crossed = find_crossed(team, widened, mesh.boundary, CONTACT)
    too_near = np.concatenate([touched, crossed])
    with team.together():
        if len(too_near):
            cell = too_near[0]
            raise InputError(
                f"{mesh.given.name(cell)} is within {2 * reach[cell]:.1e} of another part of the "
                f'boundary, too close for construction "watertight". Close the gap. {WAY_OUT}'
            )
