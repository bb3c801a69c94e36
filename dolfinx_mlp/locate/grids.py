"""Nested grids over a mesh, and which cells may meet which of their buckets. In doubt, they do."""

from typing import NamedTuple, Self

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_sum, runs
from dolfinx_mlp.kernels.jit import axes_of, kernel, large_kernel

MAX_LEVELS = 16
# The grids turn to follow the cells if those are, on average, this much longer than thick.
ASKEW_ASPECT = 4


class Hulls(NamedTuple):
    """Cells, grown by all that rounding may add to them.

    Attributes:
        boxes: `(cells, 2, d)`, the lowest and highest coordinates.
        walls: `(cells, W, d + 1)`, rows `(w, b)` with `w·u + b ≥ 0` in the cell.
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

    def numbering(self) -> Array:
        """Each grid's first bucket, and what a step along each axis adds to it `(g, 1 + d)`."""
        strides = self.counts.cumprod(axis=1) // self.counts
        return np.ascontiguousarray(np.column_stack([self.firsts()[:-1], strides]))

    def bucket_boxes(self, buckets: Array) -> Array:
        """The boxes `(n, 2, d)` of `buckets` `(n,)`, slack included."""
        firsts = self.firsts()
        grids = np.searchsorted(firsts, buckets, side="right") - 1
        origins, steps, counts, slack = (field[grids] for field in self)
        places = (buckets - firsts[grids])[:, None] // self.numbering()[grids, 1:] % counts
        low = origins + places * steps
        return np.stack([low - slack, low + steps + slack], axis=1)


class Lists(NamedTuple):
    """List `b` has the cells `cells[starts[b]:starts[b + 1]]`."""

    starts: Array
    cells: Array

    @classmethod
    def of(cls, sizes: Array, cells: Array) -> Self:
        return cls(np.concatenate([[0], sizes.cumsum()]), cells.astype(np.int32, copy=False))

    def take(self, chosen: Array) -> Self:
        """The lists `chosen` `(n,)`."""
        sizes = self.starts[chosen + 1] - self.starts[chosen]
        return self.of(sizes, self.cells[runs(self.starts[chosen], sizes)])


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


def find_turn(slopes: Array) -> Array | None:
    """A rotation `(d, d)` onto the axes along which most cells are thin, if there are such."""
    scaled = (slopes / np.abs(slopes).max(axis=(1, 2), keepdims=True)).reshape(-1, slopes.shape[2])
    spread, axes = np.linalg.eigh(scaled.T @ scaled)
    return axes.T if spread[-1] > ASKEW_ASPECT**2 * spread[0] else None


def hulls_around(points: Array, cells: Array, slopes: Array, padding: Array) -> Hulls:
    """Boxes, and walls with `slopes` `(cells, W, d)`, that stand `padding` off the cells."""
    count, walls, dim = slopes.shape
    hulls = Hulls(np.empty((count, 2, dim)), np.empty((count, walls, dim + 1)))
    hulls.walls[..., :dim] = slopes
    _enclose(points, cells, padding, hulls, axes_of(dim))
    return hulls


@kernel
def _enclose(points: Array, cells: Array, padding: Array, hulls: Hulls, axes: tuple) -> None:
    dim, (boxes, walls) = len(axes), hulls
    for cell in range(len(cells)):
        for j in range(dim):
            low, high = np.inf, -np.inf
            for k in range(cells.shape[1]):
                x = points[np.uint32(cells[cell, k]), j]
                low, high = min(low, x), max(high, x)
            boxes[cell, 0, j], boxes[cell, 1, j] = low - padding[cell], high + padding[cell]
        for i in range(walls.shape[1]):
            lowest = np.inf
            for k in range(cells.shape[1]):
                height = 0.0
                for j in range(dim):
                    w = walls[cell, i, j]
                    height += w * points[np.uint32(cells[cell, k]), j] - abs(w) * padding[cell]
                lowest = min(lowest, height)
            walls[cell, i, dim] = -lowest


def all_cells(hulls: Hulls) -> tuple[Lists, Array]:
    """One list of all cells, and the box `(1, 2, d)` around them."""
    count, (low, high) = len(hulls.boxes), hulls.boxes.transpose(1, 2, 0)
    box = [[axis.min() for axis in low], [axis.max() for axis in high]]
    return Lists.of(np.array([count]), np.arange(count)), np.array([box])


def lay_grids(
    hulls: Hulls, lists: Lists, boxes: Array, wanted: Array, rounding: float, finest: float = np.inf
) -> Grids:
    """Divide `boxes` `(g, 2, d)` into about `wanted` buckets, shaped like the cells in their lists.

    No more than `finest` buckets lie across a typical cell.
    """
    extents, sizes = boxes[:, 1] - boxes[:, 0], np.diff(lists.starts)
    low, high = hulls.boxes.take(lists.cells, axis=0).transpose(1, 0, 2)
    homes = np.arange(len(sizes), dtype=np.int32).repeat(sizes)
    across = np.log(extents) - group_sum(homes, len(sizes), np.log(high - low)) / sizes[:, None]
    # An axis that would get less than one bucket leaves its share to the others.
    ranked, axes = -np.sort(-across, axis=1), np.arange(1, extents.shape[1] + 1)
    shift = ((np.log(wanted)[:, None] - ranked.cumsum(axis=1)) / axes).min(axis=1, keepdims=True)
    counts = np.round(np.exp(across + shift.clip(max=np.log(finest)))).clip(1, 2**22).astype(int)
    # The origin, the scale, the difference and the product are each rounded.
    slack = rounding * (np.abs(boxes[:, 0]) + 4 * extents)
    return Grids(boxes[:, 0].copy(), extents / counts, counts, slack)


def pack_grids(levels: list[Grids]) -> tuple[Array, Array]:
    """All origins, scales and last places `(g, 3, d)`, and their `numbering`."""
    grids = Grids(*map(np.concatenate, zip(*levels, strict=True)))
    frames = np.stack([grids.origins, 1 / grids.steps, grids.counts - 1], axis=1)
    return np.ascontiguousarray(frames), grids.numbering()


def sweep(hulls: Hulls, grids: Grids, lists: Lists, tally: Tally, budget: int) -> bool:
    """Take each list's cells through its grid; false if more than `budget` entries are listed."""
    walls, dim = hulls.walls.shape[1], grids.counts.shape[1]
    scratch = (np.empty((3, dim), np.int64), np.empty((3 + dim, walls)))
    return _sweep(
        hulls,
        grids,
        grids.numbering(),
        lists,
        tally,
        budget,
        scratch,
        (axes_of(dim), axes_of(walls)),
    )


@large_kernel(
    lambda h, g, n, lists, tally, *_: len(lists.cells) / 8000 + len(tally.ends) / 10**5, seconds=1.5
)
def _sweep(
    hulls: Hulls,
    grids: Grids,
    numbering: Array,
    lists: Lists,
    tally: Tally,
    budget: int,
    scratch: tuple,
    sizes: tuple,
) -> bool:
    (boxes, walls), (origins, steps, counts, slack), (span, levels) = hulls, grids, scratch
    ends, listed, seeds, depths, narrow_only = tally
    dim, wall_count = len(sizes[0]), len(sizes[1])
    # Rows of `span`. Rows of `levels`, for each wall: its value in the span's first bucket and in a
    # row's, how much more it may be elsewhere in a bucket, and what a step along each axis adds.
    low, high, place, corner, start, gain, rise = 0, 1, 2, 0, 1, 2, 3
    for g in range(len(counts)):
        for entry in range(lists.starts[g], lists.starts[g + 1]):
            cell, is_listed = np.uint32(lists.cells[entry]), not narrow_only
            for i in range(wall_count):
                levels[corner, i], levels[gain, i] = walls[cell, i, dim], 0.0
            for j in range(dim):
                top, step = counts[g, j] - 1.0, steps[g, j]
                lower = (boxes[cell, 0, j] - slack[g, j] - origins[g, j]) / step
                upper = (boxes[cell, 1, j] + slack[g, j] - origins[g, j]) / step
                span[low, j] = span[place, j] = int(min(max(lower, 0.0), top))
                span[high, j] = int(min(max(upper, 0.0), top))
                is_listed |= (upper - lower < 1) & (top > 0)
                for i in range(wall_count):
                    w = walls[cell, i, j]
                    levels[corner, i] += w * (origins[g, j] + (span[low, j] + 0.5) * step)
                    levels[gain, i] += abs(w) * (0.5 * step + slack[g, j])
                    levels[rise + j, i] = w * step
            axis = 0 if is_listed or len(seeds) else dim
            while axis < dim:
                # A thin cell that lies askew meets few of the buckets in a row of its box.
                first, last = 0.0, float(span[high, 0] - span[low, 0])
                for i in range(wall_count):
                    level = levels[corner, i]
                    for j in range(1, dim):
                        level += levels[rise + j, i] * (span[place, j] - span[low, j])
                    levels[start, i], rate = level, levels[rise, i]
                    crossing = -(level + levels[gain, i]) / abs(rate)
                    first = crossing if (rate >= 0) & (crossing > first) else first
                    last = -crossing if (rate < 0) & (-crossing < last) else last
                row = numbering[g, 0]
                for j in range(dim):
                    row += numbering[g, 1 + j] * span[place, j]
                for along in range(int(np.ceil(min(first, 2.0**30))), int(max(last, -1.0) + 1)):
                    bucket, depth = np.uint64(row + along), np.inf
                    if len(seeds):
                        for i in range(wall_count):
                            depth = min(depth, levels[start, i] + along * levels[rise, i])
                        seeds[bucket] = np.int32(cell) if depth > depths[bucket] else seeds[bucket]
                        depths[bucket] = max(depths[bucket], np.float32(depth))
                    if is_listed and ends[bucket] >= 0:
                        if len(listed):
                            listed[ends[bucket]] = cell
                        ends[bucket] += 1
                        budget -= 1
                axis = 1
                while axis < dim and span[place, axis] == span[high, axis]:
                    span[place, axis] = span[low, axis]
                    axis += 1
                if axis < dim:
                    span[place, axis] += 1
            if budget < 0:
                return False
    return True
