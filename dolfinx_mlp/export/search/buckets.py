"""A search in `locate`'s grids, whose buckets here list every cell that may hold their points.

A search takes a fixed number of steps and reads a list of fixed length. No list can be shorter than
the number of cells around a vertex, so buckets are divided until none is longer than that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.ops import Ops, Tensor, Tensors
from dolfinx_mlp.kernels.groups import runs
from dolfinx_mlp.locate.grids import (
    MAX_LEVELS,
    Grids,
    Hulls,
    Lists,
    all_cells,
    lay_grids,
    pack_grids,
)
from dolfinx_mlp.locate.sweep import Tally, sweep

BUCKETS_PER_CELL = 2
# One more level takes as long as testing this many more cells.
LEVEL_COST = 2
# Thin cells that lie askew need very many buckets. Past this many entries, lists get longer.
ENTRIES_PER_CELL = 96
SPARE_ENTRIES = 2**22
# Positions in the lists have 32 bits.
MAX_ENTRIES = 2**30
SHORT_ROW = 8


class Level(NamedTuple):
    """Grids, their buckets' lists, and the buckets `(grids,)` of the level above that they fill."""

    grids: Grids
    lists: Lists
    parents: Array


@dataclass(frozen=True)
class Search:
    """The steps of a search: `levels` grids, and then a list of `length` cells."""

    levels: int
    length: int

    def candidates(self, ops: Ops, arrays: Tensors, u: Tensor) -> tuple[Tensor, Tensor]:
        """The bucket `(n,)` of each point `u` `(n, d)`, and its list `(n, length)`."""
        bucket = bucket_in_grid(ops, arrays["grid_frames"][0], arrays["grid_strides"][0], u)
        entry = ops.take(arrays["bucket_entries"], bucket)
        for _ in range(self.levels - 1):
            divided = entry < 0
            grid = ops.where(divided, -entry, 0)
            frames = ops.take(arrays["grid_frames"], grid)
            strides = ops.take(arrays["grid_strides"], grid)
            bucket = ops.where(divided, bucket_in_grid(ops, frames, strides, u), bucket)
            entry = ops.take(arrays["bucket_entries"], bucket)
        rows = ops.take(arrays["bucket_cells"], entry[:, None] + arrays["list_rows"])
        return bucket, ops.reshape(rows, (-1, self.length))


def bucket_in_grid(ops: Ops, frames: Tensor, strides: Tensor, u: Tensor) -> Tensor:
    """The nearest bucket `(n,)` to each point `u` `(n, d)`, in grids from `pack_grids`."""
    steps = ops.clip((u - frames[..., 0, :]) * frames[..., 1, :], frames[..., 2, :])
    return ops.sum(ops.integer(steps) * strides[..., 1:]) + strides[..., 0]


def build_search(hulls: Hulls, valence: int, rounding: float) -> tuple[Search, dict[str, Array]]:
    """The search among cells, `valence` of which may share a point, and the arrays that it reads.

    A short list is filled up with other cells, which "bucket_sizes" tells from its own.
    """
    count = len(hulls.boxes)
    dim = hulls.boxes.shape[2]
    allowance = ENTRIES_PER_CELL * count + SPARE_ENTRIES
    budget = min(allowance, MAX_ENTRIES)
    lists, boxes = all_cells(hulls)
    parents = np.zeros(1, int)
    wanted = np.array([min(BUCKETS_PER_CELL * count, budget // valence)])
    limit = valence
    levels: list[Level] = []
    while len(parents) and len(levels) < MAX_LEVELS:
        above = lists.take(parents)
        grids = lay_grids(hulls, above, boxes, wanted, rounding)
        finer = _fill_buckets(hulls, grids, above, budget)
        # Past the budget, the first grid gets coarser, and later lists are left longer.
        if finer is None and not levels:
            wanted = wanted // 2**dim + 1
            continue
        if finer is None:
            limit += limit // 2 + 1
        else:
            levels.append(Level(grids, finer, parents))
            lists = finer
            budget = budget - len(finer.cells) - len(finer.starts)
        sizes = np.diff(lists.starts)
        parents = np.flatnonzero(sizes > limit)
        boxes = levels[-1].grids.bucket_boxes(parents)
        wanted = np.maximum(2**dim, BUCKETS_PER_CELL * (sizes[parents] - limit))
    costs = [_longest(levels[: i + 1]) + LEVEL_COST * i for i in range(len(levels))]
    levels = levels[: int(np.argmin(costs)) + 1]
    arrays = _pack(levels, allowance)
    return Search(len(levels), len(arrays["list_rows"]) * arrays["bucket_cells"].shape[1]), arrays


def _fill_buckets(hulls: Hulls, grids: Grids, above: Lists, budget: int) -> Lists | None:
    """Share the cells of the lists `above` among their `grids`; None if over `budget`."""
    count = int(grids.firsts()[-1])
    sizes = np.zeros(count if count <= budget else 0, np.int32)
    if count > budget or not sweep(hulls, grids, above, Tally(sizes), budget - count):
        return None
    lists = Lists.of(sizes, np.empty(sizes.sum(), np.int32))
    sweep(hulls, grids, above, Tally(lists.starts[:-1].astype(np.int32), lists.cells), budget)
    return lists


def _leaf_sizes(levels: list[Level]) -> list[Array]:
    """For each level, the lengths of its lists; zero where the next level divides the bucket."""
    sizes = [np.diff(level.lists.starts) for level in levels]
    for above, level in zip(sizes, levels[1:], strict=False):
        above[level.parents] = 0
    return sizes


def _longest(levels: list[Level]) -> int:
    return max(int(sizes.max()) for sizes in _leaf_sizes(levels))


def _pack(levels: list[Level], budget: int) -> dict[str, Array]:
    """A bucket's entry is the first row of its list, or minus the number of its grid."""
    by_level = _leaf_sizes(levels)
    sizes = np.concatenate(by_level)
    firsts = np.cumsum([0, *map(len, by_level)])
    # One row for each list is the quickest to read. Where a few are long, they take several.
    length = int(sizes.max())
    width = length if length * np.count_nonzero(sizes) <= budget else min(length, SHORT_ROW)
    heights = -(-sizes // width)
    height = -(-length // width)
    entries = heights.cumsum() - heights
    table = np.zeros((heights.sum() + height, width), np.int32)
    for (_, lists, _), kept, first in zip(levels, by_level, firsts, strict=False):
        places = runs(width * entries[first : first + len(kept)], kept)
        table.reshape(-1)[places] = lists.cells[runs(lists.starts[:-1], kept)]
    divided = [first + level.parents for first, level in zip(firsts, levels[1:], strict=False)]
    parents = np.concatenate([np.empty(0, int), *divided])
    entries[parents] = -1 - np.arange(len(parents))
    frames, numbering = pack_grids([level.grids for level in levels])
    return {
        "grid_frames": frames,
        "grid_strides": numbering,
        "bucket_entries": entries,
        "bucket_sizes": sizes,
        "bucket_cells": table,
        "list_rows": np.arange(height),
    }
