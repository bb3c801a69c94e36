"""A piece's map and its derivatives, for kernels that serve all shapes and degrees.

A jet is a position, its derivatives along the reference axes, and on a curve or a surface perhaps
the second ones too. Each has three coordinates, of which those that are lacking are zero.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import inlined
from dolfinx_mlp.kernels.vectors import ZERO, minus, plus, row_of, set_row, vector_at
from dolfinx_mlp.shapes.halving import slope_matrices
from dolfinx_mlp.shapes.nodal import multinomials
from dolfinx_mlp.shapes.shape import Shape

POSITION = 0


class BernsteinBasis(NamedTuple):
    """Bernstein's basis, as the kernels take it.

    Attributes:
        exponents, weights: `(G, F)` and `(G,)`, of the forms in each function.
        neighbours, factors: `(3, G, k)`. Along each axis, a coefficient of the derivative is a sum
            of k such multiples of the ways to other coefficients.
    """

    exponents: Array
    weights: Array
    neighbours: Array
    factors: Array


@cache
def bernstein_table(shape: Shape, degree: int) -> BernsteinBasis:
    exponents = shape.exponents(degree).copy()
    matrices = np.pad(slope_matrices(shape, degree), ((0, 3 - shape.dim), (0, 0), (0, 0)))
    matrices[:, np.eye(len(exponents), dtype=bool)] = 0
    count = np.count_nonzero(matrices, axis=2).max()
    neighbours = np.argsort(matrices == 0, axis=2, kind="stable")[:, :, :count].astype(np.uint32)
    factors = np.take_along_axis(matrices, neighbours, axis=2)
    return BernsteinBasis(exponents, multinomials(shape, exponents), neighbours, factors)


@inlined
def set_positions(pieces: Array, piece: int, controls: Array) -> None:
    """Start a jet's `controls` `(terms, G, 3)` with those of one of the `pieces` `(n, G, d)`."""
    for node in range(pieces.shape[1]):
        for j in range(3):
            controls[POSITION, node, j] = pieces[piece, node, j] if j < pieces.shape[2] else 0.0


@inlined
def differentiate(basis: BernsteinBasis, controls: Array, term: int, axis: int, into: int) -> None:
    """Make the `controls` of the row `into` those of the derivative of `term` along an `axis`."""
    for node in range(controls.shape[1]):
        own = vector_at(controls, term, node)
        slope = ZERO
        for place in range(basis.factors.shape[2]):
            other = vector_at(controls, term, basis.neighbours[axis, node, place])
            slope = plus(slope, basis.factors[axis, node, place], minus(other, own))
        for j in range(3):
            controls[into, node, j] = slope[j]


@inlined
def evaluate_jet(
    basis: BernsteinBasis, controls: Array, powers: Array, jet: Array, term_count: int
) -> None:
    """Set the first rows of `jet` from a piece's `controls` `(terms, G, 3)`.

    Args:
        powers: `(F, degree + 1)`. The caller puts the point's forms in column 1.
    """
    for form in range(len(powers)):
        powers[form, 0] = 1.0
        for exponent in range(2, powers.shape[1]):
            powers[form, exponent] = powers[form, 1] * powers[form, exponent - 1]
    for node in range(controls.shape[1]):
        weight = basis.weights[node]
        for form in range(len(powers)):
            weight *= powers[form, np.uint64(basis.exponents[node, form])]
        for term in range(term_count):
            so_far = row_of(jet, term) if node else ZERO
            set_row(jet, term, plus(so_far, weight, vector_at(controls, term, node)))
