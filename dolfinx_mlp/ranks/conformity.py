"""Whether cells meet face to face, judged by coordinates and not by vertex numbers.

Where they do not, two regions may claim one point, and the layers would add their values.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_first, group_sum, label_rows
from dolfinx_mlp.kernels.jit import axes_of, inlined, kernel
from dolfinx_mlp.mesh.boxes import build_tree, cell_boxes, overlaps
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.mesh.facets import Facets, cell_normals
from dolfinx_mlp.ranks.directory import Directory
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.ranks.team import Route, Team
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tolerances import BOX_PADDING, CONTACT, GRAZING, WELD, touching_depth


class Geometry(NamedTuple):
    """A rank's `points` `(vertices, d)`, `cells` `(cells, V)` and dead `zones` `(cells,)`.

    Attributes:
        normals: `(cells, d - tdim, d)`, from `cell_normals`.
    """

    points: Array
    cells: Array
    facets: Facets
    zones: Array
    normals: Array

    @property
    def is_embedded(self) -> bool:
        return self.normals.shape[1] > 0


class Meetings(NamedTuple):
    """Segments that were sent to the ranks whose cells they may meet.

    Attributes:
        sent: `(sent,)`, which of a rank's segments went on the `route`. Some go to several ranks.
        arrived: `(arrived, 2, d)`, the ends of those that came here.
        cells, segments: `(pairs,)`, each a cell and one of those that meet.
    """

    sent: Array
    route: Route
    arrived: Array
    cells: Array
    segments: Array


def geometry_of(tables: Tables, facets: Facets) -> Geometry:
    """That of a finished network, whose `facets` have been found."""
    zones = np.maximum.reduce(list(tables.gate_zones().T))
    normals = cell_normals(tables.description.shape, tables.points, tables.cells)
    return Geometry(tables.points, tables.cells, facets, zones, normals)


def meet_face_to_face(geometry: Geometry) -> bool:
    """Whether the cells of one process show no overlap, fold or hanging node."""
    boundary, folded = find_boundary(Team(), geometry)
    if geometry.is_embedded:
        # A closed surface has no boundary, and may yet cross itself.
        boundary[:] = True
    _, intruded = find_contacts(Team(), geometry)
    return not (len(folded) or len(intruded) or len(find_crossed(Team(), geometry, boundary)))


def insides_overlap(geometry: Geometry) -> bool:
    """Whether some cells of one process share more than at a hanging node.

    Then a cell at the rim has its centre in another, or an edge of the rim runs through one.
    """
    boundary, folded = find_boundary(Team(), geometry)
    if len(folded) or geometry.is_embedded:
        return True
    outer = np.unique(boundary.nonzero()[0])
    centres = centroids(geometry.points, geometry.cells[outer])[:, None].repeat(2, axis=1)
    holders = _meetings(Team(), geometry, None, centres, -CONTACT, -CONTACT).cells
    return len(holders) > len(outer) or len(find_crossed(Team(), geometry, boundary, -CONTACT)) > 0


def find_boundary(team: Team, geometry: Geometry) -> tuple[Array, Array]:
    """Match the unpaired facets of all ranks, across cracks too. Collective.

    Returns:
        The facets `(cells, F)` with no cell beyond them, and the cells that lie on the same side of
        a facet as another does.
    """
    points = geometry.points
    facets = geometry.facets
    boundary = facets.neighbours < 0
    if geometry.is_embedded:
        # Any number of such cells may meet in a facet, so only a doubled cell is a fault.
        twins = Rendezvous(team, centroids(points, geometry.cells))
        return boundary, np.flatnonzero(twins.reduce(np.ones((len(boundary), 1)), group_sum) > 1)
    unpaired = facets.of_cell[boundary]
    counts = np.zeros((len(facets.normals), 2), np.int8)
    _count_sides(facets.of_cell, facets.heights, counts)
    names = centroids(points, facets.vertices[unpaired])
    sides = Rendezvous(team, names).reduce(counts[unpaired].astype(float), group_sum)
    counts[unpaired] = sides.clip(max=2)
    boundary[boundary] = sides.sum(axis=1) == 1
    # A third cell on a facet is unpaired, but its centroid is then found in the other two.
    if counts.max(initial=0) < 2:
        return boundary, np.empty(0, int)
    return boundary, np.flatnonzero((counts > 1)[facets.of_cell].any(axis=(1, 2)))


@kernel
def _count_sides(of_cell: Array, heights: Array, counts: Array) -> None:
    for cell in range(len(of_cell)):
        for i in range(of_cell.shape[1]):
            counts[of_cell[cell, i], int(heights[cell, i] < 0)] += 1


def find_contacts(team: Team, geometry: Geometry) -> tuple[Array, Array]:
    """Look for the vertices and centroids of unpaired facets in every rank's cells. Collective.

    Returns:
        The points, with doubled nodes that differ by rounding moved onto the first of them; and
        the cells that hold such a probe anywhere but at a vertex or an unpaired facet's centroid.
    """
    points, cells, facets, zones, _ = geometry
    rim = facets.unpaired()
    rim_vertices = np.unique(rim)
    # A probe is a segment of no length.
    probes = np.concatenate([points[rim_vertices], centroids(points, rim)])
    met = _meetings(team, geometry, None, probes[:, None].repeat(2, axis=1), np.inf, -CONTACT)
    x = met.arrived[met.segments, 0]

    pairs, places = np.nonzero(facets.neighbours[met.cells] < 0)
    own_centres = centroids(points, facets.vertices[facets.of_cell[met.cells[pairs], places]])
    intruded = np.delete(met.cells, pairs[(own_centres == x[pairs]).all(axis=1)])

    corners = points[cells[met.cells]]
    squares = (((corners - x[:, None]) / zones[met.cells, None, None]) ** 2).sum(axis=2)
    pairs, places = np.nonzero(squares <= WELD**2)
    owners = np.concatenate([met.segments[pairs], np.arange(len(met.arrived), dtype=np.int32)])
    twins = np.concatenate([corners[pairs, places], met.arrived[:, 0]])
    moved = met.route.backward(group_first(owners, len(met.arrived), twins))
    welded = points.copy()
    welded[rim_vertices] = group_first(met.sent, len(probes), moved)[: len(rim_vertices)]
    return welded, np.unique(intruded)


def find_crossed(team: Team, geometry: Geometry, boundary: Array, margin: float = GRAZING) -> Array:
    """The cells that an edge of some rank's facets `boundary` passes through. Collective.

    Up to three dimensions this finds the parts that cross with no vertex of one in the other. An
    edge counts if it comes within `margin` dead zones.
    """
    rim = geometry.facets.vertices[geometry.facets.of_cell[boundary]]
    if geometry.is_embedded and geometry.cells.shape[1] == 2:
        # A curve's edges are its cells.
        rim = geometry.cells
    pairs = np.array(list(combinations(range(rim.shape[1]), 2)), int).reshape(-1, 2)
    edges = rim[:, pairs].reshape(-1, 2).astype(np.int64)
    ends = geometry.points[edges[label_rows(edges)[1]]]
    if geometry.is_embedded:
        heights = np.abs(geometry.facets.heights).min(axis=1)
        deep = team.allreduce(touching_depth(heights, geometry.zones).min(initial=np.inf), "min")
        return np.unique(_meetings(team, geometry, None, ends, float(deep), -CONTACT).cells)
    outer = np.unique(boundary.nonzero()[0])
    return np.unique(_meetings(team, geometry, outer, ends, CONTACT, -margin).cells)


def _meetings(
    team: Team,
    geometry: Geometry,
    among: Array | None,
    ends: Array,
    depth_from_vertex: float,
    depth: float,
) -> Meetings:
    """Send the segments `ends` `(n, 2, d)` to the cells `among` all ranks' that they may meet.

    Args:
        depth: How many dead zones deep a segment must enter a cell.
        depth_from_vertex: The same, for a segment that starts at one of the cell's vertices.
    """
    chosen = slice(None) if among is None else among
    padding = BOX_PADDING * geometry.zones[chosen]
    boxes = cell_boxes(geometry.points, geometry.cells[chosen], padding)
    sent, ranks = Directory(team, boxes).holders(_around(ends))
    route = team.route(ranks)
    arrived = route.forward(ends[sent])
    cells, segments = overlaps(build_tree(_around(arrived)), boxes)
    if among is not None:
        cells = among[cells].astype(np.int32)
    meet = np.empty(len(cells), bool)
    depths = (float(depth_from_vertex), float(depth))
    _clip(geometry, arrived, cells, segments, *depths, meet, axes_of(ends.shape[2]))
    return Meetings(sent, route, arrived, cells[meet], segments[meet])


def _around(ends: Array) -> Array:
    return np.hstack([np.minimum(ends[:, 0], ends[:, 1]), np.maximum(ends[:, 0], ends[:, 1])])


@kernel
def _clip(
    geometry: Geometry,
    ends: Array,
    pair_cells: Array,
    segments: Array,
    depth_from_vertex: float,
    depth: float,
    meet: Array,
    axes: tuple,
) -> None:
    """Cut each segment down by each wall of its cell, and set whether something is left.

    The walls are the facets, and then both sides of each plane that an embedded cell lies in.
    """
    points, cells, facets, zones, normals = geometry
    facet_count = facets.of_cell.shape[1]
    for pair in range(len(segments)):
        cell = np.uint32(pair_cells[pair])
        segment = np.uint32(segments[pair])
        shared = _shared_vertices(points, cells, cell, ends, segment, len(axes))
        # An interval does not cross itself.
        if shared == cells.shape[1] == 2:
            meet[pair] = False
            continue
        needed_depth = depth_from_vertex if shared else depth
        low = 0.0
        high = 1.0
        for wall in range(facet_count + 2 * normals.shape[1]):
            if low > high:
                break
            is_facet = wall < facet_count
            facet = np.uint32(facets.of_cell[cell, min(wall, facet_count - 1)])
            base = np.uint32(facets.vertices[facet, 0])
            is_inward = facets.heights[cell, wall] > 0 if is_facet else wall % 2 == 0
            start = zones[cell] * (-needed_depth if is_facet else CONTACT)
            stop = start
            for j in range(len(axes)):
                if is_facet:
                    normal = facets.normals[facet, j]
                else:
                    normal = normals[cell, (wall - facet_count) // 2, j]
                inward = normal if is_inward else -normal
                start += inward * (ends[segment, 0, j] - points[base, j])
                stop += inward * (ends[segment, 1, j] - points[base, j])
            if start < 0:
                low = max(low, start / (start - stop) if stop >= 0 else np.inf)
            elif stop < 0:
                high = min(high, start / (start - stop))
        meet[pair] = low <= high


@inlined
def _shared_vertices(
    points: Array, cells: Array, cell: int, ends: Array, segment: int, dim: int
) -> int:
    """How many ends of a segment are vertices of a cell."""
    count = 0
    for i in range(cells.shape[1]):
        for end in range(2):
            is_same = True
            for j in range(dim):
                is_same &= points[np.uint32(cells[cell, i]), j] == ends[segment, end, j]
            count += is_same
    return count
