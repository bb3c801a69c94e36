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
    """The barycentric points `(M, d + 1)` at which `from_arrays` takes a cell's values.

    Column `i` weighs the cell's vertex `i`. For degree 0 the one point is the centroid.
    """
    d, degree = as_integer(d, "d", 0), as_integer(degree, "degree", 0)
    check_space(d, degree)
    return simplex(d).lattice(degree)
