"""The kernel that Python calls: it takes its points through the stages a block at a time."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.lanes import LANES
from dolfinx_mlp.evaluate.polynomials import evaluate, scratch_for
from dolfinx_mlp.evaluate.rule import settle
from dolfinx_mlp.evaluate.walk import BLOCK, OUTSIDE, seed, walk
from dolfinx_mlp.jit import fused_kernel


@fused_kernel
def run_blocks(
    frame: Array,
    grids: Array,
    buckets: Array,
    padding: Array,
    words: Array,
    limits: Array,
    tests: Array,
    face_starts: Array,
    axes: tuple,
    exponents: Array,
    values: Array,
    gradient: bool,
    all_incident: bool,
    x: Array,
    regions: Array,
    barycentric: Array,
    out: Array,
) -> int:
    """Locate `x` `(n, columns)` and evaluate there; return the number of points not located.

    An empty array leaves out its stage.

    Args:
        all_incident: Leave points on the skeleton undecided: only the tree finds all their cells.
        x: If empty, the points are those that `regions` and `barycentric` give.
        regions: `(n,)`, set to each point's region, or to what `walk` leaves in its place.
        barycentric: `(n, d + 1)`, set to each point's λ.
        out: `(n, m)` or `(n, m·d)`, set to the values or the gradients.
    """
    dim, room, lost = len(axes), min(BLOCK, len(regions)) + LANES, 0
    local, todo = np.zeros((dim + 1, room)), np.empty((2, room), np.uint32)
    held, scratch = np.zeros(room, np.int32), scratch_for(exponents)
    for start in range(0, len(regions), BLOCK):
        count = min(BLOCK, len(regions) - start)
        if len(x):
            points, stopped = x[start : start + count], False
            seed(frame, grids, buckets, padding, points, held, local, todo, axes)
            walk(words, limits, points, held, local, todo[0], axes)
            for row in range(count):
                stopped |= held[row] < OUTSIDE
            if stopped and not all_incident:
                settle(words, tests, face_starts, points, held, local, gradient, axes)
            for row in range(count):
                regions[np.uint64(start + row)] = held[row]
                lost += held[row] < 0
        for row in range(count if len(barycentric) else 0):
            held[row] = regions[start + row]
            for i in range(dim + 1):
                if len(x):
                    barycentric[start + row, i] = local[i, row]
                else:
                    local[i, row] = barycentric[start + row, i]
        if len(values):
            result = out[start : start + count]
            evaluate(values, exponents, words, held, local, gradient, result, scratch, axes)
    return lost
