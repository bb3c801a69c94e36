"""The appendix's Newton factorisation of the paper's coefficient system.

With V[γ, β] = β^γ, the system's matrix is A = Vᵀ D V, and V = L⁻¹ U. So A⁻¹ = U⁻¹ L D⁻¹ Lᵀ U⁻ᵀ.
"""

from functools import cache
from math import factorial, perm, prod

import numpy as np
from scipy.linalg import solve_triangular

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.simplex import simplex


@cache
def newton_factors(dim: int, degree: int) -> tuple[Array, Array, Array]:
    """L `(M, M)`, U `(M, M)` and the diagonal `(M,)` of D, each computed in integers."""
    # Row n holds the monomial coefficients of x(x - 1)...(x - n + 1).
    stirling = np.zeros((degree + 1, degree + 1), object)
    stirling[0, 0] = 1
    for n in range(degree):
        stirling[n + 1] = np.roll(stirling[n], 1) - n * stirling[n]
    falling = np.array([[perm(b, g) for b in range(degree + 1)] for g in range(degree + 1)], object)

    indices = simplex(dim).exponents(degree)
    lower = prod(stirling[np.ix_(column, column)] for column in indices.T[1:])
    upper = prod(falling[np.ix_(column, column)] for column in indices.T[1:])
    diagonal = [
        factorial(degree) / (prod(map(factorial, index)) * degree ** (degree - index[0]))
        for index in indices.tolist()
    ]
    return np.array(lower, float), np.array(upper, float), np.array(diagonal)


def solve_by_newton(dim: int, degree: int, values: Array) -> Array:
    """The coefficients `(M, n)` of the powers of 1 + β·λ, for lattice values `(M, n)`."""
    lower, upper, diagonal = newton_factors(dim, degree)
    monomial = lower.T @ solve_triangular(upper, values, trans="T", check_finite=False)
    return solve_triangular(upper, lower @ (monomial / diagonal[:, None]), check_finite=False)
