"""Names for cells and faces that no numbering or partition changes."""

import numpy as np

from dolfinx_mlp.arrays import Array


def centroids(points: Array, vertices: Array, chosen: Array | None = None) -> Array:
    """The means `(n, d)` of the rows of `vertices` `(n, w)`, or of their `chosen` `(n, w)` entries.

    With vertices in the order of their coordinates a face has the same bits from every cell and
    rank, so its centroid is its global name.
    """
    total = np.zeros((len(vertices), points.shape[1]))
    for i, column in enumerate(vertices.T):
        position = points.take(column, axis=0)
        total += position if chosen is None else position * chosen[:, i, None]
    return total / (vertices.shape[1] if chosen is None else chosen.sum(axis=1, keepdims=True))


def canonical_order(points: Array, cells: Array) -> Array:
    """An order of the cells that depends on their coordinates alone."""
    return np.lexsort(centroids(points, cells).T[::-1])
