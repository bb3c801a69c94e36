"""The walk on mapped cells: past rough walls to a likely cell, and Newton's method in that alone.

Each cell's map comes from the export's own tables, so stale hints can cost time but no value. A
point that has not converged plainly inside a cell goes on to the lists.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import groupby
from operator import add, and_
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.ops import Coordinates, Ops, Tensor, Tensors
from dolfinx_mlp.export.search.walk import Walk
from dolfinx_mlp.shapes.mapping import Matrix, adjugate, dot, with_complements
from dolfinx_mlp.shapes.nodal import central_monomials
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import SINGULAR

# Above this order, monomials lose digits, and their many terms take long to start.
HIGHEST_ORDER = 3
# The Newton steps in each cell that a point tries. The first step, from the centre, comes on top.
STEPS_IN_CELLS = (3, 5, 5)
# In dead zones. No other cell can hold a point that is this deep.
PLAINLY_INSIDE = 2

# The place of a monomial among a map's coefficients, and its exponents.
Term = tuple[int, tuple[int, ...]]


class Monomials(NamedTuple):
    """Those of a lattice, around the `centre` of the reference cell, in plain numbers."""

    terms: tuple[Term, ...]
    centre: tuple[float, ...]


@cache
def monomials_of(shape: Shape, degree: int) -> Monomials:
    exponents = shape.coordinates(shape.exponents(degree)).tolist()
    terms = sorted(enumerate(map(tuple, exponents)), key=lambda term: term[1], reverse=True)
    return Monomials(tuple(terms), tuple(shape.coordinates(shape.lattice(0)[0]).tolist()))


def monomial_arrays(shape: Shape, degree: int) -> dict[str, Array]:
    """The hints that `PointMaps` needs."""
    rows = np.arange(shape.dim)[:, None] * (shape.dim + 1)
    to_monomials = np.linalg.inv(central_monomials(shape, degree))
    # A float32 export may later get float64 tables. As a sum of two, this matrix serves those too.
    rounded = to_monomials.astype(np.float32).astype(float)
    return {"walk_monomials": np.array([rounded, to_monomials - rounded]), "walk_rows": rows}


class PointMaps:
    """The map of one cell for each of the points `y`, which Horner's rule evaluates.

    Reference points are `(d, n)`, and are taken from the reference cell's centre.

    Attributes:
        zones, central: `(n,)`, from the cells' "frames".
    """

    def __init__(
        self, ops: Ops, arrays: Tensors, monomials: Monomials, cells: Tensor, y: Coordinates
    ) -> None:
        dim = len(y)
        size = len(monomials.terms)
        self._ops = ops
        self._terms = monomials.terms
        self._dim = dim

        frames = ops.columns(ops.take(arrays["frames"], cells), dim + 3)
        self.zones, self.central = frames[-2:]
        self._target = ops.stack([(y[j] - frames[j]) * frames[dim] for j in range(dim)])
        # "maps" also has the slopes, and only its rows of values are read.
        rows = ops.reshape(cells * (dim * (dim + 1)) + arrays["walk_rows"], (-1,))
        nodes = ops.take(ops.reshape(arrays["maps"], (-1, size)), rows)
        to_monomials = arrays["walk_monomials"][0] + arrays["walk_monomials"][1]
        table = ops.reshape(ops.transformed(to_monomials, nodes), (size, dim, -1))
        self._coefficients = [table[place] for place in range(size)]

    def first_guess(self) -> Tensor:
        """Newton's step from the centre, where the map and its slopes are coefficients."""
        places = {exponents: place for place, exponents in self._terms}
        units = [tuple(int(i == j) for i in range(self._dim)) for j in range(self._dim)]
        slopes = [self._coefficients[places[unit]] for unit in units]
        value = self._coefficients[places[(0,) * self._dim]]
        return self._solved(*self._linearized(value, slopes))

    def linearized(self, at: Tensor) -> tuple[Coordinates, Matrix, Tensor]:
        """The residual, and the `adjugate` of the Jacobian with its divisor."""
        value, slopes = self._horner(self._terms, [at[j] for j in range(self._dim)])
        return self._linearized(value, slopes)

    def step(self, at: Tensor) -> Tensor:
        return self._solved(*self.linearized(at))

    def _linearized(
        self, value: Tensor, slopes: list[Tensor]
    ) -> tuple[Coordinates, Matrix, Tensor]:
        residual = self._target - value
        axes = range(self._dim)
        rows, divisor = adjugate([[slope[j] for slope in slopes] for j in axes])
        return [residual[j] for j in axes], rows, divisor

    def _solved(self, residual: Coordinates, rows: Matrix, divisor: Tensor) -> Tensor:
        ops = self._ops
        safe = ops.where(abs(divisor) > SINGULAR, divisor, SINGULAR)
        return ops.stack([dot(row, residual) for row in rows]) / safe

    def _horner(self, terms: Sequence[Term], at: Coordinates) -> tuple[Tensor, list[Tensor]]:
        """The sum `(d, n)` of `terms` in the last coordinates, `at`, and its slopes along those.

        The slope of a constant is None.
        """
        if not at:
            return self._coefficients[terms[0][0]], []
        axis = self._dim - len(at)
        groups = [list(group) for _, group in groupby(terms, lambda term: term[1][axis])]
        value, slopes = self._horner(groups[0], at[1:])
        own_slope = None
        for group in groups[1:]:
            lower, lower_slopes = self._horner(group, at[1:])
            own_slope = self._raised(own_slope, at[0], value)
            value = self._raised(value, at[0], lower)
            pairs = zip(slopes, lower_slopes, strict=True)
            slopes = [self._raised(slope, at[0], below) for slope, below in pairs]
        return value, [own_slope, *slopes]

    def _raised(self, higher: Tensor | None, factor: Tensor, lower: Tensor) -> Tensor:
        return lower if higher is None else self._ops.plus_products(lower, [higher], [factor])


@dataclass(frozen=True)
class MappedWalk:
    """The `walk` among cells of this `shape`, whose maps have these `monomials`."""

    walk: Walk
    shape: Shape
    monomials: Monomials

    def find(
        self,
        ops: Ops,
        arrays: Tensors,
        y: Coordinates,
        reach: Tensor,
        otherwise: Callable[[Coordinates], Coordinates],
    ) -> Coordinates:
        """The cell and each reference coordinate of the points `y`, or what `otherwise` gives."""

        def try_cells(attempt: int, cells: Tensor, *y: Tensor) -> Coordinates:
            if attempt == len(STEPS_IN_CELLS):
                return otherwise(y)
            maps = PointMaps(ops, arrays, self.monomials, cells, y)
            at = ops.repeat(
                STEPS_IN_CELLS[attempt], lambda at: at + maps.step(at), maps.first_guess()
            )
            coordinates = [at[j] + middle for j, middle in enumerate(self.monomials.centre)]
            forms = with_complements(self.shape, coordinates)
            is_found = self._is_found(ops, maps, at, forms, maps.zones * reach)
            next_cells = self.walk.across(ops, arrays, cells, forms, 0.0)
            try_next = partial(try_cells, attempt + 1)
            return ops.amend([cells, *coordinates], ~is_found, try_next, [next_cells, *y])

        return try_cells(0, self.walk.find(ops, arrays, y, 0.0, None), *y)

    def _is_found(
        self, ops: Ops, maps: PointMaps, at: Tensor, forms: list[Tensor], zones: Tensor
    ) -> Tensor:
        """Whether a point has converged, and is plainly inside. With a NaN it is neither."""
        residual, rows, divisor = maps.linearized(at)
        has_converged = reduce(and_, [abs(own) <= zones for own in residual])
        # No form is steeper than the sum of the inverse's entries.
        steepness = reduce(add, [abs(entry) for row in rows for entry in row])
        least = reduce(ops.minimum, forms)
        return has_converged & (least * abs(divisor) > steepness * zones * PLAINLY_INSIDE)
