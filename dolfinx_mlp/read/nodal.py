"""A short cut for elements whose basis is the same on every cell, as Lagrange and DG are.

Their lattice values are one small matrix times the cell's DOFs. Nothing has to be compiled, and
`update` costs little more than a copy.
"""

from typing import Any

import basix
import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.build import Scaffold
from dolfinx_mlp.polynomial.lattice import lattice
from dolfinx_mlp.read.field import Field
from dolfinx_mlp.tolerances import EPS


def reference_table(field: Field, degree: int) -> Array | None:
    """The scalar basis `(M, cell DOFs)` at the lattice, or None if the short cut does not apply."""
    if field.space is None:
        return None
    space, element = field.space, field.space.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    if (
        element.is_mixed
        or element.is_symmetric
        or scalar.reference_value_shape
        or scalar.map_type != basix.MapType.identity
        or space.element.needs_dof_transformations
        or space.dofmap.bs != element.block_size
    ):
        return None
    points = lattice(field.mesh.topology.dim, degree)[:, 1:].astype(field.mesh.geometry.x.dtype)
    table = np.array(scalar.tabulate(0, points)[0], float).reshape(len(points), -1)
    # Where the element's nodes are the lattice, the table is a permutation but for rounding.
    return table.round() if np.allclose(table, table.round(), rtol=0, atol=16 * EPS) else table


class NodalReader:
    """Reads functions in `space` through its `table`."""

    def __init__(self, scaffold: Scaffold, space: Any, table: Array) -> None:
        self._scaffold, self._block_size, self.space = scaffold, space.dofmap.bs, space
        self._dofs, self._table = space.dofmap.list[: len(scaffold.kinds)], table
        self._picks = None
        if ((table == 1).sum(axis=1) == 1).all() and np.count_nonzero(table) == len(table):
            self._picks = scaffold.reorder(self._dofs.take(table.argmax(axis=1), axis=1))[..., 0]

    def read(self, function: Any) -> Array:
        """The lattice values `(cells, M, m)`, in the order of the tables."""
        vector = function.x.array.reshape(-1, self._block_size)
        vector = vector.astype(np.result_type(vector, float), copy=False)
        if self._picks is not None:
            return vector.take(self._picks, axis=0, mode="clip")
        values = np.tensordot(vector.take(self._dofs, axis=0), self._table, (1, 1))
        return self._scaffold.reorder(values.transpose(0, 2, 1))
