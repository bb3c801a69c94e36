"""Bases of powers for quadrilaterals, hexahedra and prisms.

A polynomial of degree k in each of f factors has the total degree K = f·k, so C(d + K, d) powers
span it. Their forms weigh the first complement and the reference coordinates alone. Those d + 1
are homogeneous coordinates, so rounding in them only moves the point.
"""

from functools import cache

import numpy as np
from scipy.linalg import solve_triangular

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.polynomial.signed import GRID, pick_columns, random_forms
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import simplex


def product_forms(basis: str, shape: Shape, degree: int) -> Array:
    """The forms `(N, F)`, without the signed ones' negatives."""
    return power_forms(basis, shape, shape.total_degree(degree))


@cache
def power_forms(basis: str, shape: Shape, power: int) -> Array:
    """The same for the polynomials of any total degree."""
    used = [0, *range(len(shape.factors), shape.facet_count)]
    indices = simplex(shape.dim).exponents(power)
    vertices = shape.at_vertices[:, used]
    # The forms of the first factor sum to the constant one.
    one = (shape.factor_of[used] == 0) * 1.0
    table = np.zeros((len(indices), shape.facet_count))
    if basis == "paper" or len(indices) == 1:
        # These are 1 + β·X.
        table[:, used] = one + indices * (np.arange(len(used)) > 0)
        return table

    pool = random_forms(len(indices), vertices) / GRID
    if basis == "lattice":
        pool = _made_positive(pool, vertices, one)
    # The powers are compared in an orthonormal basis of the polynomials of the total degree.
    nodes = shape.lattice(power)
    legendre = np.polynomial.legendre.legvander(2 * shape.coordinates(nodes) - 1, power)
    space = np.linalg.qr(legendre[:, np.arange(shape.dim), indices[:, 1:]].prod(axis=2))[0]
    roundings = np.linalg.norm((pool @ vertices.T) ** (power - 1), axis=1)
    table[:, used] = pool[pick_columns(space.T @ (nodes[:, used] @ pool.T) ** power / roundings)]
    return table


def _made_positive(pool: Array, vertices: Array, one: Array) -> Array:
    """Each form and its negative, shifted and scaled to run from 0 to 1 on the cell.

    Half of them start a little above 0, which gives more to choose from.
    """
    pool = np.concatenate([pool, -pool])
    numbers = np.arange(len(pool))[:, None]
    starts = np.where(numbers % 4 >= 2, numbers % 7 / 16, 0)
    pool += (starts - (pool @ vertices.T).min(axis=1, keepdims=True)) * one
    return np.ceil(GRID * pool / (pool @ vertices.T).max(axis=1, keepdims=True)) / GRID


def solve_on_product(basis: str, shape: Shape, degree: int, values: Array) -> Array:
    """The coefficients `(N, n)` of the powers, for lattice values `(M, n)`."""
    projection, triangle = _factors(basis, shape, degree)
    return solve_triangular(triangle, projection @ values, check_finite=False)


@cache
def _factors(basis: str, shape: Shape, degree: int) -> tuple[Array, Array]:
    """The powers are fitted on the lattice of the total degree, where the residual is zero."""
    power = shape.total_degree(degree)
    nodes = shape.lattice(power)
    orthogonal, triangle = np.linalg.qr((nodes @ product_forms(basis, shape, degree).T) ** power)
    return orthogonal.T @ nodal_basis(shape, degree, nodes), triangle
