"""Which cells may meet which buckets of some grids. In doubt, they do."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.jit import axes_of, kernel


class Shapes(NamedTuple):
    """Cells, grown by all that rounding may add to them.

    Attributes:
        boxes: `(cells, 2, d)`, the lowest and highest coordinates.
        walls: `(cells, d + 1, d + 1)`, rows `(w, b)` with `w·u + b ≥ 0` in the cell.
    """

    boxes: Array
    walls: Array


class Grids(NamedTuple):
    """Uniform grids. Their buckets are numbered in one run, each grid's first axis fastest.

    Attributes:
        origins, steps, counts: `(g, d)`.
        slack: `(g, d)`, how far beyond a bucket a point may be that rounding sends to it.
    """

    origins: Array
    steps: Array
    counts: Array
    slack: Array

    def firsts(self) -> Array:
        """The first bucket `(g + 1,)` of each grid."""
        return np.concatenate([[0], self.counts.prod(axis=1).cumsum()])

    def bucket_boxes(self, buckets: Array) -> Array:
        """The boxes `(n, 2, d)` of `buckets` `(n,)`, slack included."""
        firsts = self.firsts()
        grids = np.searchsorted(firsts, buckets, side="right") - 1
        origins, steps, counts, slack = (field[grids] for field in self)
        places = (buckets - firsts[grids])[:, None] // (counts.cumprod(axis=1) // counts) % counts
        low = origins + places * steps
        return np.stack([low - slack, low + steps + slack], axis=1)


class Lists(NamedTuple):
    """Bucket `b` has the cells `cells[starts[b]:starts[b + 1]]`."""

    starts: Array
    cells: Array

    def means(self, rows: Array, buckets: Array) -> Array:
        """The mean `(n, w)` of `rows` `(cells, w)` over the cells of each of `buckets`."""
        return _means(self.starts, self.cells, rows, buckets)

    def copy_to(self, target: Array, places: Array, sizes: Array) -> None:
        """Write the first `sizes` cells of each bucket into `target`, from `places` on."""
        _copy(self.starts, self.cells, target, places, sizes)


@kernel
def _copy(starts: Array, cells: Array, target: Array, places: Array, sizes: Array) -> None:
    for bucket in range(len(sizes)):
        for i in range(sizes[bucket]):
            target[places[bucket] + i] = cells[starts[bucket] + i]


@kernel
def _means(starts: Array, cells: Array, rows: Array, buckets: Array) -> Array:
    means = np.zeros((len(buckets), rows.shape[1]))
    for row, bucket in enumerate(buckets):
        members = cells[starts[bucket] : starts[bucket + 1]]
        for cell in members:
            for j in range(rows.shape[1]):
                means[row, j] += rows[cell, j] / len(members)
    return means


def fill_buckets(
    shapes: Shapes, grids: Grids, above: Lists, parents: Array, budget: int
) -> Lists | None:
    """Share the cells of the buckets `parents` among their `grids`; None if over `budget`."""
    firsts = grids.firsts()
    budget -= int(firsts[-1])
    if budget < 0:
        return None
    inputs = (*shapes, *grids, firsts, *above, parents, axes_of(grids.counts.shape[1]))
    ends = np.zeros(firsts[-1], np.int64)
    if not _visit(*inputs, budget, ends, np.empty(0, np.int32)):
        return None
    starts = np.concatenate([[0], ends.cumsum()])
    cells = np.empty(starts[-1], np.int32)
    _visit(*inputs, budget, starts[:-1].copy(), cells)
    return Lists(starts, cells)


@kernel
def _visit(
    boxes: Array,
    walls: Array,
    origins: Array,
    steps: Array,
    counts: Array,
    slack: Array,
    firsts: Array,
    starts: Array,
    members: Array,
    parents: Array,
    axes: tuple,
    budget: int,
    ends: Array,
    cells: Array,
) -> bool:
    """Advance each bucket's end for each cell that it may meet, and write `cells` if not empty."""
    dim = len(axes)
    low, high, place = np.empty(dim, np.int64), np.empty(dim, np.int64), np.empty(dim, np.int64)
    for g, parent in enumerate(parents):
        for cell in members[starts[parent] : starts[parent + 1]]:
            for j in range(dim):
                top = counts[g, j] - 1.0
                lower = (boxes[cell, 0, j] - slack[g, j] - origins[g, j]) / steps[g, j]
                upper = (boxes[cell, 1, j] + slack[g, j] - origins[g, j]) / steps[g, j]
                low[j] = place[j] = int(min(max(lower, 0.0), top))
                high[j] = int(min(max(upper, 0.0), top))
            axis = 0
            while axis < dim:
                meets, bucket = True, 0
                for i in range(dim + 1):
                    deepest = walls[cell, i, dim]
                    for j in range(dim):
                        middle = origins[g, j] + (place[j] + 0.5) * steps[g, j]
                        w = walls[cell, i, j]
                        deepest += w * middle + abs(w) * (0.5 * steps[g, j] + slack[g, j])
                    meets &= deepest >= 0
                if meets:
                    for j in range(dim - 1, -1, -1):
                        bucket = bucket * counts[g, j] + place[j]
                    if len(cells):
                        cells[ends[firsts[g] + bucket]] = cell
                    ends[firsts[g] + bucket] += 1
                    budget -= 1
                axis = 0
                while axis < dim and place[axis] == high[axis]:
                    place[axis] = low[axis]
                    axis += 1
                if axis < dim:
                    place[axis] += 1
            if budget < 0:
                return False
    return True
