"""From a point to the cell whose own region claims it, for a block of points at a time.

A block advances in rounds. Each round does one step for all unfinished points, with no branch that
depends on a point, and asks the memory for what the next round will read. So neither mispredictions
nor cache misses are paid one after the other, and the points need no sorting.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.buckets import EMPTY
from dolfinx_mlp.jit import inlined, prefetch, subroutine
from dolfinx_mlp.mesh.facets import Facets

BLOCK = 256
# In place of a cell: certainly outside the mesh. Below it, `UNDECIDED - c` is a walk that stopped
# in cell c, at the boundary or the skeleton.
OUTSIDE = EMPTY
UNDECIDED = OUTSIDE - 1
# A walk this close to a cell, in barycentric terms, that does not end is circling a face.
CIRCLING = -1e-3


def pack_records(points: Array, cells: Array, facets: Facets, thresholds: Array) -> Array:
    """Everything that a step reads, in one row of 8-byte words for each cell.

    A row holds vertex 0 and the gradients of the d + 1 barycentric coordinates, in float64. Then
    come, in 32 bits each, the `thresholds` that those coordinates must pass and the neighbours.
    """
    count, dim = len(cells), points.shape[1]
    records = np.empty((count, (dim + 1) * (dim + 1) + dim))
    records[:, :dim] = points.take(cells[:, 0], axis=0)
    records[:, dim : dim * (dim + 2)] = facets.gradients().reshape(count, dim * (dim + 1))
    records.view(np.float32)[:, -2 * (dim + 1) : -(dim + 1)] = thresholds
    records.view(np.int32)[:, -(dim + 1) :] = facets.neighbours
    return records


@inlined
def record_length(dim: int) -> int:
    """The words in a cell's record."""
    return (dim + 1) * (dim + 1) + dim


@inlined
def record_start(cell: int, dim: int) -> np.uint64:
    """The flat position of a cell's record. Unsigned positions spare Numba's wrap-around test."""
    return np.uint64(cell) * np.uint64(record_length(dim))


@inlined
def slope_at(i: int, j: int, dim: int) -> int:
    """The place in a record of the derivative of barycentric coordinate `i` along axis `j`."""
    return dim + i * dim + j


@inlined
def coordinate(words: Array, start: np.uint64, i: int, x: Array, row: int, dim: int) -> float:
    """Barycentric coordinate `i` of `x[row]`."""
    total = 1.0 if i == 0 else 0.0
    for j in range(dim):
        slope = words[start + np.uint64(slope_at(i, j, dim))]
        total += slope * (x[row, j] - words[start + np.uint64(j)])
    return total


@inlined
def threshold_at(start: np.uint64, i: int, dim: int) -> np.uint64:
    """The position of a facet's threshold among 4-byte words; its neighbour is d + 1 further."""
    return np.uint64(2) * start + np.uint64(2 * dim * (dim + 2) + i)


@inlined
def _prefetch_record(words: Array, cell: int, dim: int) -> None:
    start, length = record_start(cell, dim), record_length(dim)
    for word in range(0, length - 1, 8):
        prefetch(words, start + np.uint64(word))
    prefetch(words, start + np.uint64(length - 1))


@subroutine
def seed(
    frame: Array,
    grids: Array,
    buckets: Array,
    padding: Array,
    x: Array,
    cells: Array,
    unit: Array,
    todo: Array,
    axes: tuple,
) -> None:
    """Set `cells` `(n,)` to the grid's guess for each of `x` `(n, columns)`.

    `padding` holds the flatness, then the levels of the columns past d. `unit` `(d, n)` and `todo`
    `(2, n)` are scratch.
    """
    dim, waiting = len(axes), 0
    for row in range(len(x)):
        inside, bucket = True, 0
        for j in range(dim, x.shape[1]):
            inside &= abs(x[row, j] - padding[1 + j - dim]) <= padding[0]
        for j in range(dim):
            u = 0.0
            for k in range(dim):
                u += (x[row, k] - frame[0, k]) * frame[1 + k, j]
            inside &= (u >= 0) & (u < 1)
            u = (u if inside else 0.0) * grids[0, 1 + j]
            step = min(int(u), grids[0, 1 + j] - 1)
            unit[j, row], bucket = u - step, bucket * grids[0, 1 + j] + step
        prefetch(buckets, bucket)
        cells[row] = OUTSIDE
        todo[0, np.uint64(waiting)], todo[1, np.uint64(waiting)] = row, bucket
        waiting += inside
    while waiting:
        deeper = 0
        for place in range(waiting):
            row, held = todo[0, place], buckets[todo[1, place]]
            cells[row], todo[0, np.uint64(deeper)] = held, row
            deeper += held < EMPTY
        waiting = deeper
        for place in range(waiting):
            row, bucket = todo[0, place], 0
            grid = np.uint64(EMPTY - cells[row])
            for j in range(dim):
                u = unit[j, row] * grids[grid, 1 + j]
                step = min(int(u), grids[grid, 1 + j] - 1)
                unit[j, row], bucket = u - step, bucket * grids[grid, 1 + j] + step
            todo[1, place] = grids[grid, 0] + bucket
            prefetch(buckets, todo[1, place])


@subroutine
def walk(
    words: Array, limits: Array, x: Array, cells: Array, local: Array, todo: Array, axes: tuple
) -> None:
    """Move `cells` `(n,)` across failed facets until none fails; set `local` `(d + 1, n)` to λ.

    `limits` holds the rounds after which a circling walk, and any walk, is given up.
    """
    dim, waiting = len(axes), 0
    thresholds, neighbours = words.view(np.float32), words.view(np.int32)
    for row in range(len(x)):
        _prefetch_record(words, max(cells[row], 0), dim)
        todo[np.uint64(waiting)] = row
        waiting += cells[row] >= 0
    rounds = 0
    while waiting:
        walking = 0
        for place in range(waiting):
            row = todo[place]
            cell = cells[row]
            start, worst, exit_facet = record_start(cell, dim), np.inf, 0
            for i in range(dim + 1):
                value = coordinate(words, start, i, x, row, dim)
                local[i, row] = value
                slack = value - thresholds[threshold_at(start, i, dim)]
                exit_facet += (slack < worst) * (i - exit_facet)
                worst = slack if slack < worst else worst
            beyond = neighbours[threshold_at(start, dim + 1 + exit_facet, dim)]
            failed, blocked = np.int32(worst <= 0), np.int32(beyond < 0)
            beyond += blocked * (UNDECIDED - cell - beyond)
            cell += failed * (beyond - cell)
            cells[row], todo[np.uint64(walking)] = cell, row
            walking += bool(failed > blocked)
        waiting, rounds = walking, rounds + 1
        if rounds >= limits[0]:
            waiting = _give_up(cells, local, todo, waiting, rounds >= limits[1])
        for place in range(waiting):
            _prefetch_record(words, cells[todo[place]], dim)


@inlined
def _give_up(cells: Array, local: Array, todo: Array, waiting: int, on_all: bool) -> int:
    kept = 0
    for place in range(waiting):
        row, near = todo[place], True
        for i in range(len(local)):
            near &= local[i, row] > CIRCLING
        if near or on_all:
            cells[row] = UNDECIDED - cells[row]
        else:
            todo[kept] = row
            kept += 1
    return kept
