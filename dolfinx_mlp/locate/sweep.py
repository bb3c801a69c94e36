"""Taking cells through a grid, to learn which may meet which of its buckets. In doubt, they do."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import axes_of, inlined, large_kernel
from dolfinx_mlp.locate.grids import Grids, Hulls, Lists

NO_BUDGET = 2**62
# No row of buckets is as long as this, and it fits an integer.
BEYOND_ANY_ROW = 2.0**30
# Python takes as long for this many cells, or this many buckets, as compiling does.
BREAK_EVEN_CELLS = 8000
BREAK_EVEN_BUCKETS = 10**5


class Tally(NamedTuple):
    """What a sweep notes of each bucket. An empty array leaves its part out.

    Attributes:
        ends: `(buckets,)`, raised by one for each cell that is listed, unless negative.
        cells: The lists, which are written at `ends`.
        seeds, depths: `(buckets,)`, the cell that is deepest around the centre, and how deep.
        narrow_only: Whether only the cells that are narrower than a bucket are listed.
    """

    ends: Array
    cells: Array = np.empty(0, np.int32)
    seeds: Array = np.empty(0, np.int32)
    depths: Array = np.empty(0, np.float32)
    narrow_only: bool = False


class Span(NamedTuple):
    """The buckets that one cell's box meets, and that cell's walls in them.

    The buckets are visited row by row. A row runs along the first axis.

    Attributes:
        low, high, place: `(d,)`, the first and the last bucket, and the first of the present row.
        at_low, at_place: `(W,)`, each wall's value at the centres of two of those.
        gains: `(W,)`, how much higher it may be elsewhere in a bucket.
        rises: `(d, W)`, what a step along each axis adds to it.
    """

    low: Array
    high: Array
    place: Array
    at_low: Array
    at_place: Array
    gains: Array
    rises: Array


def sweep(hulls: Hulls, grids: Grids, lists: Lists, tally: Tally, budget: int = NO_BUDGET) -> bool:
    """Take each list's cells through its grid; false if more than `budget` entries are listed."""
    wall_count = hulls.walls.shape[1]
    dim = grids.counts.shape[1]
    places = np.empty((3, dim), np.int64)
    levels = np.empty((3, wall_count))
    span = Span(*places, *levels, np.empty((dim, wall_count)))  # type: ignore[call-arg]
    numbering = grids.numbering()
    return _sweep(
        lists, tally, hulls, grids, numbering, budget, span, axes_of(dim), axes_of(wall_count)
    )


def _work(lists: Lists, tally: Tally, *others: object) -> float:
    return len(lists.cells) / BREAK_EVEN_CELLS + len(tally.ends) / BREAK_EVEN_BUCKETS


@large_kernel(_work, seconds=1.5)
def _sweep(
    lists: Lists,
    tally: Tally,
    hulls: Hulls,
    grids: Grids,
    numbering: Array,
    budget: int,
    span: Span,
    axes: tuple,
    walls: tuple,
) -> bool:
    dim = len(axes)
    wall_count = len(walls)
    ends, listed, seeds, depths, narrow_only = tally
    for grid in range(len(numbering)):
        for entry in range(lists.starts[grid], lists.starts[grid + 1]):
            cell = np.uint32(lists.cells[entry])
            is_narrow = _start_span(hulls, cell, grids, grid, span, dim, wall_count)
            is_listed = is_narrow or not narrow_only
            has_row = is_listed or len(seeds) > 0
            while has_row:
                first_bucket = numbering[grid, 0]
                for j in range(dim):
                    first_bucket += numbering[grid, 1 + j] * span.place[j]
                for along in _buckets_in_row(span, dim, wall_count):
                    bucket = np.uint64(first_bucket + along)
                    if len(seeds):
                        depth = np.inf
                        for i in range(wall_count):
                            depth = min(depth, span.at_place[i] + along * span.rises[0, i])
                        seeds[bucket] = np.int32(cell) if depth > depths[bucket] else seeds[bucket]
                        depths[bucket] = max(depths[bucket], np.float32(depth))
                    if is_listed and ends[bucket] >= 0:
                        if len(listed):
                            listed[ends[bucket]] = cell
                        ends[bucket] += 1
                        budget -= 1
                has_row = _next_row(span, dim)
            if budget < 0:
                return False
    return True


@inlined
def _start_span(
    hulls: Hulls, cell: int, grids: Grids, grid: int, span: Span, dim: int, wall_count: int
) -> bool:
    """Set the `span` of a cell, at its first row; say if the cell is narrower than a bucket."""
    is_narrow = False
    for i in range(wall_count):
        span.at_low[i] = hulls.walls[cell, i, dim]
        span.gains[i] = 0.0
    for j in range(dim):
        origin = grids.origins[grid, j]
        step = grids.steps[grid, j]
        slack = grids.slack[grid, j]
        last = grids.counts[grid, j] - 1.0
        lower = (hulls.boxes[cell, 0, j] - slack - origin) / step
        upper = (hulls.boxes[cell, 1, j] + slack - origin) / step
        is_narrow |= (upper - lower < 1) & (last > 0)
        span.low[j] = int(min(max(lower, 0.0), last))
        span.high[j] = int(min(max(upper, 0.0), last))
        span.place[j] = span.low[j]
        for i in range(wall_count):
            slope = hulls.walls[cell, i, j]
            span.at_low[i] += slope * (origin + (span.low[j] + 0.5) * step)
            span.gains[i] += abs(slope) * (0.5 * step + slack)
            span.rises[j, i] = slope * step
    return is_narrow


@inlined
def _buckets_in_row(span: Span, dim: int, wall_count: int) -> range:
    """The buckets of the present row that no wall shuts out, counted from its first.

    A thin cell that lies askew meets few of them.
    """
    first = 0.0
    last = float(span.high[0] - span.low[0])
    for i in range(wall_count):
        level = span.at_low[i]
        for j in range(1, dim):
            level += span.rises[j, i] * (span.place[j] - span.low[j])
        span.at_place[i] = level
        rise = span.rises[0, i]
        crossing = -(level + span.gains[i]) / abs(rise)
        first = crossing if (rise >= 0) & (crossing > first) else first
        last = -crossing if (rise < 0) & (-crossing < last) else last
    return range(int(np.ceil(min(first, BEYOND_ANY_ROW))), int(max(last, -1.0) + 1))


@inlined
def _next_row(span: Span, dim: int) -> bool:
    """Move on to the next row, as an odometer does; say if there was one."""
    for axis in range(1, dim):
        if span.place[axis] < span.high[axis]:
            span.place[axis] += 1
            return True
        span.place[axis] = span.low[axis]
    return False
