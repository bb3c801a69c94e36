"""Values `p / q^m` and their gradients in mapped cells. See `shapes.mapping`."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.polynomials import (
    Basis,
    compiled_basis,
    polynomial_gradients,
    polynomial_values,
)
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.mapping import adjugate, dot, with_complements
from dolfinx_mlp.tolerances import SINGULAR

NO_RECORDS = np.empty(0)


class PointsInCells(NamedTuple):
    """`count` points as the kernels take them: their `cells`, and their `forms` `(F, n)` there.

    Both arrays go on for LANES more.
    """

    cells: Array
    forms: Array
    count: int  # type: ignore[assignment]

    @classmethod
    def of(cls, cells: Array, forms: Array) -> "PointsInCells":
        """Those with the `forms` `(n, F)` in the `cells` `(n,)`."""
        padded = np.zeros((forms.shape[1], len(cells) + LANES))
        padded[:, : len(cells)] = forms.T
        return cls(np.pad(cells, (0, LANES)).astype(np.int32, copy=False), padded, len(cells))


class Quotients:
    """The cells' `maps` at single points, which are given as the fields of `PointsInCells`."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self._sizes = maps.shape.sizes(maps.nodes.shape[2])._replace(normals=())
        self._geometry = compiled_basis(maps.shape, maps.degree), maps.offsets

    @cached_property
    def _volumes(self) -> tuple[Basis, Array]:
        """The polynomial `q^step`."""
        shape = self._maps.shape
        mapping = self._maps.mapping
        degree = mapping.step * mapping.volume_degree
        return compiled_basis(shape, degree), self._maps.volumes(shape.lattice(degree))[..., None]

    def _values(self, table: tuple[Basis, Array], cells: Array, forms: Array, count: int) -> Array:
        out = np.empty((count, table[1].shape[2]))
        polynomial_values(*table, cells, forms, out, self._sizes)
        return out

    def _slopes(self, table: tuple[Basis, Array], cells: Array, forms: Array, count: int) -> Array:
        """Derivatives `(m, tdim, n)` in the reference coordinates."""
        outputs = table[1].shape[2]
        tdim = self._maps.shape.dim
        out = np.empty((count, outputs * tdim))
        polynomial_gradients(*table, cells, NO_RECORDS, cells, forms, out, self._sizes)
        return out.T.reshape(outputs, tdim, count)

    def positions(self, cells: Array, forms: Array, count: int) -> Array:
        """x `(count, d)`."""
        return self._values((self._geometry[0], self._maps.nodes), cells, forms, count)

    def measures(self, cells: Array, forms: Array, count: int) -> Array:
        """`Maps.measures`, as `(count,)`."""
        jacobian = [list(row) for row in self._slopes(self._geometry, cells, forms, count)]
        return self._maps.measures_from(adjugate(jacobian)[1], self._maps.sizes.take(cells[:count]))

    def form_changes(self, moves: Array, cells: Array, forms: Array, count: int) -> Array:
        """What small `moves` `(count, d)` add to the forms `(count, F)`, to the first order."""
        jacobian = [list(row) for row in self._slopes(self._geometry, cells, forms, count)]
        rows, divisor = adjugate(jacobian)
        steps = list(moves.T / self._maps.sizes.take(cells[:count]))
        # Where the Jacobian vanishes, the point stays.
        divisor = np.where(np.abs(divisor) > SINGULAR, divisor, np.inf)
        changes = [dot(row, steps) / divisor for row in rows]
        return np.column_stack(with_complements(self._maps.shape, changes, 0))

    def values(
        self, table: tuple[Basis, Array], powers: Array, cells: Array, forms: Array, count: int
    ) -> Array:
        """The values `(count, m)`, from the numerators of all cells in `table`."""
        out = self._values(table, cells, forms, count)
        if len(powers):
            self.divide(powers, cells, forms, out)
        return out

    def divide(self, powers: Array, cells: Array, forms: Array, out: Array) -> None:
        """Divide `out` `(n, len(powers), ...)` by the `powers` of q."""
        volumes = np.abs(self._values(self._volumes, cells, forms, len(out))[:, 0])
        with np.errstate(all="ignore"):
            for power in set(powers.tolist()) - {0}:
                shares = volumes ** (-power / self._maps.mapping.step)
                for column in np.flatnonzero(powers == power):
                    out[:, column].T[...] *= shares

    def gradients(
        self,
        table: tuple[Basis, Array],
        table_rows: Array,
        powers: Array,
        cells: Array,
        forms: Array,
        out: Array,
    ) -> None:
        """Set `out` `(n, m·d)` from the numerators in `table_rows` of `table`."""
        at = (cells, forms, len(out))
        in_table = (table, table_rows, forms, len(out))
        slopes = self._slopes(*in_table)
        result = out.reshape(len(out), table[1].shape[2], self._maps.nodes.shape[2])
        rows, divisor = adjugate(list(map(list, self._slopes(self._geometry, *at))))
        with np.errstate(all="ignore"):
            if len(powers):
                rates = self._slopes(self._volumes, *at) / self._values(self._volumes, *at).T
                shares = powers[:, None] / self._maps.mapping.step * self._values(*in_table).T
                slopes = slopes - shares[:, None] * rates
            share = 1 / (divisor * self._maps.sizes.take(cells[: len(out)], mode="clip"))
            for j, column in enumerate(zip(*rows, strict=True)):
                result[..., j] = (dot(column, slopes.swapaxes(0, 1)) * share).T
        if len(powers):
            self.divide(powers, cells, forms, result)
