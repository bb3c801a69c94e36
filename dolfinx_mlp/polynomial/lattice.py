"""The principal lattice of a simplex, whose values stand for a polynomial."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from dolfinx_mlp.arrays import Array, as_integer
from dolfinx_mlp.groups import label_rows
from dolfinx_mlp.limits import check_space


def lattice(d: int, degree: int) -> Array:
    """The barycentric points `(M, d + 1)` at which `from_arrays` takes a cell's values.

    Column `i` weighs the cell's vertex `i`. For degree 0 the one point is the centroid.
    """
    d, degree = as_integer(d, "d", 0), as_integer(degree, "degree", 0)
    check_space(d, degree)
    return exponents(d, degree) / degree if degree else np.full((1, d + 1), 1 / (d + 1))


@cache
def exponents(dim: int, degree: int) -> Array:
    """The multi-indices `(M, dim + 1)` that sum to `degree`, by total degree in the last `dim`."""
    picks = combinations_with_replacement(range(dim + 1), degree)
    table = np.array([[pick.count(i) for i in range(dim + 1)] for pick in picks], dtype=np.int64)
    table.flags.writeable = False
    return table


def _positions(dim: int, degree: int, indices: Array) -> Array:
    """Where the multi-indices `(..., dim + 1)` stand in `exponents`."""
    digits = (degree + 1) ** np.arange(dim, -1, -1)
    return np.searchsorted(-exponents(dim, degree) @ digits, -indices @ digits)


def face_positions(dim: int, degree: int, corners: Array) -> Array:
    """Where the lattice of the face with local vertices `corners` lies in the cell's lattice."""
    on_face = exponents(len(corners) - 1, degree)
    indices = np.zeros((len(on_face), dim + 1), np.int64)
    indices[:, corners] = on_face
    return _positions(dim, degree, indices)


def reorderings(order: Array, degree: int) -> tuple[Array, Array]:
    """How lattice values move when a cell's vertex `i` becomes its old vertex `order[:, i]`.

    Returns:
        Each cell's row `(cells,)` in a table `(distinct orders, M)` of old positions.
    """
    dim = order.shape[1] - 1
    codes = np.zeros(len(order), np.int64)
    for column in order.T:
        codes *= dim + 1
        codes += column
    kinds, first = label_rows(codes[:, None])
    old = exponents(dim, degree)[:, np.argsort(order[first], axis=1)]
    return kinds, np.ascontiguousarray(_positions(dim, degree, old).T)


def _factors(degree: int, barycentric: Array) -> tuple[Array, Array]:
    """Silvester's factors C(degree·λ, j) and their derivatives, `(degree + 1, n, dim + 1)`."""
    values, slopes = [np.ones_like(barycentric)], [np.zeros_like(barycentric)]
    for j in range(degree):
        step = (degree * barycentric - j) / (j + 1)
        slopes.append(slopes[-1] * step + values[-1] * degree / (j + 1))
        values.append(values[-1] * step)
    return np.array(values), np.array(slopes)


def lagrange_basis(degree: int, barycentric: Array, along: int | None = None) -> Array:
    """The lattice's nodal basis `(n, M)` at points `(n, dim + 1)`, or its derivative in one λ."""
    values, slopes = _factors(degree, barycentric)
    basis = np.ones((1, len(barycentric)))
    for i, powers in enumerate(exponents(barycentric.shape[1] - 1, degree).T):
        basis = basis * (slopes if i == along else values)[powers, :, i]
    return basis.T
