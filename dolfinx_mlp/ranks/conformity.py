"""Whether cells meet face to face, judged by coordinates and not by vertex numbers.

Where they do not, two regions may claim one point, and the layers would add their values.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.groups import group_first, group_sum, row_precedes
from dolfinx_mlp.jit import axes_of, kernel
from dolfinx_mlp.mesh.boxes import build_tree, cell_boxes, overlaps, point_boxes
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.mesh.facets import Facets
from dolfinx_mlp.ranks.crossings import find_crossed
from dolfinx_mlp.ranks.directory import Directory
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tolerances import BOX_PADDING, WELD


def meet_face_to_face(points: Array, cells: Array, facets: Facets, zones: Array) -> bool:
    """Whether the cells of one process show no overlap, fold or hanging node."""
    boundary, folded = find_boundary(Team(), points, cells, facets)
    _, intruded = find_contacts(Team(), points, cells, facets, zones)
    crossed = find_crossed(Team(), points, cells, facets, zones, boundary)
    return not (len(folded) or len(intruded) or len(crossed))


def find_boundary(team: Team, points: Array, cells: Array, facets: Facets) -> tuple[Array, Array]:
    """Match the unpaired facets of all ranks, across cracks too. Collective.

    Returns:
        The facets `(cells, d + 1)` with no cell beyond them, and the cells that lie on the same
        side of a facet as another does.
    """
    boundary = facets.neighbours < 0
    cell, i = np.nonzero(boundary)
    unpaired = facets.of_cell[cell, i]
    cells_above, cells_below = _count_sides(facets.of_cell, facets.heights, len(facets.normals))
    sides = np.column_stack([cells_above[unpaired], cells_below[unpaired]]).astype(float)
    sides = Rendezvous(team, centroids(points, facets.vertices[unpaired])).reduce(sides, group_sum)
    cells_above[unpaired], cells_below[unpaired] = sides.clip(max=2).T
    boundary[cell, i] = sides.sum(axis=1) == 1
    # A third cell on a facet is unpaired, but its centroid is then found in the other two.
    crowded = (cells_above > 1) | (cells_below > 1)
    folded = crowded[facets.of_cell].any(axis=1) if crowded.any() else crowded[:0]
    return boundary, np.flatnonzero(folded)


@kernel
def _count_sides(of_cell: Array, heights: Array, count: int) -> tuple[Array, Array]:
    above, below = np.zeros(count, np.int8), np.zeros(count, np.int8)
    for cell in range(len(of_cell)):
        for i in range(of_cell.shape[1]):
            above[of_cell[cell, i]] += heights[cell, i] > 0
            below[of_cell[cell, i]] += heights[cell, i] < 0
    return above, below


def find_contacts(
    team: Team, points: Array, cells: Array, facets: Facets, zones: Array
) -> tuple[Array, Array]:
    """Look for the vertices and centroids of unpaired facets in every rank's cells. Collective.

    Returns:
        The points, with doubled nodes that differ by rounding moved onto the first of them; and
        the cells that hold such a probe anywhere but at a vertex or an unpaired facet's centroid.
    """
    rim = facets.vertices[facets.of_cell[facets.neighbours < 0]]
    rim_vertices = np.unique(rim)
    probes = np.concatenate([points[rim_vertices], centroids(points, rim)])
    boxes = cell_boxes(points, cells, BOX_PADDING * zones)
    probe, ranks = Directory(team, boxes).holders(point_boxes(probes))
    route = team.route(ranks)
    arrived = route.forward(probes[probe])
    pairs = overlaps(build_tree(point_boxes(arrived)), boxes)
    del boxes
    moved, intruded = arrived.copy(), np.zeros(len(cells), bool)
    geometry = (points, cells, facets.neighbours, facets.of_cell, facets.normals, facets.heights)
    _inspect(*geometry, zones, arrived, *pairs, moved, intruded, axes_of(points.shape[1]))
    welded = points.copy()
    welded[rim_vertices] = group_first(probe, len(probes), route.backward(moved))[
        : len(rim_vertices)
    ]
    return welded, np.flatnonzero(intruded)


@kernel
def _inspect(
    points: Array,
    cells: Array,
    neighbours: Array,
    of_cell: Array,
    normals: Array,
    heights: Array,
    zones: Array,
    probes: Array,
    pair_cells: Array,
    pair_probes: Array,
    moved: Array,
    intruded: Array,
    axes: tuple,
) -> None:
    dim = len(axes)
    for pair in range(len(pair_cells)):
        cell, probe = pair_cells[pair], pair_probes[pair]
        inside = True
        for i in range(dim + 1):
            base, distance = cells[cell, int(i == 0)], 0.0
            for j in range(dim):
                distance += normals[of_cell[cell, i], j] * (probes[probe, j] - points[base, j])
            # Two cells' dead zones meet at twice their width.
            inside &= distance * np.sign(heights[cell, i]) >= -2 * zones[cell]
        if not inside:
            continue
        expected = False
        for i in range(dim + 1):
            square, at_centroid = 0.0, neighbours[cell, i] < 0
            for j in range(dim):
                square += ((probes[probe, j] - points[cells[cell, i], j]) / zones[cell]) ** 2
                total = 0.0
                for k in range(dim):
                    total += points[cells[cell, k + (k >= i)], j]
                at_centroid &= total / dim == probes[probe, j]
            expected |= square == 0 or at_centroid
            if square <= WELD**2 and row_precedes(points, cells[cell, i], moved, probe):
                for j in range(dim):
                    moved[probe, j] = points[cells[cell, i], j]
        intruded[cell] |= not expected
