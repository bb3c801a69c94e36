"""Parts of a mesh that cross each other, with no vertex of one in the other.

Up to three dimensions, an edge on the boundary of one then meets a cell on that of the other.
"""

from itertools import combinations

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.groups import label_rows
from dolfinx_mlp.jit import axes_of, kernel
from dolfinx_mlp.mesh.boxes import build_tree, cell_boxes, overlaps
from dolfinx_mlp.mesh.facets import Facets
from dolfinx_mlp.ranks.directory import Directory
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tolerances import BOX_PADDING


def find_crossed(
    team: Team, points: Array, cells: Array, facets: Facets, zones: Array, boundary: Array
) -> Array:
    """The cells that an edge of some rank's facets `boundary` passes through. Collective."""
    dim, (outer, i) = points.shape[1], np.nonzero(boundary)
    pairs = np.array(list(combinations(range(dim), 2)), int).reshape(-1, 2)
    edges = facets.vertices[facets.of_cell[outer, i]][:, pairs].reshape(-1, 2)
    ends = points[edges[label_rows(edges.astype(np.int64))[1]]]
    outer = np.unique(outer)
    boxes = cell_boxes(points, cells[outer], BOX_PADDING * zones[outer])
    edge, ranks = Directory(team, boxes).holders(_around(ends))
    ends = team.route(ranks).forward(ends[edge])
    cell, edge = overlaps(build_tree(_around(ends)), boxes)
    inward = facets.normals[facets.of_cell[outer]] * np.sign(facets.heights[outer])[..., None]
    crossed = _cross(points[cells[outer]], inward, zones[outer], ends, cell, edge, axes_of(dim))
    return outer[crossed]


def _around(ends: Array) -> Array:
    return np.hstack([np.minimum(ends[:, 0], ends[:, 1]), np.maximum(ends[:, 0], ends[:, 1])])


@kernel
def _cross(
    corners: Array,
    inward: Array,
    zones: Array,
    ends: Array,
    cells: Array,
    edges: Array,
    axes: tuple,
) -> Array:
    """Clip each edge to its cell. One that starts at a vertex may touch it, but not enter."""
    dim, crossed = len(axes), np.zeros(len(corners), np.bool_)
    for pair in range(len(cells)):
        cell, edge, touches = cells[pair], edges[pair], False
        for i in range(dim + 1):
            for end in range(2):
                same = True
                for j in range(dim):
                    same &= corners[cell, i, j] == ends[edge, end, j]
                touches |= same
        low, high, margin = 0.0, 1.0, zones[cell] * (2 if touches else -1 / 8)
        for i in range(dim + 1):
            start = stop = -margin
            for j in range(dim):
                start += inward[cell, i, j] * (ends[edge, 0, j] - corners[cell, int(i == 0), j])
                stop += inward[cell, i, j] * (ends[edge, 1, j] - corners[cell, int(i == 0), j])
            if start < 0:
                low = max(low, start / (start - stop) if stop >= 0 else np.inf)
            elif stop < 0:
                high = min(high, start / (start - stop))
        crossed[cell] |= low <= high
    return crossed
