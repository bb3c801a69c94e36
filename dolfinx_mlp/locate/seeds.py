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
    Lists,
    Tally,
    all_cells,
    find_turn,
    hulls_around,
    lay_grids,
    pack_grids,
    sweep,
)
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


def build_seeds(points: Array, cells: Array, slopes: Array, padding: Array, is_fine: bool) -> Seeds:
    """Index `cells` with walls of `slopes` `(cells, W, d)`, each grown by its `padding`."""
    count, _, dim = slopes.shape
    if not count:
        nowhere = Grids(*(np.ones((1, dim), kind) for kind in (float, float, int, float)))
        return Seeds(np.zeros((1 + dim, dim)), *pack_grids([nowhere]), np.full(1, EMPTY, np.int32))
    turn, centred = find_turn(slopes[:: count // TURN_SAMPLE + 1]), points - points[0]
    padding = padding + POINT_ROUNDING * dim * np.abs(centred).max()
    if turn is not None:
        centred, slopes = centred @ turn.T, (slopes.reshape(-1, dim) @ turn.T).reshape(slopes.shape)
    hulls = hulls_around(centred, cells, slopes, padding)
    (lists, boxes), inherited = all_cells(hulls), np.full(1, EMPTY, np.int32)
    wanted = np.array(
        [max(BUCKETS_PER_CELL * count, min(SMALL_GRID, 64 * count)) if is_fine else count]
    )
    levels, buckets, budget, grid_count = [], [], MAX_ENTRIES_PER_CELL * count + SMALL_GRID, 1
    while True:
        grids = lay_grids(hulls, lists, boxes, wanted, POINT_ROUNDING, BUCKETS_ACROSS)
        # Where no narrow cell reaches, a wide one may: the seed from above is near it.
        seeds = inherited.repeat(grids.counts.prod(axis=1))
        sizes, depths = np.zeros(len(seeds), np.int32), np.full(len(seeds), -np.inf, np.float32)
        sweep(
            hulls, grids, lists, Tally(sizes, seeds=seeds, depths=depths, narrow_only=True), 2**62
        )
        levels.append(grids)
        buckets.append(seeds)
        crowded = np.flatnonzero(sizes >= CROWD)
        budget -= int(sizes[crowded].sum())
        if not len(crowded) or budget < 0 or len(levels) == (MAX_LEVELS if is_fine else 1):
            break
        narrow = Lists.of(sizes[crowded], np.empty(sizes[crowded].sum(), np.int32))
        sizes[:], sizes[crowded] = -1, narrow.starts[:-1]
        sweep(hulls, grids, lists, Tally(sizes, narrow.cells, narrow_only=True), 2**62)
        inherited, seeds[crowded] = seeds[crowded], EMPTY - grid_count - np.arange(len(crowded))
        lists, boxes, grid_count = narrow, grids.bucket_boxes(crowded), grid_count + len(crowded)
        wanted = BUCKETS_PER_CELL * np.diff(lists.starts)
    frame = np.array([points[0], *(np.eye(dim) if turn is None else turn)])
    return Seeds(frame, *pack_grids(levels), np.concatenate(buckets))
