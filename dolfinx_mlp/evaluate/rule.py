"""The construction's rule, for the few points that a walk leaves undecided."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.walk import coordinate, record_start, threshold_at
from dolfinx_mlp.jit import fused_kernel
from dolfinx_mlp.tables import CLOSED, ON_PLANE, OPEN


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
        face_starts: `(cells + 1,)`, the first region of each cell's faces.
        regions: Set to that region.
        misses: Set to how far its tests fail, in dead zones: zero if it claims the point, and
            infinite if the point is not in the closed cell.
        local: `(pairs, d + 1)`, set to the point's λ, on the face if the region is one.
    """
    dim, thresholds = len(axes), words.view(np.float32)
    depth = np.empty(dim + 1)
    for pair in range(len(rows)):
        cell, inside = cells[pair], True
        start = record_start(cell, dim)
        for i in range(dim + 1):
            local[pair, i] = coordinate(words, start, i, x, rows[pair], dim)
            depth[i] = local[pair, i] / abs(thresholds[threshold_at(start, i, dim)])
            inside &= depth[i] >= -1
        regions[pair], misses[pair] = cell, np.inf
        if not inside:
            continue
        for face in range(face_starts[cell] - 1, face_starts[cell + 1]):
            region, miss = face if face >= face_starts[cell] else cell, 0.0
            for i in range(dim + 1):
                if tests[region, i] == OPEN:
                    miss = max(miss, 1 - depth[i])
                elif tests[region, i] != CLOSED:
                    miss = max(miss, depth[i] - 1)
            if miss < misses[pair]:
                regions[pair], misses[pair] = region, miss
        if regions[pair] != cell:
            total = 0.0
            for i in range(dim + 1):
                local[pair, i] *= tests[regions[pair], i] != ON_PLANE
                total += local[pair, i]
            for i in range(dim + 1):
                local[pair, i] /= total
