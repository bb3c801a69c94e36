"""Intervals, triangles, tetrahedra and their like in any dimension."""

from functools import cache

from dolfinx_mlp.arrays import Array, as_integer
from dolfinx_mlp.limits import check_space
from dolfinx_mlp.shapes.shape import Shape


@cache
def simplex(dim: int) -> Shape:
    """Its forms are the barycentric coordinates, so facet `i` is opposite vertex `i`."""
    return Shape("simplex", (dim,))


def lattice(d: int, degree: int) -> Array:
    """The points at which `from_arrays` takes a cell's values.

    Args:
        d: The cell's dimension.
        degree: The polynomial degree. For degree 0 the one point is the centroid.

    Returns:
        Barycentric coordinates `(M, d + 1)`, whose column `i` weighs the cell's vertex `i`.

    Raises:
        dolfinx_mlp.Error: An argument is negative, or beyond the limits.
    """
    d = as_integer(d, "d", 0)
    degree = as_integer(degree, "degree", 0)
    check_space(d, degree)
    return simplex(d).lattice(degree)
