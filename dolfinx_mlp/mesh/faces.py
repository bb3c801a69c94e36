"""Subsimplices, named by a cell and the set of its vertices that they have."""

from functools import cache

import numpy as np

from dolfinx_mlp.arrays import Array


@cache
def proper_faces(dim: int) -> Array:
    """Which vertices `(2^(dim + 1) - 2, dim + 1)` each face has. Row `r` spells `r + 1` in bits."""
    return (np.arange(1, 2 ** (dim + 1) - 1)[:, None] >> np.arange(dim + 1)) & 1 == 1


def face_codes(corners: Array) -> Array:
    """The row of `proper_faces` for each set of vertices `(..., d + 1)`."""
    return corners @ (1 << np.arange(corners.shape[-1])) - 1


def centroids(points: Array, simplices: Array, corners: Array | None = None) -> Array:
    """The centroids `(n, d)` of `simplices` `(n, w)`, or of their faces `corners` `(n, w)`.

    With vertices in `sort_vertices` order a face has the same bits from every cell and rank, so
    its centroid is its global name.
    """
    total = np.zeros((len(simplices), points.shape[1]))
    for i, vertices in enumerate(simplices.T):
        position = points.take(vertices, axis=0)
        total += position if corners is None else position * corners[:, i, None]
    return total / (simplices.shape[1] if corners is None else corners.sum(axis=1, keepdims=True))


def every_face(cell_count: int, dim: int) -> tuple[Array, Array]:
    """The cell `(n,)` and the vertices `(n, dim + 1)` of all proper faces of all cells."""
    faces = proper_faces(dim)
    return np.repeat(np.arange(cell_count), len(faces)), np.tile(faces, (cell_count, 1))


def canonical_order(points: Array, cells: Array) -> Array:
    """An order of the cells that depends on their coordinates alone."""
    return np.lexsort(centroids(points, cells).T[::-1])
