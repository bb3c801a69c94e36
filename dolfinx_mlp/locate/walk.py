"""From a point to the cell whose own region claims it, for a block of points at a time.

A block advances in rounds. Each round does one step for all unfinished points, with no branch that
depends on a point, and asks the memory for what the next round will read. So neither mispredictions
nor cache misses are paid one after the other, and the points need no sorting.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import inlined, large_kernel, prefetch
from dolfinx_mlp.locate.grids import LAST_PLACE, ORIGIN, SCALE
from dolfinx_mlp.locate.records import (
    form,
    is_in_plane,
    prefetch_record,
    record_start,
    threshold_at,
)
from dolfinx_mlp.locate.seeds import EMPTY, Seeds
from dolfinx_mlp.shapes.shape import Sizes
from dolfinx_mlp.tolerances import CIRCLING

BLOCK = 256
# The two lists in the scratch `todo`: the points that are not finished, and their buckets.
ROWS = 0
BUCKETS = 1
# In place of a cell: certainly outside the mesh. Below it, `UNDECIDED - c` is a walk that stopped
# in cell c, at the boundary or the skeleton.
OUTSIDE = EMPTY
UNDECIDED = OUTSIDE - 1


class Terrain(NamedTuple):
    """What a walk needs besides its seeds.

    Attributes:
        words: The cells' records.
        padding: The flatness, and then the levels of the columns past d.
        circling_rounds, rounds: After these a circling walk, and any walk, is given up.
    """

    words: Array
    padding: Array
    circling_rounds: int
    rounds: int


@large_kernel(lambda seeds, terrain, x, *_: len(x) / 30_000, seconds=3)
def find_cells(
    seeds: Seeds, terrain: Terrain, x: Array, cells: Array, forms: Array, todo: Array, sizes: Sizes
) -> int:
    """Set `cells` `(n,)` and `forms` `(W, n)` for `x` `(n, columns)`; count those with no cell.

    `todo` `(2, BLOCK + 1)` is scratch.
    """
    lost = 0
    for start in range(0, len(x), BLOCK):
        rows = range(start, min(start + BLOCK, len(x)))
        _seed(seeds, terrain.padding, x, rows, cells, forms, todo, len(sizes.axes))
        _walk(terrain, x, rows, cells, forms, todo, sizes)
        for row in rows:
            lost += cells[np.uint64(row)] < 0
    return lost


@inlined
def _seed(
    seeds: Seeds,
    padding: Array,
    x: Array,
    rows: range,
    cells: Array,
    turned: Array,
    todo: Array,
    dim: int,
) -> None:
    """Set `cells` to the seeds of the `rows`. `turned` takes the points in the grids' frame."""
    frame, grids, numbering, buckets = seeds
    waiting = 0
    for signed_row in rows:
        row = np.uint64(signed_row)
        is_in_grid = True
        for j in range(dim, x.shape[1]):
            is_in_grid &= abs(x[row, j] - padding[1 + j - dim]) <= padding[0]
        bucket = 0
        for j in range(dim):
            coordinate = 0.0
            for k in range(dim):
                coordinate += (x[row, k] - frame[0, k]) * frame[1 + j, k]
            turned[j, row] = coordinate
            along = (coordinate - grids[0, ORIGIN, j]) * grids[0, SCALE, j]
            is_in_grid &= (along >= 0) & (along < grids[0, LAST_PLACE, j] + 1)
            bucket += int(along if is_in_grid else 0.0) * numbering[0, 1 + j]
        prefetch(buckets, bucket)
        cells[row] = OUTSIDE
        todo[ROWS, np.uint64(waiting)] = row
        todo[BUCKETS, np.uint64(waiting)] = bucket
        waiting += is_in_grid

    # Each round goes down one level, with the points whose buckets hold a finer grid.
    while waiting:
        descending = 0
        for place in range(waiting):
            own_row = todo[ROWS, place]
            held = buckets[todo[BUCKETS, place]]
            cells[own_row] = held
            todo[ROWS, np.uint64(descending)] = own_row
            descending += held < EMPTY
        waiting = descending
        for place in range(waiting):
            own_row = todo[ROWS, place]
            grid = np.uint64(EMPTY - cells[own_row])
            bucket = numbering[grid, 0]
            for j in range(dim):
                along = (turned[j, own_row] - grids[grid, ORIGIN, j]) * grids[grid, SCALE, j]
                along = min(max(along, 0.0), grids[grid, LAST_PLACE, j])
                bucket += int(along) * numbering[grid, 1 + j]
            todo[BUCKETS, place] = bucket
            prefetch(buckets, bucket)


@inlined
def _walk(
    terrain: Terrain, x: Array, rows: range, cells: Array, forms: Array, todo: Array, sizes: Sizes
) -> None:
    """Move `cells` across failed facets until none fails."""
    words = terrain.words
    thresholds = words.view(np.float32)
    neighbours = words.view(np.int32)
    facet_count = len(sizes.facets)
    waiting = 0
    for first in rows:
        prefetch_record(words, max(cells[np.uint64(first)], 0), sizes)
        todo[ROWS, np.uint64(waiting)] = first
        waiting += cells[np.uint64(first)] >= 0

    rounds = 0
    while waiting:
        rounds += 1
        # A walk is given up if its worst facet fails by less than this.
        patience = np.inf
        if rounds >= terrain.circling_rounds:
            patience = -CIRCLING
        if rounds >= terrain.rounds:
            patience = -np.inf

        walking = 0
        for place in range(waiting):
            row = todo[ROWS, place]
            cell = cells[row]
            start = record_start(cell, sizes)
            worst = np.inf
            exit_facet = 0
            for i in range(facet_count):
                value = form(words, start, i, x, row, sizes)
                forms[i, row] = value
                slack = value - thresholds[threshold_at(start, i, sizes)]
                exit_facet = _select(slack < worst, i, exit_facet)
                worst = slack if slack < worst else worst
            beyond = neighbours[threshold_at(start, facet_count + exit_facet, sizes)]
            has_failed = np.int32(worst <= 0)
            is_blocked = np.int32((beyond < 0) | (worst >= patience))
            if len(sizes.normals):
                # No facet leads to a point that is straight above an embedded cell.
                is_blocked = is_blocked | (np.int32(1) ^ has_failed)
                has_failed = has_failed | np.int32(not is_in_plane(words, start, x, row, sizes))
            beyond = _select(is_blocked, UNDECIDED - cell, beyond)
            cells[row] = _select(has_failed, beyond, cell)
            todo[ROWS, np.uint64(walking)] = row
            walking += bool(has_failed > is_blocked)
        waiting = walking
        for place in range(waiting):
            prefetch_record(words, cells[todo[ROWS, place]], sizes)


@inlined
def _select(condition: int, chosen: int, otherwise: int) -> int:
    """A choice by a `condition` of zero or one, without a branch that could be mispredicted."""
    return otherwise + condition * (chosen - otherwise)
