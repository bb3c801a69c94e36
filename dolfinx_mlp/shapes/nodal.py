"""The nodal basis of a lattice. Each function is a product of one factor for each form.

For the form λ with exponent n, the factor is the polynomial of degree n in k·λ that is zero at the
first n knots and one at the next. On a simplex these are Silvester's factors.
"""

from functools import cache

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.mapping import Entry
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import COMPLEX_STEP


@cache
def recurrence(shape: Shape, degree: int) -> Array:
    """Rows `(degree, 2)` of a knot and a divisor: `next = factor · (k·λ - knot) / divisor`."""
    knots = shape.knots(degree)
    scales = np.array([(knot - knots[:n]).prod() for n, knot in enumerate(knots)])
    return np.column_stack([knots[:-1], scales[1:] / scales[:-1]])


def factors(steps: list[list[float]], scaled: Entry, one: Entry) -> list[Entry]:
    """The factors of each exponent at `scaled`, which is k·λ as an array of any framework."""
    result = [one]
    for knot, divisor in steps:
        factor = result[-1] * (scaled - knot) if knot else scaled
        result.append(factor if divisor == 1 else factor / divisor)
    return result


def nodal_basis(shape: Shape, degree: int, forms: Array) -> Array:
    """The basis `(n, M)` at the points with `forms` `(n, F)`."""
    steps = recurrence(shape, degree).tolist()
    table = np.array(factors(steps, degree * forms, np.ones_like(forms)))
    basis = np.ones((1, len(forms)))
    for i, powers in enumerate(shape.exponents(degree).T):
        basis = basis * table[powers, :, i]
    return basis.T


def bernstein_basis(shape: Shape, degree: int, forms: Array) -> Array:
    """Bernstein's basis `(n, M)`. A polynomial lies within the hull of its coefficients in it."""
    exponents = shape.exponents(degree)
    basis = np.tile(multinomials(shape, exponents), (len(forms), 1))
    for form, powers in zip(forms.T, exponents.T, strict=True):
        basis *= form[:, None] ** powers
    return basis


def multinomials(shape: Shape, exponents: Array) -> Array:
    """The weights `(K,)` with which the products of the forms' powers `(K, F)` sum to one."""
    degrees = np.bincount(shape.factor_of, exponents[0]).astype(int)
    factorials = np.cumprod([1.0, *range(1, degrees.max() + 1)])
    return factorials[degrees].prod() / factorials[exponents].prod(axis=1)


def central_monomials(shape: Shape, degree: int) -> Array:
    """The monomials around the centre, on the lattice: `(M, M)`, in the order of `exponents`."""
    centred = shape.coordinates(shape.lattice(degree) - shape.lattice(0))
    monomials = np.ones((len(centred), len(centred)))
    for axis, powers in zip(centred.T, shape.coordinates(shape.exponents(degree)).T, strict=True):
        monomials *= axis[:, None] ** powers
    return monomials


def nodal_slopes(shape: Shape, degree: int, forms: Array) -> Array:
    """The basis's derivatives `(dim, n, M)` in the reference coordinates, by a complex step."""
    edges = shape.at_vertices[shape.frame] - shape.at_vertices[0]
    moved = [nodal_basis(shape, degree, forms + 1j * COMPLEX_STEP * edge) for edge in edges]
    return np.imag(moved) / COMPLEX_STEP


def combine_points(weights: Array, points: Array) -> Array:
    """`weights` `(p, G)` times each cell's `points` `(n, G, d)`, as one large product."""
    return np.tensordot(weights, points, (1, 1)).swapaxes(0, 1)
