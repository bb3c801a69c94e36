"""Bases of k-th powers of affine forms. Each is a row of weights on its shape's own forms.

On a simplex those weights are its values at the vertices.
"""

from functools import cache

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import AccuracyWarning, InputError, warn
from dolfinx_mlp.limits import check_lattice, check_space
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import simplex

BASES = ("paper", "lattice", "signed")
# Both are measured by benchmarks/accuracy.py. The first is the highest degree at which "auto" takes
# each basis, and the second the highest at which the layers keep half their digits.
AUTO_UP_TO = {"paper": 1, "lattice": 5}
HALF_THE_DIGITS_UP_TO = {"paper": 5, "lattice": 8, "signed": 13}


def choose_basis(basis: str, shape: Shape, degree: int, has_layers: bool) -> str:
    """The basis that the user's choice stands for."""
    check_space(shape.dim, degree if shape.is_simplex and has_layers else 0)
    check_lattice(degree, shape.lattice_size(degree))
    degree = shape.total_degree(degree)
    names = ["auto", *BASES]
    if not isinstance(basis, str) or basis not in names:
        raise InputError(f"basis must be one of {names}, not {basis!r}.")
    if basis == "auto":
        basis = next((name for name, top in AUTO_UP_TO.items() if degree <= top), "signed")
    if has_layers and degree > HALF_THE_DIGITS_UP_TO[basis]:
        way_out = "Lower the degree" if basis == "signed" else 'Use basis="auto"'
        warn(
            f'With the "{basis}" basis at degree {degree}, the multiplied-out layers lose more '
            f"than half their digits. {way_out}, or evaluate with net(x), which keeps them.",
            AccuracyWarning,
        )
    return basis


def forms(basis: str, dim: int, degree: int) -> Array:
    """The forms `(M, dim + 1)` of a simplex, without the signed ones' negatives."""
    numerators, denominator = _rational_forms(basis, dim, degree)
    return numerators / denominator


def region_forms(basis: str, shape: Shape, degree: int) -> Array:
    """A region's neurons `(neurons, F)`. A signed form comes with its negative."""
    from dolfinx_mlp.polynomial.products import product_forms

    table = (
        forms(basis, shape.dim, degree) if shape.is_simplex else product_forms(basis, shape, degree)
    )
    return np.concatenate([table, -table]) if basis == "signed" else table


def coefficients(basis: str, shape: Shape, degree: int, values: Array) -> Array:
    """The neurons' output weights `(neurons, n)` for lattice values `(M, n)`."""
    # SciPy is slow to import, and net(x) never comes here.
    from scipy.linalg import lu_solve

    from dolfinx_mlp.polynomial.newton import solve_by_newton
    from dolfinx_mlp.polynomial.products import solve_on_product

    dim = shape.dim
    if np.iscomplexobj(values):
        parts = np.ascontiguousarray(values).view(np.float64)
        return np.ascontiguousarray(coefficients(basis, shape, degree, parts)).view(np.complex128)
    if dim == 0 or degree == 0:
        weights = values
    elif not shape.is_simplex:
        weights = solve_on_product(basis, shape, degree, values)
    elif basis == "paper":
        weights = solve_by_newton(dim, degree, values)
    else:
        # A solve leaves a residual of rounding size; a product with the inverse does not.
        weights = lu_solve(_factors(basis, dim, degree), values, check_finite=False)
    if basis == "signed":  # L^k = ρk(L) + (-1)^k ρk(-L)
        return np.concatenate([weights, (-1) ** shape.total_degree(degree) * weights])
    return weights


def collocation_matrix(basis: str, dim: int, degree: int) -> Array:
    """Each form's power at each lattice point `(M, M)`, exact until the last rounding."""
    numerators, denominator = _rational_forms(basis, dim, degree)
    products = (simplex(dim).exponents(degree) @ numerators.T).astype(object)
    return (products**degree / (degree * denominator) ** degree).astype(float)


@cache
def _factors(basis: str, dim: int, degree: int) -> tuple[Array, Array]:
    from scipy.linalg import lu_factor

    return lu_factor(collocation_matrix(basis, dim, degree))


@cache
def _rational_forms(basis: str, dim: int, degree: int) -> tuple[Array, int]:
    if dim == 0 or degree == 0:
        return np.ones((1, dim + 1), np.int64), 1
    if basis == "paper":  # 1 + β·λ
        return 1 + simplex(dim).exponents(degree) * (np.arange(dim + 1) > 0), 1
    if basis == "lattice":  # α·λ / k
        return simplex(dim).exponents(degree), degree
    from dolfinx_mlp.polynomial.signed import GRID, signed_forms

    return signed_forms(dim, degree), GRID
