"""Which facets are one facet, and which make up the boundary.

That is decided by the numbers of their vertices, as in DOLFINx, so a crack is a boundary. But
pieces number their nodes apart, and files of formats 1 to 3 have no such numbers. There, facets
that lie in one place are one.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.domain.rules import facet_rule, points_per_axis
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.sites import locate_among
from dolfinx_mlp.kernels.groups import as_keys, group_max, group_sum
from dolfinx_mlp.mesh.faces import face_centroids
from dolfinx_mlp.mesh.frames import generic_direction
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tolerances import CLOSED_CONTACT, NUDGE_ZONES, OWN_SIDE_ZONES, SENSITIVITY

# No vertex has these numbers.
NO_VERTEX = -1
BY_PLACE = -2


class Boundary(NamedTuple):
    """What each facet `(cells, F)` of a rank's cells is.

    Attributes:
        is_outer: Whether it is on the boundary.
        is_seam: Whether it is also a facet of another piece.
        may_touch: Whether some facet of the boundary, on any rank, may have a cell just beyond it.
    """

    is_outer: Array
    is_seam: Array
    may_touch: bool


def boundary_of(partition: Partition) -> Boundary:
    """Collective the first time."""
    return partition.remembered("boundary", lambda: _find_boundary(partition))


def same_facets(partition: Partition, cells: Array, places: Array) -> Rendezvous:
    """Group the facets at `places` `(n,)` of the `cells` `(n,)` that are one. Collective."""
    mesh = partition.tables.mesh
    is_seam = boundary_of(partition).is_seam[cells, places]
    keys = _keys(mesh, cells, places)
    if mesh.is_in_pieces:
        by_place = as_keys(_centres(mesh, cells[is_seam], places[is_seam]))
        keys = np.pad(keys, ((0, 0), (0, 1 + by_place.shape[1])))
        keys[is_seam] = BY_PLACE
        keys[is_seam, -by_place.shape[1] :] = by_place
    return Rendezvous(partition.team, keys)


def _centres(mesh: Mesh, cells: Array, places: Array) -> Array:
    supports = places[:, None] != np.arange(mesh.shape.facet_count)
    return face_centroids(mesh.shape, mesh.points, mesh.cells[cells], supports)


def _vertex_numbers(mesh: Mesh, cells: Array | slice) -> Array:
    """Those `(n, V)` that the topology has for the vertices of some cells."""
    nodes = mesh.input_nodes
    assert nodes is not None
    numbers = nodes.numbers if nodes.vertex_numbers is None else nodes.vertex_numbers
    return numbers.take(mesh.vertex_rows(cells))


def _keys(mesh: Mesh, cells: Array, places: Array) -> Array:
    """Rows `(n, w)` that are equal for one facet, whichever cell of a piece names it."""
    if mesh.input_nodes is None:
        return as_keys(_centres(mesh, cells, places))
    is_on_facet = mesh.shape.at_vertices.T[places] == 0
    numbers = np.sort(np.where(is_on_facet, _vertex_numbers(mesh, cells), NO_VERTEX), axis=1)
    return np.ascontiguousarray(numbers[:, -mesh.shape.facet_vertices.shape[1] :])


def _counts(groups: Rendezvous) -> Array:
    return groups.reduce(np.ones((len(groups.labels), 1)), group_sum)[:, 0]


def most_cells_at_a_facet(team: Team, mesh: Mesh) -> int:
    """Collective."""
    cells, places = np.nonzero(np.ones((len(mesh.cells), mesh.shape.facet_count), bool))
    counts = _counts(Rendezvous(team, _keys(mesh, cells, places)))
    return int(team.allreduce(counts.max(initial=0), "max"))


def _find_boundary(partition: Partition) -> Boundary:
    team = partition.team
    mesh = partition.tables.mesh
    description = partition.tables.description
    cells, places = np.nonzero(_may_be_outer(mesh))
    is_alone = _counts(Rendezvous(team, _keys(mesh, cells, places))) == 1
    cells = cells[is_alone]
    places = places[is_alone]
    is_outer = np.zeros(mesh.matching.neighbours.shape, bool)
    is_outer[cells, places] = True

    in_one_place = Rendezvous(team, _centres(mesh, cells, places))
    has_twin = _counts(in_one_place) > 1
    is_seam = np.zeros_like(is_outer)
    if mesh.is_in_pieces:
        is_seam[cells, places] = _are_of_several_pieces(mesh, cells, in_one_place)
        is_outer &= ~is_seam

    # These cells were not made to meet face to face, so a facet may have a cell beyond and no twin.
    may_hang = not description.codim and (description.rule.divides or not description.has_layers)
    if may_hang:
        is_single = np.zeros_like(is_outer)
        is_single[cells, places] = ~has_twin
        is_outer &= ~_in_closed_contact(partition, is_single)
    has_crack = team.any((has_twin & is_outer[cells, places]).any())
    return Boundary(is_outer, is_seam, may_hang or has_crack)


def _may_be_outer(mesh: Mesh) -> Array:
    """All facets `(cells, F)` but those that two of this rank's cells plainly share."""
    is_unpaired = mesh.matching.neighbours < 0
    # Three bars or sheets may meet in a facet, and two of them are then taken for neighbours.
    if mesh.shape.dim < mesh.points.shape[1]:
        return np.ones_like(is_unpaired)
    if mesh.input_nodes is None:
        return is_unpaired
    numbers = _vertex_numbers(mesh, slice(None))
    one_number = np.empty(len(mesh.points), np.int64)
    one_number[mesh.cells] = numbers
    is_doubled = np.zeros(len(mesh.points), bool)
    is_doubled[mesh.cells[one_number.take(mesh.cells) != numbers]] = True
    if not is_doubled.any():
        return is_unpaired
    return is_unpaired | is_doubled[mesh.cells][:, mesh.shape.facet_vertices].any(axis=2)


def _are_of_several_pieces(mesh: Mesh, cells: Array, groups: Rendezvous) -> Array:
    """For each of the facets that the `groups` were made of, whether its group is."""
    nodes = mesh.input_nodes
    assert nodes is not None
    first_nodes = nodes.numbers.take(nodes.cells[cells, 0])
    pieces = np.searchsorted(nodes.layout.piece_starts, first_nodes, side="right").astype(float)
    last, negated_first = groups.reduce(np.column_stack([pieces, -pieces]), group_max).T
    return last != -negated_first


def _in_closed_contact(partition: Partition, candidates: Array) -> Array:
    """Those `candidates` `(cells, F)` that meet at hanging nodes, if they cover each other exactly.

    If they do not, some facet is partly free, and no choice among whole facets gives the outline.
    Then none is taken out, and the boundary is that of `ds`.
    """
    mesh = partition.tables.mesh
    at_centres = facet_rule(mesh, candidates, 1)
    zones = partition.tables.dead_zones_of(at_centres.cells, at_centres.places)
    are_covered = has_cell_beyond(partition, at_centres.points, at_centres.normals, zones)
    is_covered = np.zeros_like(candidates)
    is_covered[at_centres.cells, at_centres.places] = are_covered
    if partition.team.any(is_covered.any()) and _cancel(partition, is_covered):
        return is_covered
    return np.zeros_like(candidates)


def _cancel(partition: Partition, chosen: Array) -> bool:
    """Whether the flux of a quadratic through the `chosen` facets `(cells, F)` is zero."""
    team = partition.team
    mesh = partition.tables.mesh
    rule = facet_rule(mesh, chosen, points_per_axis(mesh, 2 * (mesh.degree or 1)))
    low, high = partition.bounds
    size = (high - low).max()
    heights = (rule.points - low) / size @ generic_direction(len(low))
    fluxes = (rule.weights * heights ** np.arange(3)[:, None]) @ rule.normals
    area = team.allreduce(rule.weights.sum(), "sum")
    allowed = max(CLOSED_CONTACT, SENSITIVITY * partition.tables.description.flatness / size)
    return bool(np.abs(team.allreduce(fluxes, "sum")).max() <= allowed * area)


def has_cell_beyond(partition: Partition, points: Array, normals: Array, zones: Array) -> Array:
    """Whether a cell lies just past each of some `points` on facets. Collective."""
    beyond = points + NUDGE_ZONES * zones[:, None] * normals
    return locate_among(partition, beyond, mean=False).inside


def on_own_side(partition: Partition, points: Array, normals: Array, zones: Array) -> Array:
    """Boundary `points` `(n, d)`, moved just into their own cells where another cell touches them.

    So each face of a crack gives its own values. Collective.

    Args:
        normals: `(n, d)`, out of those cells.
        zones: `(n,)`, the dead zones of their facets.
    """
    if not boundary_of(partition).may_touch:
        return points
    distances = OWN_SIDE_ZONES * zones * has_cell_beyond(partition, points, normals, zones)
    return points - distances[:, None] * normals
