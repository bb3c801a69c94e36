"""Kernels that take each cell through the buckets that it meets. See `grid.Grid` for the arrays."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.jit import inlined, kernel

EMPTY = -1
# A cell counts as this much larger, in barycentric terms, than rounding could make it.
MARGIN = 0.01


@inlined
def _span(
    boxes: Array, cell: int, grids: Array, extents: Array, grid: int, span: Array, dim: int
) -> int:
    """Set `span` to the first, last and current bucket that a box meets; return their count."""
    count = 1
    for j in range(dim):
        scale, last = grids[grid, 1 + j] / extents[grid, dim + j], grids[grid, 1 + j] - 1.0
        for end in range(2):
            position = (boxes[cell, end * dim + j] - extents[grid, j]) * scale
            span[end, j] = int(min(max(position, 0.0), last))
        span[2, j] = span[0, j]
        count *= span[1, j] - span[0, j] + 1
    return count


@inlined
def _advance(span: Array, grids: Array, grid: int, dim: int, axis: int) -> int:
    """Return the current bucket, and step the axes up to `axis` like an odometer."""
    bucket = 0
    for j in range(dim):
        bucket = bucket * grids[grid, 1 + j] + span[2, j]
    while axis >= 0 and span[2, axis] == span[1, axis]:
        span[2, axis] = span[0, axis]
        axis -= 1
    if axis >= 0:
        span[2, axis] += 1
    return grids[grid, 0] + bucket


@kernel
def spread(
    boxes: Array, homes: Array, cells: Array, grids: Array, extents: Array, budget: int, axes: tuple
) -> tuple[Array, Array]:
    """List each entry with every bucket that it meets, or with none if that passes `budget`."""
    dim, total = len(axes), 0
    span = np.empty((3, dim), np.int64)
    for entry in range(len(cells)):
        total += _span(boxes, cells[entry], grids, extents, homes[entry], span, dim)
    total = total if total <= budget else 0
    hit, hitters, place = np.empty(total, np.int64), np.empty(total, np.int32), 0
    for entry in range(len(cells) if total else 0):
        for _ in range(_span(boxes, cells[entry], grids, extents, homes[entry], span, dim)):
            hit[place], hitters[place] = (
                _advance(span, grids, homes[entry], dim, dim - 1),
                cells[entry],
            )
            place += 1
    return hit, hitters


@kernel
def paint(
    boxes: Array,
    reach: Array,
    origins: Array,
    slopes: Array,
    grids: Array,
    extents: Array,
    buckets: Array,
    axes: tuple,
) -> None:
    """Give each bucket, of the cells that may meet it, the one deepest around its centre."""
    dim, last = len(axes), len(axes) - 1
    depths = np.full(len(buckets), -np.inf, np.float32)
    stack, span = np.empty(len(grids), np.int64), np.empty((3, dim), np.int64)
    # For each λ: its value in a row's first bucket, what a step along each axis adds, and how
    # much more it may be elsewhere in a bucket.
    start, corner, gain = np.empty(dim + 1), np.empty(dim + 1), np.empty(dim + 1)
    strides = np.empty((dim, dim + 1))
    for cell in range(len(boxes)):
        stack[0], waiting = 0, 1
        while waiting:
            waiting -= 1
            grid = stack[waiting]
            count = _span(boxes, cell, grids, extents, grid, span, dim)
            run = span[1, last] - span[0, last] + 1
            for i in range(dim + 1):
                corner[i], gain[i] = i == 0, MARGIN
            for j in range(dim):
                width = extents[grid, dim + j] / grids[grid, 1 + j]
                offset = extents[grid, j] + (span[0, j] + 0.5) * width - origins[cell, j]
                for i in range(dim + 1):
                    corner[i] += slopes[cell, i, j] * offset
                    gain[i] += abs(slopes[cell, i, j]) * (0.5 * width + reach[cell, j])
                    strides[j, i] = slopes[cell, i, j] * width
            for _ in range(count // run):
                # A thin cell that lies askew meets few of the buckets in its box.
                low, high = 0.0, run - 1.0
                for i in range(dim + 1):
                    start[i] = corner[i]
                    for j in range(last):
                        start[i] += strides[j, i] * (span[2, j] - span[0, j])
                    crossing = -(start[i] + gain[i]) / abs(strides[last, i])
                    low = crossing if (strides[last, i] >= 0) & (crossing > low) else low
                    high = -crossing if (strides[last, i] < 0) & (-crossing < high) else high
                first = _advance(span, grids, grid, dim, last - 1)
                for step in range(int(np.ceil(min(low, run))), int(max(high, -1.0) + 1)):
                    bucket, depth = np.uint64(first + step), np.inf
                    for i in range(dim + 1):
                        depth = min(depth, start[i] + step * strides[last, i])
                    held = buckets[bucket]
                    if held < EMPTY:
                        stack[waiting] = EMPTY - held
                        waiting += 1
                        continue
                    better = (depth > depths[bucket]) | (held == EMPTY)
                    buckets[bucket] = cell if better else held
                    depths[bucket] = max(depths[bucket], np.float32(depth))
