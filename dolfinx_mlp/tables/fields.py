"""A field: one function on the cells of some tables, at its own degree and with its own error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.shapes.element import Element
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables.dofs import DofMap
from dolfinx_mlp.tables.factored import Tables

# The lattice values that are worked out at once stay in the processor's cache.
CHUNK_VALUES = 2**16
# What `Field.space` is for a UFL expression or a derivative.
EXPRESSION = "expression"

# From tables and some of their cells `(n,)` to the lattice values `(n, M, m)` there.
Formula = Callable[[Tables, Array], Array]


class Part(NamedTuple):
    """Components that share a scale. A mixed function has a part for each of its elements.

    Attributes:
        error: Of an approximation that the user asked for, relative to the part's largest value.
        overshoot: For a fit to quadrature points, how far it leaves the range of the data, in the
            same unit. The error is then at those points alone. None for all others.
    """

    size: int
    error: float = 0.0
    overshoot: float | None = None

    @property
    def is_approximate(self) -> bool:
        return self.error > 0 or self.overshoot is not None


def worst_of(parts: Sequence[Part]) -> Part:
    """The first of `parts`, with the largest error and the largest overshoot among them."""
    overshoots = [part.overshoot for part in parts if part.overshoot is not None]
    error = max(part.error for part in parts)
    return Part(parts[0].size, error, max(overshoots, default=None))


@dataclass(frozen=True, eq=False)
class FieldFacts:
    """All of a field but its arrays. A manifest stores these as they are.

    Attributes:
        name: Empty if it has none.
        degree: That of its lattice.
        powers: Each component's m in `p / q^m`; empty if all are zero. See `shapes.mapping`.
        space: The names of its elements, or EXPRESSION; empty if that is not known.
        element: That of the `Function` that it came from, if that is known.
        has_dofs: Whether its vector is one that the user knows, and may ask for.
    """

    name: str
    value_shape: tuple[int, ...]
    degree: int
    is_complex: bool
    parts: tuple[Part, ...]
    powers: tuple[int, ...] = ()
    space: str = ""
    element: Element | None = None
    has_dofs: bool = False

    @property
    def value_size(self) -> int:
        return prod(self.value_shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class Field(FieldFacts):
    """Its lattice values come from the first that it has of `table`, `formula` and `dof_map`.

    Attributes:
        table: `(cells, M, m)`. Where faces have values of their own, it has all regions.
        vector: `(rows, block_size)`, this rank's DOFs. The map of a series' run has none yet.
    """

    table: Array | None = None
    formula: Formula | None = None
    dof_map: DofMap | None = None
    vector: Array | None = None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex128 if self.is_complex else np.float64)

    @property
    def part_shapes(self) -> list[tuple[int, ...]]:
        """The value shape of each part. Without an element, only their sizes are known."""
        if len(self.parts) == 1:
            return [self.value_shape]
        if self.element is not None:
            return [leaf.value_shape for leaf in self.element.leaves()]
        return [(part.size,) if part.size > 1 else () for part in self.parts]

    @property
    def error(self) -> float:
        return max(part.error for part in self.parts)

    def values(self, tables: Tables, cells: Array) -> Array:
        """The lattice values `(n, M, m)` of the `cells` `(n,)`."""
        if self.table is not None:
            return self.table.take(cells, axis=0)
        size = tables.description.shape.lattice_size(self.degree)
        step = CHUNK_VALUES // (size * self.value_size) + 1
        if 0 < len(cells) <= step:
            return self._work_out(tables, cells).reshape(len(cells), size, self.value_size)
        values = np.empty((len(cells), size, self.value_size), self.dtype)
        for start in range(0, len(cells), step):
            chunk = values[start : start + step]
            chunk[:] = self._work_out(tables, cells[start : start + step]).reshape(chunk.shape)
        return values

    def all_values(self, tables: Tables) -> Array:
        """The lattice values of all cells, in the shape of `table`."""
        if self.table is not None:
            return self.table
        if self.dof_map is not None and self.vector is not None and self.dof_map.basis is None:
            size = tables.description.shape.lattice_size(self.degree)
            values = self.dof_map.cell_dofs(self.vector, slice(None))
            return values.reshape(len(values), size, self.value_size)
        return self.values(tables, np.arange(len(tables.cells), dtype=np.int32))

    def _work_out(self, tables: Tables, cells: Array) -> Array:
        if self.formula is not None:
            return self.formula(tables, cells)
        assert self.dof_map is not None and self.vector is not None
        return self.dof_map.apply(tables, cells, self.vector)

    def basis_at_degree(self, tables: Tables, degree: int) -> tuple[Array, Array]:
        """Matrices `(kinds, M, m, n)` from n DOFs to the lattice of `degree`; each cell's kind."""
        assert self.dof_map is not None
        description = tables.description
        cells = np.arange(len(tables.cells), dtype=np.int32)
        size = description.shape.lattice_size(degree)
        dof_count = self.dof_map.cell_dof_count
        kind_count = 1 if self.dof_map.basis is None else len(self.dof_map.basis.alike(cells)[1])
        needed = 32 * kind_count * size * self.value_size * dof_count
        check_memory(needed, "The map from DOFs", "Leave out dofs=True")

        basis = self.dof_map.multiplied_out(tables, cells)
        own_size = description.shape.lattice_size(self.degree)
        own = basis.matrices.reshape(kind_count, own_size, self.value_size * dof_count)
        raised = raise_degree(description.shape, own, self.degree, degree)
        return raised.reshape(kind_count, size, self.value_size, dof_count), basis.kinds

    def with_table(self, table: Array) -> "Field":
        """The field whose lattice values are `table`, and which has no DOFs."""
        return replace(
            self,
            is_complex=table.dtype.kind == "c",
            table=table,
            formula=None,
            dof_map=None,
            vector=None,
            has_dofs=False,
        )

    def take(self, tables: Tables, cells: Array) -> "Field":
        """The field on `tables.take(cells)`."""
        if self.formula is not None:
            return self.with_table(self.values(tables, cells))
        field = self
        if self.table is not None:
            has_faces = tables.description.rule.has_face_values
            rows = tables.regions_of(cells) if has_faces else cells
            field = replace(field, table=self.table.take(rows, axis=0))
        if self.dof_map is not None:
            dof_map, rows = self.dof_map.take(cells)
            vector = None if self.vector is None else self.vector.take(rows, axis=0)
            field = replace(field, dof_map=dof_map, vector=vector)
        return field


def field_of_table(table: Array, value_shape: tuple[int, ...], degree: int) -> Field:
    """The exact field without a name whose lattice values are `table` `(cells, M, m)`."""
    is_complex = table.dtype.kind == "c"
    return Field("", value_shape, degree, is_complex, (Part(table.shape[2]),), table=table)


def spans(sizes: Sequence[int]) -> list[slice]:
    """The columns of fields or parts with `sizes` components, which follow each other."""
    columns = []
    start = 0
    for size in sizes:
        columns.append(slice(start, start + size))
        start += size
    return columns


def part_maxima(parts: Sequence[Part], values: Array) -> Array:
    """The largest size `(parts,)` among the `values` `(..., m)` of each part."""
    columns = spans([part.size for part in parts])
    return np.array([np.abs(values[..., own]).max(initial=0) for own in columns], float)


def raise_degree(shape: Shape, values: Array, degree: int, higher: int) -> Array:
    """Lattice `values` `(n, M, m)` of `degree`, on the lattice of a `higher` one."""
    if degree == higher:
        return values
    # Taken from the first value, a constant stays exactly constant.
    first = values[:, :1]
    return first + _raising_matrix(shape, degree, higher) @ (values - first)


@cache
def _raising_matrix(shape: Shape, degree: int, higher: int) -> Array:
    return nodal_basis(shape, degree, shape.lattice(higher))


def side_by_side(fields: Sequence[Field], tables: Tables, cells: Array, degree: int) -> Array:
    """The values `(n, M, m)` of all `fields` in the `cells` `(n,)`, on the lattice of `degree`."""
    shape = tables.description.shape
    columns = []
    for field in fields:
        columns.append(raise_degree(shape, field.values(tables, cells), field.degree, degree))
    return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=2)


def all_powers(fields: Sequence[Field]) -> tuple[int, ...]:
    """The `powers` of the components of all `fields`."""
    powers: list[int] = []
    for field in fields:
        powers += field.powers or [0] * field.value_size
    return tuple(powers) if any(powers) else ()
