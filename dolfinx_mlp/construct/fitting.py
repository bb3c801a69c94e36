"""One plane through many facets, which may lie on many ranks.

The plane passes through `d` of their vertices, each the farthest from the span of those before.
Such a choice extrapolates no rounding error, as the normal of one small facet would.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_first, group_max, row_precedes
from dolfinx_mlp.kernels.jit import axes_of, kernel
from dolfinx_mlp.mesh.frames import orthonormalize, unit_normals
from dolfinx_mlp.ranks.rendezvous import Rendezvous


def fit_planes(points: Array, vertices: Array, groups: Rendezvous) -> tuple[Array, Array]:
    """Fit a plane to each group of the facets `vertices` `(facets, w)`. Collective.

    Returns:
        The unit normals and offsets `(groups, d + 1)`, and the distance `(groups,)` of each
        group's farthest vertex.
    """
    dim = points.shape[1]
    axes = axes_of(points.shape[1])
    anchors = np.zeros((groups.count, dim, dim))
    frames = np.zeros_like(anchors)
    for found in range(dim):
        best = np.full((groups.count, dim + 1), np.inf)
        _farthest(points, vertices, groups.labels, anchors, frames, found, best, axes)
        anchors[:, found] = groups.merge(best, group_first)[:, 1:]
    corners = np.arange(groups.count * dim, dtype=np.int32).reshape(-1, dim)
    normals, _ = unit_normals(anchors.reshape(-1, dim), corners)
    offsets = -sum(normals[:, j] * anchors[:, 0, j] for j in range(dim))
    planes = np.column_stack([normals, offsets])
    misfit = np.zeros((groups.count, 1))
    _misfit(points, vertices, groups.labels, planes, misfit, axes)
    return planes, groups.merge(misfit, group_max)[:, 0]


@kernel
def _farthest(
    points: Array,
    vertices: Array,
    labels: Array,
    anchors: Array,
    frames: Array,
    found: int,
    best: Array,
    axes: tuple,
) -> None:
    """Set `best` to minus the squared distance, then the coordinates, so that ties break alike."""
    dim = len(axes)
    if found > 1:
        for group in range(len(anchors)):
            for j in range(dim):
                frames[group, found - 2, j] = anchors[group, found - 1, j] - anchors[group, 0, j]
            orthonormalize(frames[group], found - 2, dim)
    candidate = np.empty((1, dim + 1))
    rest = np.empty(dim)
    for facet in range(len(vertices)):
        group = labels[facet]
        # A facet's first vertex is its least, and only that can be the first anchor.
        for k in range(vertices.shape[1] if found else 1):
            vertex = vertices[facet, k]
            square = 0.0
            for j in range(dim):
                rest[j] = points[vertex, j] - anchors[group, 0, j] if found else 0.0
            for row in range(found - 1):
                along = 0.0
                for j in range(dim):
                    along += rest[j] * frames[group, row, j]
                for j in range(dim):
                    rest[j] -= along * frames[group, row, j]
            for j in range(dim):
                square += rest[j] * rest[j]
            if -square > best[group, 0]:
                continue
            candidate[0, 0] = -square
            for j in range(dim):
                candidate[0, j + 1] = points[vertex, j] + 0.0
            if row_precedes(candidate, 0, best, group):
                for j in range(dim + 1):
                    best[group, j] = candidate[0, j]


@kernel
def _misfit(
    points: Array, vertices: Array, labels: Array, planes: Array, misfit: Array, axes: tuple
) -> None:
    dim = len(axes)
    for facet in range(len(vertices)):
        group = labels[facet]
        for k in range(vertices.shape[1]):
            t = 0.0
            for j in range(dim):
                t += planes[group, j] * points[vertices[facet, k], j]
            distance = abs(t + planes[group, dim])
            misfit[group, 0] = max(misfit[group, 0], np.inf if np.isnan(distance) else distance)
