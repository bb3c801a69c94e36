"""Nested grids over a mesh, whose buckets are shaped like the cells in them."""

from typing import NamedTuple, Self

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_sum, runs
from dolfinx_mlp.kernels.jit import axes_of, kernel

# The rows that `pack_grids` has for each grid.
ORIGIN = 0
SCALE = 1
LAST_PLACE = 2
MAX_LEVELS = 16
MAX_BUCKETS_ALONG = 2**22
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
    dim = len(axes)
    boxes, walls = hulls
    for cell in range(len(cells)):
        for j in range(dim):
            low = np.inf
            high = -np.inf
            for k in range(cells.shape[1]):
                x = points[np.uint32(cells[cell, k]), j]
                low = min(low, x)
                high = max(high, x)
            boxes[cell, 0, j] = low - padding[cell]
            boxes[cell, 1, j] = high + padding[cell]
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
    count = len(hulls.boxes)
    lows, highs = hulls.boxes.transpose(1, 2, 0)
    box = [[axis.min() for axis in lows], [axis.max() for axis in highs]]
    return Lists.of(np.array([count]), np.arange(count)), np.array([box])


def lay_grids(
    hulls: Hulls, lists: Lists, boxes: Array, wanted: Array, rounding: float, finest: float = np.inf
) -> Grids:
    """Divide `boxes` `(g, 2, d)` into about `wanted` buckets, shaped like the cells in their lists.

    No more than `finest` buckets lie across a typical cell.
    """
    extents = boxes[:, 1] - boxes[:, 0]
    sizes = np.diff(lists.starts)
    low, high = hulls.boxes.take(lists.cells, axis=0).transpose(1, 0, 2)
    homes = np.arange(len(sizes), dtype=np.int32).repeat(sizes)
    across = np.log(extents) - group_sum(homes, len(sizes), np.log(high - low)) / sizes[:, None]
    # An axis that would get less than one bucket leaves its share to the others.
    ranked = -np.sort(-across, axis=1)
    axes = np.arange(1, extents.shape[1] + 1)
    shift = ((np.log(wanted)[:, None] - ranked.cumsum(axis=1)) / axes).min(axis=1, keepdims=True)
    counts = (
        np.round(np.exp(across + shift.clip(max=np.log(finest))))
        .clip(1, MAX_BUCKETS_ALONG)
        .astype(int)
    )
    # The origin, the scale, the difference and the product are each rounded.
    slack = rounding * (np.abs(boxes[:, 0]) + 4 * extents)
    return Grids(boxes[:, 0].copy(), extents / counts, counts, slack)


def pack_grids(levels: list[Grids]) -> tuple[Array, Array]:
    """All origins, scales and last places `(g, 3, d)`, and their `numbering`."""
    grids = Grids(*map(np.concatenate, zip(*levels, strict=True)))
    frames = np.stack([grids.origins, 1 / grids.steps, grids.counts - 1], axis=1)
    return np.ascontiguousarray(frames), grids.numbering()
