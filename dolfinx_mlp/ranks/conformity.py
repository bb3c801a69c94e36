"""Whether cells meet face to face, judged by coordinates and not by vertex numbers.

Where they do not, two regions may claim one point, and the layers would add their values.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_first, group_sum, label_rows
from dolfinx_mlp.kernels.jit import axes_of, kernel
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


def geometry_of(tables: Tables, facets: Facets) -> Geometry:
    """That of a finished network, whose `facets` have been found."""
    zones = np.maximum.reduce(list(tables.gate_zones().T))
    normals = cell_normals(tables.description.shape, tables.points, tables.cells)
    return Geometry(tables.points, tables.cells, facets, zones, normals)


def meet_face_to_face(geometry: Geometry) -> bool:
    """Whether the cells of one process show no overlap, fold or hanging node."""
    boundary, folded = find_boundary(Team(), geometry)
    boundary |= geometry.normals.size > 0  # a closed surface may cross itself
    _, intruded = find_contacts(Team(), geometry)
    return not (len(folded) or len(intruded) or len(find_crossed(Team(), geometry, boundary)))


def insides_overlap(geometry: Geometry) -> bool:
    """Whether some cells of one process share more than at a hanging node.

    Then a cell at the rim has its centre in another, or an edge of the rim runs through one.
    """
    boundary, folded = find_boundary(Team(), geometry)
    if len(folded) or geometry.normals.shape[1]:
        return True
    outer = np.unique(boundary.nonzero()[0])
    centres = centroids(geometry.points, geometry.cells[outer])[:, None].repeat(2, axis=1)
    holders = _meetings(Team(), geometry, None, centres, -CONTACT, -CONTACT)[3]
    return len(holders) > len(outer) or len(find_crossed(Team(), geometry, boundary, -CONTACT)) > 0


def find_boundary(team: Team, geometry: Geometry) -> tuple[Array, Array]:
    """Match the unpaired facets of all ranks, across cracks too. Collective.

    Returns:
        The facets `(cells, F)` with no cell beyond them, and the cells that lie on the same side of
        a facet as another does.
    """
    points, facets = geometry.points, geometry.facets
    boundary = facets.neighbours < 0
    if geometry.normals.shape[1]:  # any number of embedded cells may meet in a facet
        twins = Rendezvous(team, centroids(points, geometry.cells))
        return boundary, np.flatnonzero(twins.reduce(np.ones((len(boundary), 1)), group_sum) > 1)
    unpaired, counts = facets.of_cell[boundary], np.zeros((len(facets.normals), 2), np.int8)
    _count_sides(facets.of_cell, facets.heights, counts)
    names = centroids(points, facets.vertices[unpaired])
    sides = Rendezvous(team, names).reduce(counts[unpaired].astype(float), group_sum)
    counts[unpaired], boundary[boundary] = sides.clip(max=2), sides.sum(axis=1) == 1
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
    rim_vertices, centres = np.unique(rim), centroids(points, rim)
    probes = np.concatenate([points[rim_vertices], centres])[:, None].repeat(2, axis=1)
    sent, route, arrived, cell, probe = _meetings(team, geometry, None, probes, np.inf, -CONTACT)
    x, corners = arrived[probe, :1], points[cells[cell]]
    squares = (((corners - x) / zones[cell, None, None]) ** 2).sum(axis=2)
    pair, i = np.nonzero(facets.neighbours[cell] < 0)
    own = centroids(points, facets.vertices[facets.of_cell[cell[pair], i]])
    intruded = np.delete(cell, pair[(own == x[pair, 0]).all(axis=1)])
    pair, i = np.nonzero(squares <= WELD**2)
    owners = np.concatenate([probe[pair], np.arange(len(arrived), dtype=np.int32)])
    places = np.concatenate([corners[pair, i], arrived[:, 0]])
    moved = route.backward(group_first(owners, len(arrived), places))
    welded = points.copy()
    welded[rim_vertices] = group_first(sent, len(probes), moved)[: len(rim_vertices)]
    return welded, np.unique(intruded)


def find_crossed(team: Team, geometry: Geometry, boundary: Array, margin: float = GRAZING) -> Array:
    """The cells that an edge of some rank's facets `boundary` passes through. Collective.

    Up to three dimensions this finds the parts that cross with no vertex of one in the other. An
    edge counts if it comes within `margin` dead zones.
    """
    rim = geometry.facets.vertices[geometry.facets.of_cell[boundary]]
    if geometry.cells.shape[1] == 2 and geometry.normals.shape[1]:  # a curve's edges are its cells
        rim, boundary = geometry.cells, np.ones_like(boundary)
    pairs = np.array(list(combinations(range(rim.shape[1]), 2)), int).reshape(-1, 2)
    edges = rim[:, pairs].reshape(-1, 2).astype(np.int64)
    ends, outer = geometry.points[edges[label_rows(edges)[1]]], np.unique(boundary.nonzero()[0])
    if geometry.normals.shape[1]:
        heights = np.abs(geometry.facets.heights).min(axis=1)
        deep = team.allreduce(touching_depth(heights, geometry.zones).min(initial=np.inf), "min")
        return np.unique(_meetings(team, geometry, None, ends, float(deep), -CONTACT)[3])
    return np.unique(_meetings(team, geometry, outer, ends, CONTACT, -margin)[3])


def _meetings(
    team: Team, geometry: Geometry, among: Array | None, ends: Array, *depths: float
) -> tuple[Array, Route, Array, Array, Array]:
    """Send the segments `ends` `(n, 2, d)` to the cells `among` all ranks' that they may meet.

    Args:
        depths: How many dead zones deep a segment must enter a cell, if it starts at one of its
            vertices and if not.

    Returns:
        The segments that were sent, their route, those that arrived, and the pairs of a cell and
        one of those that meet.
    """
    chosen = slice(None) if among is None else among
    boxes = cell_boxes(
        geometry.points, geometry.cells[chosen], BOX_PADDING * geometry.zones[chosen]
    )
    sent, ranks = Directory(team, boxes).holders(_around(ends))
    route = team.route(ranks)
    ends = route.forward(ends[sent])
    cell, segment = overlaps(build_tree(_around(ends)), boxes)
    cell, meet = cell if among is None else among[cell].astype(np.int32), np.empty(len(cell), bool)
    _clip(geometry, ends, cell, segment, np.array(depths, float), meet, axes_of(ends.shape[2]))
    return sent, route, ends, cell[meet], segment[meet]


def _around(ends: Array) -> Array:
    return np.hstack([np.minimum(ends[:, 0], ends[:, 1]), np.maximum(ends[:, 0], ends[:, 1])])


@kernel
def _clip(
    geometry: Geometry,
    ends: Array,
    pair_cells: Array,
    segments: Array,
    depths: Array,
    meet: Array,
    axes: tuple,
) -> None:
    points, cells, (_, of_cell, vertices, inward, _, heights), zones, normals = geometry
    size = of_cell.shape[1]
    for pair in range(len(segments)):
        cell, segment, shared = np.uint32(pair_cells[pair]), np.uint32(segments[pair]), 0
        for i in range(cells.shape[1]):
            for end in range(2):
                same = True
                for j in range(len(axes)):
                    same &= points[np.uint32(cells[cell, i]), j] == ends[segment, end, j]
                shared += same
        # The one edge of an interval is no other cell's.
        low, high = 0.0, -1.0 if shared == cells.shape[1] == 2 else 1.0
        for i in range(size + 2 * normals.shape[1]):
            if low > high:
                break
            facet = np.uint32(of_cell[cell, min(i, size - 1)])
            is_inward = heights[cell, i] > 0 if i < size else i % 2 == 0
            start = stop = zones[cell] * (-depths[int(shared == 0)] if i < size else CONTACT)
            for j in range(len(axes)):
                w = inward[facet, j] if i < size else normals[cell, (i - size) // 2, j]
                w, base = w if is_inward else -w, points[np.uint32(vertices[facet, 0]), j]
                start += w * (ends[segment, 0, j] - base)
                stop += w * (ends[segment, 1, j] - base)
            if start < 0:
                low = max(low, start / (start - stop) if stop >= 0 else np.inf)
            elif stop < 0:
                high = min(high, start / (start - stop))
        meet[pair] = low <= high
