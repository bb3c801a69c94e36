"""The kernels that Python calls: each takes its points through the stages a block at a time."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.polynomials import evaluate, scratch_for
from dolfinx_mlp.evaluate.walk import BLOCK, seed, walk
from dolfinx_mlp.jit import fused_kernel


@fused_kernel
def run_blocks(
    frame: Array,
    grids: Array,
    buckets: Array,
    padding: Array,
    words: Array,
    limits: Array,
    axes: tuple,
    exponents: Array,
    values: Array,
    gradient: bool,
    x: Array,
    regions: Array,
    barycentric: Array,
    out: Array,
) -> int:
    """Locate `x` `(n, columns)` and evaluate there; return the number of points not located.

    An empty array leaves out its stage.

    Args:
        x: If empty, the points are those that `regions` and `barycentric` give.
        regions: `(n,)`, set to each point's cell, or to what `walk` leaves in its place.
        barycentric: `(n, d + 1)`, set to each point's λ.
        out: `(n, m)` or `(n, m·d)`, set to the values or the gradients.
    """
    dim, room, lost = len(axes), min(BLOCK, len(regions)) + 8, 0
    local, todo = np.zeros((dim + 1, room)), np.empty((2, room), np.uint32)
    factors, basis = scratch_for(exponents, gradient)
    for start in range(0, len(regions), BLOCK):
        block = regions[start : start + BLOCK]
        if len(x):
            points = x[start : start + BLOCK]
            seed(frame, grids, buckets, padding, points, block, local, todo, axes)
            walk(words, limits, points, block, local, todo[0], axes)
            for row in range(len(block)):
                lost += block[row] < 0
        for row in range(len(block) if len(barycentric) else 0):
            for i in range(dim + 1):
                if len(x):
                    barycentric[start + row, i] = local[i, row]
                else:
                    local[i, row] = barycentric[start + row, i]
        if len(out) and len(values):
            result = out[start : start + BLOCK]
            evaluate(values, exponents, words, block, local, gradient, result, factors, basis, axes)
    return lost
