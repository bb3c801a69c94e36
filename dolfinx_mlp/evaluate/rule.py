"""The construction's rule, for the few points that a walk leaves undecided."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.walk import UNDECIDED, coordinate, record_start, threshold_at
from dolfinx_mlp.jit import fused_kernel, inlined, subroutine
from dolfinx_mlp.tables import CLOSED, ON_PLANE, OPEN

# More cells than most vertices have around them. A search that needs more is left to the tree.
MAX_VISITS = 96


@inlined
def _measure(words: Array, cell: int, x: Array, row: int, place: Array, dim: int) -> bool:
    """Set `place` `(2, d + 1)` to λ, plain and in dead zones; say if the closed cell has it."""
    start, thresholds, inside = record_start(cell, dim), words.view(np.float32), True
    for i in range(dim + 1):
        place[0, i] = coordinate(words, start, i, x, row, dim)
        place[1, i] = place[0, i] / abs(thresholds[threshold_at(start, i, dim)])
        inside &= place[1, i] >= -1
    return inside


@inlined
def _nearest_region(
    tests: Array, face_starts: Array, cell: int, place: Array, dim: int
) -> tuple[int, float]:
    """The region of `cell` whose tests fail least, and by how much. A face draws λ onto itself."""
    best, least = int(cell), np.inf
    for face in range(face_starts[cell] - 1, face_starts[cell + 1]):
        region, miss = face if face >= face_starts[cell] else cell, 0.0
        for i in range(dim + 1):
            test = tests[np.uint64(region), i]
            miss = max(
                miss, (1 - place[1, i] if test == OPEN else place[1, i] - 1) * (test != CLOSED)
            )
        if miss < least:
            best, least = region, miss
        if least == 0:
            break
    if best != cell:
        total = 0.0
        for i in range(dim + 1):
            place[0, i] *= tests[best, i] != ON_PLANE
            total += place[0, i]
        for i in range(dim + 1):
            place[0, i] /= total
    return best, least


@subroutine
def settle(
    words: Array,
    tests: Array,
    face_starts: Array,
    x: Array,
    regions: Array,
    local: Array,
    cells_only: bool,
    axes: tuple,
) -> None:
    """Around each cell where a walk stopped, look for a region that claims the point.

    Args:
        face_starts: `(cells + 1,)`, the first region of each cell's faces.
        regions, local: As `walk` left them. They are set for the points that are claimed.
        cells_only: Name the cell of a face in place of its region.
    """
    dim, neighbours = len(axes), words.view(np.int32)
    place, visits = np.empty((2, dim + 1)), np.empty(MAX_VISITS + dim + 1, np.int32)
    for row in range(len(x)):
        visits[0], done, queued = UNDECIDED - regions[row], 0, int(regions[row] <= UNDECIDED)
        while done < queued <= MAX_VISITS:
            cell, done = visits[np.uint64(done)], done + 1
            if _measure(words, cell, x, row, place, dim):
                region, miss = _nearest_region(tests, face_starts, cell, place, dim)
                if miss == 0:
                    regions[row] = cell if cells_only else region
                    for i in range(dim + 1):
                        local[i, row] = place[0, i]
                    break
            for i in range(dim + 1):
                beyond = neighbours[threshold_at(record_start(cell, dim), dim + 1 + i, dim)]
                new = (beyond >= 0) & (place[1, i] <= 1)
                for visit in range(queued if new else 0):
                    new &= visits[np.uint64(visit)] != beyond
                visits[np.uint64(queued)] = beyond
                queued += new


@fused_kernel
def judge(
    words: Array,
    tests: Array,
    face_starts: Array,
    x: Array,
    rows: Array,
    cells: Array,
    regions: Array,
    misses: Array,
    local: Array,
    axes: tuple,
) -> None:
    """For each pair of a point in `rows` and a cell in `cells`, find the cell's nearest region.

    Args:
        regions: Set to that region.
        misses: Set to how far its tests fail, in dead zones: zero if it claims the point, and
            infinite if the point is not in the closed cell.
        local: `(pairs, d + 1)`, set to the point's λ, on the face if the region is one.
    """
    dim = len(axes)
    place = np.empty((2, dim + 1))
    for pair in range(len(rows)):
        cell = cells[pair]
        regions[pair], misses[pair] = cell, np.inf
        if _measure(words, cell, x, rows[pair], place, dim):
            regions[pair], misses[pair] = _nearest_region(tests, face_starts, cell, place, dim)
        for i in range(dim + 1):
            local[pair, i] = place[0, i]
