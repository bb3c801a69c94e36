"""The Piola maps, which take an element's values from the reference cell to a cell of the mesh."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.mapping import Entry, Matrix, adjugate


class Piola(NamedTuple):
    """A kind of map.

    Attributes:
        rank: The number of axes that a value has. With none, the value is a density.
        is_covariant: Whether each axis takes J⁻ᵀ, and not J / det J.
    """

    rank: int
    is_covariant: bool


# By the names that Basix and the files have for them.
PIOLA_MAPS = {
    "L2Piola": Piola(0, False),
    "covariantPiola": Piola(1, True),
    "contravariantPiola": Piola(1, False),
    "doubleCovariantPiola": Piola(2, True),
    "doubleContravariantPiola": Piola(2, False),
}
IDENTITY = "identity"


def piola_matrices(name: str, jacobians: Array, gdim: int, central: Array | None = None) -> Array:
    """The matrices `(cells, p, components, reference components)` that push values forward.

    Args:
        jacobians: `(cells, p, d, tdim)`.
        gdim: The coordinates that DOLFINx counts. A flat mesh may have more than d.
        central: The Jacobians `(cells, 1, d, tdim)` at the cells' centres. If they are given,
            their determinants divide, and the result is the numerator that `shapes.mapping`
            describes. That stays finite where a cell's Jacobian vanishes.
    """
    count, point_count, dim, tdim = jacobians.shape

    # In units of a power of two near the cell's size, no determinant overflows.
    largest = np.abs(jacobians).reshape(count, point_count * dim * tdim).max(axis=1)
    sizes = np.ldexp(1.0, np.frexp(largest)[1])[:, None, None, None]
    divisor = None if central is None else adjugate(_entries(central / sizes))[1]
    entries = piola_entries(name, _entries(jacobians / sizes), gdim, divisor)
    matrices: Array = np.array(entries).transpose(2, 3, 0, 1)
    return np.multiply(matrices, sizes ** size_exponent(name, tdim), order="C")


def _entries(jacobians: Array) -> Matrix:
    return [list(row) for row in jacobians.transpose(2, 3, 0, 1)]


def piola_entries(name: str, jacobian: Matrix, gdim: int, divisor: Entry | None = None) -> Matrix:
    """The same for arrays of any framework. A `divisor` stands in for that of `adjugate`."""
    piola = PIOLA_MAPS[name]
    dim = len(jacobian)
    tdim = len(jacobian[0])
    cofactors, own_divisor = adjugate(jacobian)
    if divisor is None:
        divisor = own_divisor

    if dim > tdim:
        volume = divisor**0.5
    elif gdim > tdim:
        volume = abs(divisor)
    else:
        volume = divisor

    if piola.rank == 0:
        return [[volume**-1]]
    if piola.is_covariant:
        once = [[cofactors[j][i] / divisor for j in range(tdim)] for i in range(dim)]
    else:
        once = [[entry / volume for entry in row] for row in jacobian]
    once += [[once[0][0] * 0] * tdim] * (gdim - dim)
    if piola.rank == 1:
        return once
    return [[a * b for a in one for b in other] for one in once for other in once]


def size_exponent(name: str, tdim: int) -> int:
    """The power of a cell's size by which a map grows."""
    piola = PIOLA_MAPS[name]
    if piola.rank == 0:
        return -tdim
    return piola.rank * (-1 if piola.is_covariant else 1 - tdim)
