"""A function on a rank's cells, as a linear map of one vector that this rank holds.

That vector has each field's DOFs, ghosts included. For a field without DOFs it has the lattice
values. So a matrix on it serves every network, and a product with it needs no message.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.observation import differentiated, entries_at
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.steps import Step, after
from dolfinx_mlp.kernels.groups import compact
from dolfinx_mlp.locate.rule import Hits
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.dofs import CellMatrices, map_of_table
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.tables.space import has_own_vector

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Component(NamedTuple):
    """One output's lattice values in some cells, from the entries `columns` of the vector.

    Attributes:
        degree, power: As in `Field`.
        matrix: `(cells·M, len(columns))`.
    """

    output: int
    degree: int
    power: int
    matrix: csr_array
    columns: Array


@dataclass(frozen=True, eq=False)
class LinearFunction:
    """The `derivatives` of a `source`."""

    source: Piecewise
    derivatives: tuple[Step, ...] = ()

    @cached_property
    def result(self) -> Piecewise:
        return after(self.derivatives, self.source)

    @property
    def layout(self) -> list[object]:
        """It is equal for functions that are the same map of their vectors."""
        return [
            field.dof_map if _uses_dofs(field) else field.degree for field in self.source.fields
        ]

    def vector(self) -> Array:
        tables = self.source.tables
        vectors = []
        for field in self.source.fields:
            if _uses_dofs(field):
                vectors.append(np.ravel(field.vector))  # type: ignore[arg-type]
            else:
                vectors.append(field.all_values(tables)[: len(tables.cells)].ravel())
        return vectors[0] if len(vectors) == 1 else np.concatenate(vectors)

    @cached_property
    def _numbered(self) -> Piecewise:
        """The source, with maps that number its DOFs by their places in the vector."""
        count = len(self.source.tables.cells)
        shape = self.source.description.shape
        fields = []
        for field in self.source.fields:
            if field.dof_map is not None and _uses_dofs(field):
                rows = len(field.dof_map.numbers)
                dof_map = replace(field.dof_map, numbers=np.arange(rows), total_rows=rows)
            else:
                width = shape.lattice_size(field.degree) * field.value_size
                dof_map = map_of_table(count, 0, count, width, field.is_complex)
            fields.append(replace(field, table=None, formula=None, dof_map=dof_map))
        return replace(self.source, fields=tuple(fields))

    @cached_property
    def field_entries(self) -> list[slice]:
        """Where each field is in the vector."""
        return spans([field.dof_map.dof_count for field in self._numbered.fields if field.dof_map])

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self.field_entries[-1].stop

    def at_hits(self, partition: Partition, hits: Hits, outputs: slice) -> csr_array:
        """The matrix to the flattened sums `(points, outputs)` of each point's hits."""
        from scipy.sparse import coo_array

        found = entries_at(partition, hits, self._numbered, self.derivatives)
        runs, all_outputs, counts, columns, entries = found
        width = outputs.stop - outputs.start
        rows = width * hits.rows[runs].astype(np.int64) + all_outputs - outputs.start
        is_wanted = ((all_outputs >= outputs.start) & (all_outputs < outputs.stop)).repeat(counts)
        places = (rows.repeat(counts)[is_wanted], columns[is_wanted])
        shape = (width * len(hits.misses), self.size)
        return with_small_indices(coo_array((entries[is_wanted], places), shape=shape).tocsr())

    def in_cells(self, cells: Array) -> Iterator[Component]:
        """The terms whose sums are the outputs in the distinct `cells`."""
        source = self._numbered
        own_outputs = spans([field.value_size for field in source.fields])
        for field, outputs, own in zip(source.fields, own_outputs, self.field_entries, strict=True):
            assert field.dof_map is not None
            used, places = compact(field.dof_map.global_dofs(cells), field.dof_map.dof_count)
            columns = (own.start + used).astype(np.int32)
            if self.derivatives:
                basis = differentiated(source, field, cells, self.derivatives)
                yield from _components(self.result.fields[0], 0, basis, places, columns)
            else:
                basis = field.dof_map.multiplied_out(source.tables, cells)
                yield from _components(field, outputs.start, basis, places, columns)


def _uses_dofs(field: Field) -> bool:
    """A table comes first, unless it only adds the faces' values to those of a live function."""
    has_vector = field.dof_map is not None and field.vector is not None
    return has_vector and field.formula is None and (field.table is None or has_own_vector(field))


def _components(
    field: Field, first_output: int, basis: CellMatrices, places: Array, columns: Array
) -> Iterator[Component]:
    """Those of a `field`, whose cells have their DOFs at `places` `(n, w)` among the `columns`."""
    from scipy.sparse import csr_array

    count, width = places.shape
    matrices = basis.matrices.reshape(len(basis.matrices), -1, field.value_size, width)
    size = matrices.shape[1]
    for output in range(field.value_size):
        own = matrices[:, :, output]
        nodes, dofs = np.nonzero(own.any(axis=0))
        row_lengths = np.tile(np.bincount(nodes, minlength=size), count)
        starts = np.concatenate([[0], row_lengths.cumsum()]).astype(np.int32)
        entries = own[:, nodes, dofs].take(basis.kinds, axis=0)
        arrays = (entries.ravel(), places.take(dofs, axis=1).ravel(), starts)
        matrix = csr_array(arrays, shape=(count * size, len(columns)))
        power = field.powers[output] if field.powers else 0
        yield Component(first_output + output, field.degree, power, matrix, columns)


def with_small_indices(matrix: csr_array) -> csr_array:
    """The `matrix`, changed to indices of 32 bits if they suffice. Products are then quicker."""
    if max(matrix.nnz, *matrix.shape) <= np.iinfo(np.int32).max:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix
