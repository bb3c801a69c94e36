"""From a point to the cell whose own region claims it, for a block of points at a time.

A block advances in rounds. Each round does one step for all unfinished points, with no branch that
depends on a point, and asks the memory for what the next round will read. So neither mispredictions
nor cache misses are paid one after the other, and the points need no sorting.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import inlined, large_kernel, prefetch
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
    u: Array,
    todo: Array,
    dim: int,
) -> None:
    (frame, grids, numbering, buckets), waiting = seeds, 0
    for signed_row in rows:
        row, inside, bucket = np.uint64(signed_row), True, 0
        for j in range(dim, x.shape[1]):
            inside &= abs(x[row, j] - padding[1 + j - dim]) <= padding[0]
        for j in range(dim):
            along = 0.0
            for k in range(dim):
                along += (x[row, k] - frame[0, k]) * frame[1 + j, k]
            u[j, row], along = along, (along - grids[0, 0, j]) * grids[0, 1, j]
            inside &= (along >= 0) & (along < grids[0, 2, j] + 1)
            bucket += int(along if inside else 0.0) * numbering[0, 1 + j]
        prefetch(buckets, bucket)
        cells[row] = OUTSIDE
        todo[0, np.uint64(waiting)], todo[1, np.uint64(waiting)] = row, bucket
        waiting += inside
    while waiting:
        deeper = 0
        for place in range(waiting):
            at, held = todo[0, place], buckets[todo[1, place]]
            cells[at], todo[0, np.uint64(deeper)] = held, at
            deeper += held < EMPTY
        waiting = deeper
        for place in range(waiting):
            at = todo[0, place]
            grid = np.uint64(EMPTY - cells[at])
            bucket = numbering[grid, 0]
            for j in range(dim):
                along = (u[j, at] - grids[grid, 0, j]) * grids[grid, 1, j]
                bucket += int(min(max(along, 0.0), grids[grid, 2, j])) * numbering[grid, 1 + j]
            todo[1, place] = bucket
            prefetch(buckets, bucket)


@inlined
def _walk(
    terrain: Terrain, x: Array, rows: range, cells: Array, forms: Array, todo: Array, sizes: Sizes
) -> None:
    """Move `cells` across failed facets until none fails."""
    words, size, waiting, rounds = terrain.words, len(sizes.facets), 0, 0
    thresholds, neighbours = words.view(np.float32), words.view(np.int32)
    for first in rows:
        prefetch_record(words, max(cells[np.uint64(first)], 0), sizes)
        todo[0, np.uint64(waiting)] = first
        waiting += cells[np.uint64(first)] >= 0
    while waiting:
        walking, rounds = 0, rounds + 1
        patience = np.inf if rounds < terrain.circling_rounds else -CIRCLING
        patience = patience if rounds < terrain.rounds else -np.inf
        for place in range(waiting):
            row = todo[0, place]
            cell = cells[row]
            start, worst, exit_facet = record_start(cell, sizes), np.inf, 0
            for i in range(size):
                forms[i, row] = value = form(words, start, i, x, row, sizes)
                slack = value - thresholds[threshold_at(start, i, sizes)]
                exit_facet += (slack < worst) * (i - exit_facet)
                worst = slack if slack < worst else worst
            beyond = neighbours[threshold_at(start, size + exit_facet, sizes)]
            failed, blocked = np.int32(worst <= 0), np.int32((beyond < 0) | (worst >= patience))
            if len(sizes.normals):
                beside = np.int32(not is_in_plane(words, start, x, row, sizes))
                failed, blocked = failed | beside, blocked | (np.int32(1) ^ failed)
            beyond += blocked * (UNDECIDED - cell - beyond)
            cells[row], todo[0, np.uint64(walking)] = cell + failed * (beyond - cell), row
            walking += bool(failed > blocked)
        waiting = walking
        for place in range(waiting):
            prefetch_record(words, cells[todo[0, place]], sizes)
