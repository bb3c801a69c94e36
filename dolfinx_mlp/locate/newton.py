"""Reference coordinates in mapped cells, by Newton's method on eight points side by side.

The step is written once, as plain arithmetic, and traced into vector instructions for each shape
and degree. A cell's row holds its first node, the reciprocal of its size, its dead zone in that
unit, and the monomial coefficients of its map around the reference cell's centre.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import compiled_kernel, inlined, prefetch
from dolfinx_mlp.kernels.lanes import LANES, aligned, gather, row_starts, store
from dolfinx_mlp.kernels.tracing import Rows, traced
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes import PRODUCTS
from dolfinx_mlp.shapes.mapping import Matrix, adjugate, dot, with_complements
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tolerances import NEWTON_MARGIN, NEWTON_RESIDUAL, NEWTON_STEP, UNDERFLOW

# Rows of the scratch: whether a lane is active, how deep it is in dead zones, its target, its
# forms, and from RECORD on the cell's row. DOLFINx has at most 3 coordinates and 6 facets.
ACTIVE, DEPTH, TARGET, FORMS, RECORD = 0, 1, 2, 5, 11
AHEAD = 2 * LANES


class Effort(NamedTuple):
    """How hard to look.

    Attributes:
        steps: Of Newton's method in one cell.
        hops: How often a point that is outside its cell moves on to the neighbour.
        is_warm: Whether to start from the given forms, and not from the centre.
    """

    steps: int
    hops: int = 0
    is_warm: bool = False


class InverseMaps:
    """The way from x to the forms, in cells with dead `zones` `(cells,)` and `neighbours`."""

    def __init__(self, maps: Maps, zones: Array, neighbours: Array) -> None:
        shape, (count, size, dim) = maps.shape, maps.nodes.shape
        centred = shape.coordinates(shape.lattice(maps.degree) - shape.lattice(0))
        monomials = (centred[:, None] ** shape.coordinates(shape.exponents(maps.degree))).prod(2)
        solved = np.linalg.solve(monomials, maps.offsets.transpose(1, 0, 2).reshape(size, -1))
        records = np.empty((count, dim + 2 + dim * size))
        records[:, :dim], records[:, dim] = maps.nodes[:, 0], 1 / maps.sizes
        records[:, dim + 1] = zones / maps.sizes
        records[:, dim + 2 :] = (
            solved.reshape(size, count, dim).transpose(1, 2, 0).reshape(count, dim * size)
        )
        self._cells = (records, neighbours, shape.lattice(0)[0])
        lengths = (dim, shape.facet_count, len(shape.factors), maps.degree)
        self._lengths = tuple((0,) * length for length in lengths)

    def pull_back(self, x: Array, cells: Array, forms: Array, effort: Effort) -> Array:
        """Set `forms` `(F, n)` for `x` `(n, columns)` in `cells` `(n,)`, unless those are negative.

        Returns:
            How many dead zones `(n,)` deep each point is in its cell; -inf if it is not in it.
        """
        depths, todo = np.full(len(x), -np.inf), np.empty(len(x) + LANES, np.uint32)
        work = (todo, np.zeros(LANES, np.int32), aligned(RECORD + self._cells[0].shape[1]))
        _pull_back(self._cells, x, cells, forms, depths, effort, work, self._lengths)
        return depths


@compiled_kernel
def _pull_back(
    mesh: tuple,
    x: Array,
    cells: Array,
    forms: Array,
    depths: Array,
    effort: Effort,
    work: tuple,
    lengths: tuple,
) -> None:
    (records, neighbours, centre), (todo, group, scratch) = mesh, work
    dim, size, length, waiting = len(lengths[0]), len(lengths[1]), records.shape[1], 0
    for start in range(len(x)):
        todo[np.uint64(waiting)] = start
        waiting += cells[start] >= 0
    for hop in range(effort.hops + 1):
        moving = 0
        for first in range(0, waiting, LANES):
            for lane in range(LANES):
                _prefetch_row(
                    records, cells[todo[np.uint64(min(first + lane + AHEAD, waiting - 1))]]
                )
                row = todo[np.uint64(min(first + lane, waiting - 1))]
                group[lane], scratch[LANES * ACTIVE + lane] = cells[row], 1
                for j in range(dim):
                    scratch[LANES * (TARGET + j) + lane] = x[row, j]
                for i in range(size):
                    guess = forms[i, row] if effort.is_warm else centre[i]
                    scratch[LANES * (FORMS + i) + lane] = guess
            starts = row_starts(group, 0, length)
            for word in range(length):
                store(scratch, LANES * (RECORD + word), gather(records, word, starts))
            for _ in range(effort.steps):
                if not _advance(scratch, lengths):
                    break
            _measure(scratch, lengths)
            for lane in range(min(LANES, waiting - first)):
                row, lowest, exit_facet = todo[np.uint64(first + lane)], np.inf, 0
                depths[row] = scratch[LANES * DEPTH + lane]
                for i in range(size):
                    forms[i, row] = value = scratch[LANES * (FORMS + i) + lane]
                    exit_facet, lowest = (i, value) if value < lowest else (exit_facet, lowest)
                if depths[row] < -1 and lowest < 0 and hop < effort.hops:
                    beyond = neighbours[cells[row], exit_facet]
                    cells[row], todo[np.uint64(moving)] = beyond if beyond >= 0 else cells[row], row
                    moving += beyond >= 0
        waiting = moving


@inlined
def _prefetch_row(records: Array, cell: int) -> None:
    for word in range(0, records.shape[1] + 7, 8):
        prefetch(records, cell * records.shape[1] + word)


def _horner(terms: list[tuple[tuple[int, ...], Any]], at: list[Any]) -> list[Any]:
    """The sum of `terms`, each exponents and a coefficient, and its slopes. None is zero."""
    if not at:
        return [terms[0][1]]
    totals: list[Any] = [None] * (len(at) + 1)
    for power in range(max(exponents[-1] for exponents, _ in terms), -1, -1):
        inner = _horner([(e[:-1], value) for e, value in terms if e[-1] == power], at[:-1])
        totals = [
            new if old is None else old * at[-1] if new is None else old * at[-1] + new
            for old, new in zip(totals, [*inner, totals[0]], strict=True)
        ]
    return totals


def _linearized(rows: Rows, lengths: list[int]) -> tuple[Shape, list[Any], list[Any], Matrix, Any]:
    """The shape, the reference coordinates, the residual, the inverse Jacobian and the zone."""
    dim, size, factor_count, degree = lengths
    products = [
        s for s in PRODUCTS.values() if (s.facet_count, len(s.factors)) == (size, factor_count)
    ]
    shape = products[0] if products else simplex(size - 1)
    exponents = list(map(tuple, shape.coordinates(shape.exponents(degree)).tolist()))
    at = [rows[FORMS + i] for i in range(factor_count, size)]
    centred = [x - c for x, c in zip(at, shape.coordinates(shape.lattice(0)[0]), strict=True)]
    residual, jacobian = [], []
    for j in range(dim):
        first = RECORD + dim + 2 + j * len(exponents)
        value, *slopes = _horner([(e, rows[first + i]) for i, e in enumerate(exponents)], centred)
        residual.append((rows[TARGET + j] - rows[RECORD + j]) * rows[RECORD + dim] - value)
        jacobian.append(slopes)
    cofactors, divisor = adjugate(jacobian)
    share = 1 / (abs(divisor) > UNDERFLOW).where(divisor, UNDERFLOW)
    inverse = [[entry * share for entry in row] for row in cofactors]
    return shape, at, residual, inverse, rows[RECORD + dim + 1]


@traced
def _advance(rows: Rows, lengths: list[int]) -> Any:
    """One step in the active lanes. A lane's result does not depend on the other lanes."""
    _, at, residual, inverse, zone = _linearized(rows, lengths)
    steps, enough = [dot(row, residual) for row in inverse], zone * NEWTON_RESIDUAL
    active = (rows[ACTIVE] > 0) & (dot(residual, residual) > enough * enough)
    for i, (x, step) in enumerate(zip(at, steps, strict=True)):
        moved = (x + step).clip(-NEWTON_MARGIN, 1 + NEWTON_MARGIN)
        rows[FORMS + lengths[2] + i], steps[i] = active.where(moved, x), moved - x
    active &= dot(steps, steps) > NEWTON_STEP**2
    rows[ACTIVE] = active.where(1, 0)
    return active


@traced
def _measure(rows: Rows, lengths: list[int]) -> Any:
    """Set the complements, and the least distance inside a facet, in dead zones."""
    shape, at, residual, inverse, zone = _linearized(rows, lengths)
    slopes = [with_complements(shape, list(column), 0) for column in zip(*inverse, strict=True)]
    converged, depth = dot(residual, residual) <= zone * zone, None
    for i, form in enumerate(with_complements(shape, at)):
        rows[FORMS + i] = form
        own = form / (sum(abs(column[i]) for column in slopes) * zone).clip(UNDERFLOW, 0.1)
        depth = own if depth is None else (own < depth).where(own, depth)
    rows[DEPTH] = converged.where(depth, -np.inf)
    return converged
