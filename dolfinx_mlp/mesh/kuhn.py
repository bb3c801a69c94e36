"""The Kuhn triangulation of the unit cube, on which the paper counts its widths, and its like."""

from itertools import permutations
from math import factorial

import numpy as np

from dolfinx_mlp.arrays import Array, as_integer
from dolfinx_mlp.limits import check_cell_count, check_memory, check_space
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import simplex


def kuhn_mesh(d: int, n: int) -> tuple[Array, Array]:
    """Cut the unit cube of dimension `d` into `n^d` cubes, and each into `d!` simplices.

    Args:
        d: The dimension, from 1 to 8.
        n: The cubes along each edge.

    Returns:
        The points `((n + 1)^d, d)` and the cells `(d!·n^d, d + 1)`, for `from_arrays`.

    Raises:
        dolfinx_mlp.Error: An argument is out of range, or the mesh would not fit in memory.
    """
    d = as_integer(d, "d", 1)
    n = as_integer(n, "n", 1)
    check_space(d, 0)
    count = factorial(d) * n**d
    check_memory(4 * count * (d + 1) + 16 * d * (n + 1) ** d, f"{count} cells", "Lower n")
    check_cell_count(count, d + 1)
    grid = np.indices((n + 1,) * d).reshape(d, -1).T
    lowest_corners = np.flatnonzero((grid < n).all(axis=1)).astype(np.int32)
    # A simplex is a path from a cube's lowest corner to its highest, one axis at a time.
    steps = np.array(list(permutations((n + 1) ** np.arange(d))))
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0))).astype(np.int32)
    cells = (lowest_corners[:, None, None] + paths).reshape(-1, d + 1)
    return np.ascontiguousarray(grid / n), cells


def subcells(shape: Shape, divisions: int) -> Array:
    """Small cells `(n, V)` of the same shape that fill it, as places in that lattice."""
    places = np.zeros((1, 1), int)
    stride = 1
    for dim in shape.factors:
        # Freudenthal's simplices, where the cube's coordinates descend, fill one large simplex.
        points, cells = kuhn_mesh(dim, divisions)
        sums = np.pad(np.round(points * divisions).astype(int), ((0, 0), (1, 1)))
        sums[:, 0] = divisions
        indices = -np.diff(sums)[cells]
        own = simplex(dim).positions(divisions, indices[(indices >= 0).all(axis=(1, 2))])
        places = stride * own[:, None, :, None] + places[None, :, None, :]
        places = places.reshape(-1, places.shape[2] * places.shape[3])
        stride *= simplex(dim).lattice_size(divisions)
    return places


def small_simplices(shape: Shape, labels: Array, divisions: int) -> tuple[Array, Array]:
    """Simplices that fill cells, whose lattices of `divisions` have the `labels` `(cells, L)`.

    Returns:
        Their corners' labels `(n, tdim + 1)`, cell after cell; and those corners' places in the
        lattice. Neighbours' simplices match if their labels do.
    """
    size = labels.shape[1]
    # Each corner carries its place in the lattice along, below its label.
    tagged = labels.astype(np.int64) * size + np.arange(size)
    small_cells = tagged[:, subcells(shape, divisions)].reshape(-1, len(shape.at_vertices))
    corners, places = np.divmod(shape.simplices(small_cells), size)
    return corners, places
