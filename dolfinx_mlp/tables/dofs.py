"""The linear map from a function's DOFs to the cells' lattice values."""

from dataclasses import dataclass
from math import prod

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import compact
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
