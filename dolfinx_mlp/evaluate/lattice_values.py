"""A field's lattice values for the cells that a call meets, or for all once that repays."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import SizeError
from dolfinx_mlp.evaluate.polynomials import compiled_basis
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.tables import Field, Tables

# Starting to work out some cells' values takes as long as this many cells do.
CALL_COST = 500
# Points meet the cells in no order, so each costs as much as this many cells of the whole table.
POINT_COST = 2


@dataclass
class TableCache:
    """A field's whole table, and the cells' worth of work that was done without it."""

    table: Array | None
    spent: int = 0


class LatticeValues:
    """The values of a `field`, as the kernels take them: a complex number is two real outputs."""

    def __init__(self, tables: Tables, field: Field, cache: TableCache) -> None:
        self.field = field
        self.basis = compiled_basis(tables.description.shape, field.degree)
        self._tables = tables
        self._cache = cache

    @property
    def table(self) -> Array | None:
        """The values of all cells, if they have been worked out."""
        return self._cache.table

    def prepare_for(self, point_count: int) -> None:
        """Make the whole table as soon as going without it would have cost as much."""
        cache = self._cache
        if cache.table is not None:
            return
        cache.spent += POINT_COST * point_count + CALL_COST
        cell_count = len(self._tables.cells)
        if cache.spent < cell_count:
            return
        needed = cell_count * len(self.basis.exponents) * self.field.value_size
        with suppress(SizeError):
            check_memory(needed * self.field.dtype.itemsize, "The table", "Go without it")
            cache.table = self.field.all_values(self._tables)

    def of(self, regions: Array, count: int) -> tuple[Array, Array]:
        """A real table, and the row in it of each of the first `count` of `regions`.

        A negative region gets any row. The rows go on as far as `regions` does.
        """
        table = self._cache.table
        if table is not None:
            return table.view(np.float64), regions
        values = self.field.values(self._tables, regions[:count].clip(min=0))
        rows = np.arange(len(regions), dtype=np.int32).clip(max=count - 1)
        return np.ascontiguousarray(values).view(np.float64), rows
