"""Proved bounds on a function's values, in its cells and in any pieces that halving makes of them.

A polynomial lies in the hull of its Bernstein coefficients. A quotient `p / q^m` is such a
polynomial plus a rest that is bounded too. Both bounds close in with the square of a piece's size.
"""

from collections.abc import Sequence
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.shapes.halving import to_bernstein
from dolfinx_mlp.shapes.nodal import bernstein_basis, nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Piecewise, Tables
from dolfinx_mlp.tables.fields import side_by_side, spans
from dolfinx_mlp.tolerances import HALVING_ROUNDING, dead_zone, sum_rounding

_blurs: WeakKeyDictionary[Tables, Array] = WeakKeyDictionary()


class Quantities:
    """Some `outputs` of a function as real columns. A complex one is two.

    A table of them has the numerators, and then `q^step` if any is a quotient.

    Attributes:
        degree: That of a lattice which holds all those, and is at least `least_degree`.
        exponents: `(m,)`, the power of the last column that divides each of the others.
    """

    def __init__(
        self, piecewise: Piecewise, outputs: Sequence[int], purpose: str, least_degree: int = 0
    ) -> None:
        description = piecewise.description
        if description.rule.is_given:
            raise InputError(
                f"{purpose} bounds the cells' values, and those that skeleton= prescribes belong "
                "to no cell. Convert without skeleton=."
            )
        self._tables = piecewise.tables
        self._fields = []
        self._columns: list[int] = []
        powers: list[int] = []
        own_outputs = spans([field.value_size for field in piecewise.fields])
        for field, own in zip(piecewise.fields, own_outputs, strict=True):
            chosen = [output - own.start for output in outputs if own.start <= output < own.stop]
            if chosen:
                self._columns += [len(powers) + column for column in chosen]
                powers += field.powers or [0] * field.value_size
                self._fields.append(field)

        self.is_complex = any(field.is_complex for field in self._fields)
        mapping = description.mapping
        self.exponents = np.take(powers, self._columns).repeat(1 + self.is_complex) / mapping.step
        self.are_quotients = bool(self.exponents.any())
        divisor_degree = self.are_quotients * mapping.step * mapping.volume_degree
        self.degree = max(least_degree, divisor_degree, *(field.degree for field in self._fields))

    def table(self, cells: Array) -> Array:
        """The columns `(n, M, C)` on the lattices of some `cells`."""
        values = side_by_side(self._fields, self._tables, cells, self.degree)
        if len(self._columns) < values.shape[2]:
            values = values[:, :, self._columns]
        if self.is_complex:
            values = np.ascontiguousarray(values, complex).view(np.float64)
        if not self.are_quotients:
            return values
        mesh = self._tables.mesh
        divisors = mesh.maps_of(cells).volumes(mesh.shape.lattice(self.degree))
        return np.concatenate([values, divisors[:, :, None]], axis=2)

    def controls(self, shape: Shape, cells: Array, table: Array) -> tuple[Array, Array]:
        """As `to_controls` for the `table` of some `cells`, or of their faces of that `shape`.

        The roundings also cover a point that is beside its cell by rounding, and gets its value.
        """
        controls, roundings = to_controls(shape, self.degree, table)
        spreads = controls.max(axis=1) - controls.min(axis=1)
        slopes = shape.facet_count * self.degree * spreads
        return controls, roundings + _blurs_of(self._tables)[cells, None] * slopes

    def values(self, columns: Array) -> Array:
        """The function's values `(..., m)` where the table's `columns` are these `(..., C)`."""
        if not self.are_quotients:
            return columns
        with np.errstate(all="ignore"):
            return columns[..., :-1] / np.abs(columns[..., -1:]) ** self.exponents

    def enclosure(self, controls: Array, roundings: Array) -> tuple[Array, Array]:
        """Coefficients `(n, K, m)` of a polynomial, and how far `(n, m)` the values may be from it.

        Args:
            controls, roundings: As `to_controls` gives them.
        """
        if not self.are_quotients:
            return controls, roundings
        numerators = controls[:, :, :-1]
        divisors = controls[:, :, -1:]
        power = self.exponents
        least = divisors.min(axis=1) - roundings[:, -1:]
        most = divisors.max(axis=1) + roundings[:, -1:]
        # Where the divisor may vanish, nothing is known.
        is_known = least > 0
        least = np.where(is_known, least, 1)
        most = np.where(is_known, most, 1)
        middle = (least + most) / 2
        scale = middle**power

        # With D for the divisor's power and T for its tangent at the middle, and any constant c:
        # p / D = c + (p - c·T) / D - c·(D - T) / D. The middle term is small, so D may be fixed.
        def tangent(divisor: Array, middle: Array) -> Array:
            return middle**power * (1 + power * (divisor / middle - 1))

        constant = numerators.mean(axis=1) / scale
        rests = numerators - constant[:, None] * tangent(divisors, middle[:, None])
        bend = np.maximum(*(np.abs(end**power - tangent(end, middle)) for end in (least, most)))
        change = np.maximum(least**-power - 1 / scale, 1 / scale - most**-power)
        rounded = roundings[:, :-1] + np.abs(constant) * scale * power * roundings[:, -1:] / middle
        slack = (
            np.abs(rests).max(axis=1) * change + (np.abs(constant) * bend + rounded) / least**power
        )
        return constant[:, None] + rests / scale[:, None], np.where(is_known, slack, np.inf)


def _blurs_of(tables: Tables) -> Array:
    """The share `(cells,)` of each cell's least height that float64 does not resolve."""
    if tables not in _blurs:
        # The far wider zones of a float32 mesh are for points that are really outside a cell.
        widest = dead_zone(np.abs(tables.points).max(initial=0))
        zones = np.minimum(tables.dead_zones(), widest)
        _blurs[tables] = np.maximum.reduce(list((zones / np.abs(tables.mesh.facets().heights)).T))
    return _blurs[tables]


def to_controls(shape: Shape, degree: int, table: Array) -> tuple[Array, Array]:
    """Bernstein's coefficients `(n, M, C)` for lattice values, and what rounding may add `(n, C)`.

    That covers the polynomial's own evaluation too.
    """
    count, size, width = table.shape
    values = np.ascontiguousarray(table.swapaxes(0, 1)).reshape(size, count * width)
    inverse = to_bernstein(shape, degree)
    basis = _basis_on_lattice(shape, degree)
    # At a high degree the inverse leaves a large residual, which a second pass takes away.
    controls = inverse @ values
    controls += inverse @ (values - basis @ controls)
    residuals = np.abs(values - basis @ controls).max(axis=0)
    sums = sum_rounding(size + shape.facet_count * degree) * np.abs(controls).max(axis=0)
    roundings = lebesgue_bound(shape, degree) * (residuals + sums)
    return controls.reshape(size, count, width).swapaxes(0, 1), roundings.reshape(count, width)


def halving_rounding(degree: int, level: int, sizes: Array) -> Array:
    """What halving `level` times adds to the rounding of controls of these largest `sizes`."""
    return level * degree * HALVING_ROUNDING * sizes


@cache
def _basis_on_lattice(shape: Shape, degree: int) -> Array:
    return bernstein_basis(shape, degree, shape.lattice(degree))


@cache
def lebesgue_bound(shape: Shape, degree: int) -> float:
    """How many times larger a polynomial can be in its cell than on its lattice.

    It is twice what a lattice of thrice the degree shows, which misses the peak by a few percent.
    """
    bound = 2.0
    for dim in filter(None, shape.factors):
        factor = type(shape)(shape.name, (dim,))
        # Past three dimensions so fine a lattice is too large, and the peak lies on a face.
        forms = np.zeros((1, dim + 1))
        if degree:
            face = type(shape)(shape.name, (min(dim, 3),)).exponents(3 * degree) / (3 * degree)
            forms = np.pad(face, ((0, 0), (0, dim + 1 - face.shape[1])))
        chunks = np.array_split(forms, len(forms) // 1024 + 1)
        largest = max(np.abs(nodal_basis(factor, degree, own)).sum(axis=1).max() for own in chunks)
        bound *= largest * 2 ** max(dim - 3, 0)
    return bound
