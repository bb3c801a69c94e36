"""Nested grids that name a cell near any point, for a walk to start from.

A bucket that is still larger than several of its cells holds a finer grid of those, so the index
follows grading and stretching.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.locate.grids import (
    MAX_LEVELS,
    Grids,
    Hulls,
    Lists,
    all_cells,
    find_turn,
    hulls_around,
    lay_grids,
    pack_grids,
)
from dolfinx_mlp.locate.sweep import Tally, sweep
from dolfinx_mlp.tolerances import POINT_ROUNDING

EMPTY = -1
# Buckets across a typical cell, and their most per cell: more mean shorter walks but more memory.
BUCKETS_ACROSS = 4.0
BUCKETS_PER_CELL = 5
SMALL_GRID = 2**17
# A bucket is split when this many cells in it are narrower than it is.
CROWD = 6
MAX_ENTRIES_PER_CELL = 64
TURN_SAMPLE = 4096


class Seeds(NamedTuple):
    """A point has the coordinates `frame[1:] @ (x - frame[0])` in the grids.

    Attributes:
        frame: `(1 + d, d)`.
        grids, numbering: From `pack_grids`.
        buckets: `(buckets,)`: a cell; EMPTY where no cell reaches; or `EMPTY - g` for grid `g`.
    """

    frame: Array
    grids: Array
    numbering: Array
    buckets: Array


class Outlines(NamedTuple):
    """Cells as the grids see them: each lies in the hull of its `cells` `(cells, p)` of `points`.

    Attributes:
        slopes: `(cells, W, d)`, the directions of each cell's walls.
        padding: `(cells,)`, how far to grow each.
    """

    points: Array
    cells: Array
    slopes: Array
    padding: Array


def build_seeds(outlines: Outlines, is_fine: bool) -> Seeds:
    """One coarse grid over the cells, or if `is_fine`, as many levels as they need."""
    count, _, dim = outlines.slopes.shape
    if not count:
        return _no_seeds(dim)
    frame, hulls = _hulls_in_frame(outlines)
    lists, boxes = all_cells(hulls)
    wanted = np.array([count])
    if is_fine:
        wanted[0] = max(BUCKETS_PER_CELL * count, min(SMALL_GRID, MAX_ENTRIES_PER_CELL * count))
    budget = MAX_ENTRIES_PER_CELL * count + SMALL_GRID
    max_levels = MAX_LEVELS if is_fine else 1

    levels = []
    buckets = []
    grid_count = 1
    inherited = np.full(1, EMPTY, np.int32)
    while True:
        grids = lay_grids(hulls, lists, boxes, wanted, POINT_ROUNDING, BUCKETS_ACROSS)
        # Where no narrow cell reaches, a wide one may: the seed from above is near it.
        seeds = inherited.repeat(grids.counts.prod(axis=1))
        sizes = np.zeros(len(seeds), np.int32)
        depths = np.full(len(seeds), -np.inf, np.float32)
        sweep(hulls, grids, lists, Tally(sizes, seeds=seeds, depths=depths, narrow_only=True))
        levels.append(grids)
        buckets.append(seeds)

        crowded = np.flatnonzero(sizes >= CROWD)
        budget -= int(sizes[crowded].sum())
        if not len(crowded) or budget < 0 or len(levels) == max_levels:
            return Seeds(frame, *pack_grids(levels), np.concatenate(buckets))

        # Each crowded bucket gets a finer grid of its own.
        lists = _narrow_cells(hulls, grids, lists, sizes, crowded)
        boxes = grids.bucket_boxes(crowded)
        wanted = BUCKETS_PER_CELL * np.diff(lists.starts)
        inherited = seeds[crowded]
        finer_grids = grid_count + np.arange(len(crowded))
        seeds[crowded] = EMPTY - finer_grids
        grid_count += len(crowded)


def _no_seeds(dim: int) -> Seeds:
    """One empty bucket, for a rank without cells."""
    ones = np.ones((1, dim))
    grid = Grids(origins=ones, steps=ones, counts=ones.astype(int), slack=ones)
    return Seeds(np.zeros((1 + dim, dim)), *pack_grids([grid]), np.full(1, EMPTY, np.int32))


def _hulls_in_frame(outlines: Outlines) -> tuple[Array, Hulls]:
    """The `frame` of `Seeds`, which follows cells that lie askew; and the cells' hulls in it."""
    points, cells, slopes, padding = outlines
    dim = points.shape[1]
    origin = points[0]
    points = points - origin
    padding = padding + POINT_ROUNDING * dim * np.abs(points).max()
    turn = find_turn(slopes[:: len(cells) // TURN_SAMPLE + 1])
    if turn is None:
        turn = np.eye(dim)
    else:
        points = points @ turn.T
        slopes = (slopes.reshape(-1, dim) @ turn.T).reshape(slopes.shape)
    return np.array([origin, *turn]), hulls_around(points, cells, slopes, padding)


def _narrow_cells(hulls: Hulls, grids: Grids, lists: Lists, sizes: Array, crowded: Array) -> Lists:
    """For each of the `crowded` buckets, the cells narrower than it, which `sizes` counts."""
    narrow = Lists.of(sizes[crowded], np.empty(sizes[crowded].sum(), np.int32))
    ends = np.full_like(sizes, -1)
    ends[crowded] = narrow.starts[:-1]
    sweep(hulls, grids, lists, Tally(ends, narrow.cells, narrow_only=True))
    return narrow
