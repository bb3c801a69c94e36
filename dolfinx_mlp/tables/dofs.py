"""The linear map from a function's DOF vector to the lattice values of any of its cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import compact, join_numbered, label_rows
from dolfinx_mlp.kernels.products import apply_matrices
from dolfinx_mlp.tables.element_basis import ElementBasis
from dolfinx_mlp.tables.factored import Tables
from dolfinx_mlp.tables.functionals import Functionals

CHUNK_ENTRIES = 2**16


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """A basis that is multiplied out, as in the files of formats 1 and 2.

    Attributes:
        matrices: `(kinds, M·m, n)`, from a cell's n DOFs to its lattice values.
        kinds: `(cells,)`, each cell's matrix.
    """

    matrices: Array
    kinds: Array

    def take(self, cells: Array) -> Self:
        used, kinds = compact(self.kinds[cells], len(self.matrices))
        return replace(self, matrices=self.matrices[used], kinds=kinds)

    def joined(self, bases: Sequence[Self]) -> Self:
        """The matrices of the cells of all `bases`."""
        kinds = []
        start = 0
        for basis in bases:
            kinds.append(basis.kinds + start)
            start += len(basis.matrices)
        matrices = np.concatenate([basis.matrices for basis in bases])
        return replace(self, matrices=matrices, kinds=np.concatenate(kinds))

    def alike(self, cells: Array) -> tuple[Array, Array]:
        """A label `(n,)` for each of `cells`, equal where their bases are; each label's first."""
        return label_rows(self.kinds[cells, None].astype(np.int64))

    def apply(self, tables: Tables, cells: Array, dofs: Array) -> Array:
        """The lattice values `(n, M·m)` of the `cells` `(n,)` that have `dofs`."""
        return apply_matrices(self.matrices, self.kinds.take(cells), dofs)

    def at_points(self, tables: Tables, cells: Array, weights: Array) -> Array:
        """As `ElementBasis.at_points`."""
        matrices = self.matrices.reshape(len(self.matrices), weights.shape[1], -1)
        entries = weights[:, None] @ matrices[self.kinds[cells]]
        return entries.reshape(len(cells), -1, self.matrices.shape[2])


@dataclass(frozen=True, eq=False)
class DofMap:
    """Where each cell's DOFs are in a vector `(rows, block_size)`, and what they mean.

    Attributes:
        indices: `(cells, n)`, the rows of each cell.
        numbers: `(rows,)`, the place of each row in the whole vector of all ranks.
        total_rows: The rows of that whole vector.
        is_complex: Whether the vector is.
        basis: None if a cell's DOFs are its lattice values, as for Lagrange elements of low degree.
        owned: The DOFs of the whole, flattened vector that this rank owns. Only a map that has
            come straight from DOLFINx knows them.
        functionals: What the DOFs measure, if they are those of one element that is known.
    """

    indices: Array
    numbers: Array
    total_rows: int
    block_size: int
    is_complex: bool
    basis: ElementBasis | CellMatrices | None = None
    owned: range | None = None
    functionals: Functionals | None = None

    @property
    def dof_count(self) -> int:
        """The DOFs of all ranks."""
        return self.total_rows * self.block_size

    @property
    def cell_dof_count(self) -> int:
        return self.indices.shape[1] * self.block_size

    def cell_dofs(self, vector: Array, cells: Array | slice) -> Array:
        """The DOFs `(n, cell_dof_count)` of some cells, in double precision."""
        rows = vector.take(self.indices[cells], axis=0, mode="clip")
        dofs = rows.reshape(len(rows), self.cell_dof_count)
        return dofs.astype(np.result_type(dofs, np.float64), copy=False)

    def global_dofs(self, cells: Array | slice) -> Array:
        """The places `(n, cell_dof_count)` of those DOFs in the whole, flattened vector."""
        return unblock(self.numbers.take(self.indices[cells]), self.block_size)

    def apply(self, tables: Tables, cells: Array, vector: Array) -> Array:
        """The flattened lattice values `(n, M·m)` of the `cells` `(n,)`."""
        dofs = self.cell_dofs(vector, cells)
        return dofs if self.basis is None else self.basis.apply(tables, cells, dofs)

    def at_points(self, tables: Tables, cells: Array, weights: Array) -> Array:
        """As `ElementBasis.at_points`."""
        if self.basis is not None:
            return self.basis.at_points(tables, cells, weights)
        components = np.eye(self.cell_dof_count // weights.shape[1])
        entries = weights[:, None, :, None] * components[:, None]
        return entries.reshape(len(cells), len(components), self.cell_dof_count)

    def multiplied_out(self, tables: Tables, cells: Array) -> CellMatrices:
        """The matrices of the `cells` `(n,)`, one for all those that are alike."""
        size = self.cell_dof_count
        if self.basis is None:
            return CellMatrices(np.eye(size)[None], np.zeros(len(cells), np.int32))
        kinds, first = self.basis.alike(cells)
        step = CHUNK_ENTRIES // size**2 + 1
        matrices = []
        for chunk in np.split(cells[first], range(step, len(first), step)):
            unit_vectors = np.tile(np.eye(size), (len(chunk), 1))
            columns = self.basis.apply(tables, chunk.repeat(size), unit_vectors)
            matrices.append(columns.reshape(len(chunk), size, columns.shape[1]).swapaxes(1, 2))
        return CellMatrices(np.concatenate(matrices), kinds)

    def take(self, cells: Array) -> tuple["DofMap", Array]:
        """The map of some `cells`, and the rows of this one's vector that it keeps."""
        rows, indices = compact(self.indices[cells], len(self.numbers))
        basis = None if self.basis is None else self.basis.take(cells)
        taken = replace(self, indices=indices, numbers=self.numbers[rows], basis=basis, owned=None)
        return taken, rows


def unblock(rows: Array, block_size: int) -> Array:
    """The places `(n, w·block_size)` in a flattened vector of its `rows` `(n, w)`."""
    places = block_size * rows[:, :, None] + np.arange(block_size, dtype=rows.dtype)
    return places.reshape(len(rows), rows.shape[1] * block_size)


def join_maps(maps: Sequence[DofMap]) -> tuple[DofMap, Array]:
    """The map of the cells of all `maps`, whose numbers ascend.

    Returns:
        That map, and the rows that it keeps of all their vectors, one after the other.
    """
    numbers, kept, indices = join_numbered(
        [dof_map.numbers for dof_map in maps], [dof_map.indices for dof_map in maps]
    )

    # A part without cells may not have the element's tables.
    fullest = max(maps, key=lambda dof_map: len(dof_map.indices))
    basis = fullest.basis
    if basis is not None:
        basis = basis.joined([dof_map.basis for dof_map in maps])  # type: ignore[misc]
    return replace(fullest, indices=indices, numbers=numbers, basis=basis, owned=None), kept


def map_of_table(count: int, first: int, total: int, width: int, is_complex: bool) -> DofMap:
    """The map whose vector has a row of `width` lattice values for each of `count` cells.

    Args:
        first, total: The cells on the ranks before this one, and on all.
    """
    indices = np.arange(count, dtype=np.int32)[:, None]
    return DofMap(indices, first + np.arange(count), total, width, is_complex)
