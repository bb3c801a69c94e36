"""Names for cells and faces that no numbering or partition changes."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import as_keys, hash_rows
from dolfinx_mlp.mesh.facets import order_vertices, sort_vertices
from dolfinx_mlp.shapes.ordering import lattice_ordering
from dolfinx_mlp.shapes.shape import Shape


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


def face_centroids(shape: Shape, points: Array, cells: Array, supports: Array) -> Array:
    """The names `(n, d)` of the faces `supports` `(n, F)` of `cells` `(n, V)`."""
    chosen = shape.vertices_on(supports)
    if not shape.is_simplex:
        cells, order = sort_vertices(points, cells)
        chosen = np.take_along_axis(chosen, order, axis=1)
    return centroids(points, cells, chosen)


def face_lattices(shape: Shape, points: Array, cells: Array, support: Array, degree: int) -> Array:
    """Where a face's lattice is in those `(cells, p)` of the `cells`, in a shared order."""
    positions = shape.face_positions(degree, support)
    face = shape.face(support).reduced()
    if shape.is_simplex:
        return np.broadcast_to(positions, (len(cells), len(positions)))
    order = order_vertices(face, points, cells.take(shape.face_positions(1, support), axis=1))[1]
    kinds, places = lattice_ordering(face, order, degree)
    return positions[places][kinds]


def lattice_names(shape: Shape, vertex_names: Array, indices: Array) -> Array:
    """Numbers `(cells, p)` for the points `indices` `(p, F)` of a lattice, equal where they are.

    Args:
        vertex_names: `(cells, V)`, hashes that are equal where the vertices are one.
    """
    weights = np.where(shape.at_vertices > 0, indices[:, None], 1).prod(axis=2).astype(np.uint64)
    return (vertex_names @ weights.T).view(np.int64)


def point_names(points: Array) -> Array:
    """Hashes `(n,)` that are equal where the `points` `(n, d)` are."""
    return hash_rows(as_keys(points), 0)


def canonical_order(points: Array, cells: Array) -> Array:
    """An order of the cells that depends on their coordinates alone."""
    return np.lexsort(centroids(points, cells).T[::-1])
