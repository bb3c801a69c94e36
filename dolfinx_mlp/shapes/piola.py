"""The Piola maps, which take an element's values from the reference cell to a cell of the mesh."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.mapping import adjugate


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
    piola = PIOLA_MAPS[name]
    count, point_count, dim, tdim = jacobians.shape

    # In units of a power of two near the cell's size, no determinant overflows.
    largest = np.abs(jacobians).reshape(count, point_count * dim * tdim).max(axis=1)
    sizes = np.ldexp(1.0, np.frexp(largest)[1])[:, None, None, None]
    scaled = jacobians / sizes
    cofactors, divisors = _adjugates(scaled)
    if central is not None:
        divisors = _adjugates(central / sizes)[1]

    if dim > tdim:
        volumes = np.sqrt(divisors)
    elif gdim > tdim:
        volumes = np.abs(divisors)
    else:
        volumes = divisors

    if piola.rank == 0:
        return 1 / (volumes * sizes**tdim)
    once = np.zeros((count, point_count, gdim, tdim))
    if piola.is_covariant:
        once[:, :, :dim] = cofactors / (divisors * sizes)
    else:
        once[:, :, :dim] = scaled / (volumes * sizes ** (tdim - 1))
    if piola.rank == 1:
        return once
    twice = once[:, :, :, None, :, None] * once[:, :, None, :, None, :]
    return twice.reshape(count, point_count, gdim**2, tdim**2)


def _adjugates(jacobians: Array) -> tuple[Array, Array]:
    """The transposed adjugates `(cells, p, d, tdim)`, and their divisors `(cells, p, 1, 1)`."""
    entries = [list(row) for row in jacobians.transpose(2, 3, 0, 1)]
    rows, divisors = adjugate(entries)
    return np.array(rows).transpose(2, 3, 1, 0), divisors[:, :, None, None]
