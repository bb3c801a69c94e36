"""The linear map from a function's DOFs to the cells' lattice values."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import compact, label_rows
from dolfinx_mlp.kernels.jit import compiled_kernel
from dolfinx_mlp.tolerances import UNDERFLOW

CHUNK_ENTRIES = 2**20


@dataclass(frozen=True)
class CellDofs:
    """How the cells' lattice values follow from a function's DOFs.

    Attributes:
        indices: `(cells, n)`, global DOF numbers.
        values: `(cells, n)`, the DOFs' values.
        matrices: `(kinds, M·m, n)`, from a cell's DOFs to its lattice values.
        kinds: `(cells,)`, each cell's matrix.
        size: The number of DOFs in the whole vector.
    """

    indices: Array
    values: Array
    matrices: Array
    kinds: Array
    size: int

    def misses(self, values: Array) -> Array:
        """How far `(cells,)` the map is from `values` `(cells, M, m)`, as a share of its terms."""
        misses, step = np.zeros(len(self.kinds)), CHUNK_ENTRIES // prod(self.matrices.shape[1:]) + 1
        for start in range(0, len(misses), step):
            cells = slice(start, min(start + step, len(misses)))
            matrices, own = self.matrices[self.kinds[cells]], self.values[cells, :, None]
            wanted = values[cells].reshape(len(own), -1, 1)
            sizes = np.maximum(np.abs(matrices) @ np.abs(own), np.abs(wanted)).max(axis=(1, 2))
            gaps = np.abs(matrices @ own - wanted).max(axis=(1, 2))
            misses[cells] = gaps / sizes.clip(min=UNDERFLOW)
        return misses

    def take(self, cells: Array) -> "CellDofs":
        used, kinds = compact(self.kinds[cells], len(self.matrices))
        return CellDofs(
            self.indices[cells], self.values[cells], self.matrices[used], kinds, self.size
        )


def apply_matrices(matrices: Array, kinds: Array, vectors: Array) -> Array:
    """Each of `vectors` `(cells, n)` times its kind of `matrices` `(kinds, r, n)`: `(cells, r)`."""
    products = np.zeros((len(kinds), matrices.shape[1]), vectors.dtype)
    _apply_matrices(*map(np.ascontiguousarray, (matrices, kinds, vectors)), products)
    return products


@compiled_kernel
def _apply_matrices(matrices: Array, kinds: Array, vectors: Array, products: Array) -> None:
    for cell in range(len(kinds)):
        for row in range(matrices.shape[1]):
            total = products[cell, row]
            for column in range(matrices.shape[2]):
                total += matrices[np.uint32(kinds[cell]), row, column] * vectors[cell, column]
            products[cell, row] = total


def side_by_side(parts: Sequence[CellDofs], lattice_size: int) -> CellDofs:
    """The DOFs of several fields, whose vectors and components follow each other."""
    kinds, first = label_rows(np.column_stack([part.kinds for part in parts]).astype(np.int64))
    sizes = [(p.matrices.shape[1] // lattice_size, p.matrices.shape[2], p.size) for p in parts]
    ends = np.cumsum([(0, 0, 0), *sizes], axis=0).tolist()
    matrices = np.zeros((len(first), lattice_size, *ends[-1][:2]))
    for part, start, end in zip(parts, ends, ends[1:], strict=False):
        block = matrices[:, :, start[0] : end[0], start[1] : end[1]]
        block[:] = part.matrices[part.kinds[first]].reshape(block.shape)
    return CellDofs(
        np.hstack([part.indices + start[2] for part, start in zip(parts, ends, strict=False)]),
        np.hstack([part.values for part in parts]),
        matrices.reshape(len(first), lattice_size * ends[-1][0], ends[-1][1]),
        kinds,
        ends[-1][2],
    )
