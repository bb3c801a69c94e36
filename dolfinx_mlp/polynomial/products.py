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


@cache
def product_forms(basis: str, shape: Shape, degree: int) -> Array:
    """The forms `(N, F)`, without the signed ones' negatives."""
    power, used = shape.total_degree(degree), [0, *range(len(shape.factors), shape.facet_count)]
    indices, vertices = simplex(shape.dim).exponents(power), shape.at_vertices[:, used]
    one = (shape.factor_of[used] == 0) * 1.0
    table = np.zeros((len(indices), shape.facet_count))
    if basis == "paper" or len(indices) == 1:  # 1 + β·X
        table[:, used] = one + indices * (np.arange(len(used)) > 0)
        return table
    pool = random_forms(len(indices), vertices) / GRID
    if basis == "lattice":  # from 0 to 1 on the cell, or for every other form from further up
        pool = np.concatenate([pool, -pool])
        lift = np.arange(len(pool))[:, None] % 4 // 2 * (np.arange(len(pool))[:, None] % 7) / 16
        pool += (lift - (pool @ vertices.T).min(axis=1, keepdims=True)) * one
        pool = np.ceil(GRID * pool / (pool @ vertices.T).max(axis=1, keepdims=True)) / GRID
    nodes = shape.lattice(power)
    legendre = np.polynomial.legendre.legvander(2 * shape.coordinates(nodes) - 1, power)
    space = np.linalg.qr(legendre[:, np.arange(shape.dim), indices[:, 1:]].prod(axis=2))[0]
    felt = np.linalg.norm((pool @ vertices.T) ** (power - 1), axis=1)
    table[:, used] = pool[pick_columns(space.T @ (nodes[:, used] @ pool.T) ** power / felt)]
    return table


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
