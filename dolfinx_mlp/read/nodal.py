"""A short cut for elements whose basis is the same on every cell, as Lagrange and DG are.

Their lattice values are one small matrix times the cell's DOFs. Nothing has to be compiled, and
`update` costs little more than a copy.
"""

from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.read.dofs import DofLayout
from dolfinx_mlp.read.elements import as_picks, is_uniform, reference_basis, unblocked
from dolfinx_mlp.shapes.ordering import Ordering


def is_nodal(layout: DofLayout) -> bool:
    """Whether the short cut applies: one scalar element, or a block of them."""
    element = layout.element
    return (
        not (element.is_mixed or element.is_symmetric or unblocked(element).reference_value_shape)
        and is_uniform(element)
        and layout.block_size == element.block_size
    )


class NodalReader:
    """Reads the functions with the DOFs `layout` at the reference `points` `(M, tdim)`."""

    def __init__(self, layout: DofLayout, points: Array, ordering: Ordering) -> None:
        self._ordering, self._block_size, self._dofs = ordering, layout.block_size, layout.blocks
        self._table = reference_basis(unblocked(layout.element), points)[..., 0]
        # Where the element's nodes are the lattice, the table is a permutation but for rounding.
        self._picks = None
        if (picks := as_picks(self._table)) is not None:
            self._picks = ordering.apply(self._dofs.take(picks, axis=1))[..., 0]

    def read(self, function: Any) -> Array:
        """The lattice values `(cells, M, m)`, in the order of the tables."""
        vector = function.x.array.reshape(-1, self._block_size)
        vector = vector.astype(np.result_type(vector, float), copy=False)
        if self._picks is not None:
            return vector.take(self._picks, axis=0, mode="clip")
        values = np.tensordot(vector.take(self._dofs, axis=0), self._table, (1, 1))
        return self._ordering.apply(values.transpose(0, 2, 1))
