"""Nested grids that name a cell near any point, for a walk to start from.

Each grid's buckets are sized, axis by axis, to the cells in it. A bucket that is still much larger
than several of its cells holds a finer grid, so the index follows grading and stretching.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.groups import group_sum
from dolfinx_mlp.jit import axes_of, inlined, kernel
from dolfinx_mlp.mesh.boxes import cell_boxes
from dolfinx_mlp.tolerances import BOX_PADDING, EPS

EMPTY = -1
# Buckets across a typical cell, and their most per cell: more mean shorter walks but more memory.
BUCKETS_ACROSS = 4.0
BUCKETS_PER_CELL = 5
SMALL_GRID = 2**17
# A bucket is split when this many cells in it are narrower than it is.
CROWD = 6
MAX_ENTRIES_PER_CELL = 64
# A cell counts as this much larger, in barycentric terms, than rounding could make it.
MARGIN = 0.01


class Grid(NamedTuple):
    """A point has the coordinates `(x - frame[0]) @ frame[1:]` in the unit cube, which is grid 0.

    Attributes:
        frame: `(1 + d, d)`.
        grids: `(grids, 1 + d)`: each one's first bucket, and its buckets along each axis.
        buckets: `(buckets,)`: a cell; EMPTY where no cell reaches; or `EMPTY - g` for grid `g`.
    """

    frame: Array
    grids: Array
    buckets: Array


def build_grid(points: Array, cells: Array, gradients: Array, zones: Array) -> Grid:
    """Index cells with barycentric `gradients` `(cells, d + 1, d)` and dead `zones` `(cells,)`."""
    dim = points.shape[1]
    if not len(cells):
        return Grid(
            np.zeros((1 + dim, dim)), np.array([[0] + [1] * dim]), np.full(1, EMPTY, np.int32)
        )
    padding = BOX_PADDING * zones + 4 * dim * EPS * np.ptp(points, axis=0).max()
    frame = _fit_frame(points, padding.max())
    unit_points = (points - frame[0]) @ frame[1:]
    boxes = cell_boxes(unit_points, cells, np.zeros(len(cells)))
    reach = padding[:, None] * np.abs(frame[1:]).sum(axis=0)
    boxes[:, :dim] -= reach
    boxes[:, dim:] += reach
    grids, extents, buckets = _subdivide(boxes)
    slopes = (gradients.reshape(-1, dim) @ np.linalg.inv(frame[1:]).T).reshape(gradients.shape)
    _paint(boxes, reach, unit_points[cells[:, 0]], slopes, grids, extents, buckets, axes_of(dim))
    return Grid(frame, grids, buckets)


def _fit_frame(points: Array, padding: float) -> Array:
    """The mesh's own axes if it is a thin slanted body, or else the coordinate axes."""
    centred = points - points[0]
    sample = centred[:: len(points) // 4096 + 1] / np.abs(centred).max()
    principal = np.linalg.eigh(np.atleast_2d(np.cov(sample.T, bias=True)))[1]
    frames = []
    for axes, handicap in ((np.eye(points.shape[1]), 0), (principal, 1)):
        along = np.ascontiguousarray((centred @ axes).T)
        low, high = along.min(axis=1) - 4 * padding, along.max(axis=1) + 4 * padding
        frame = np.vstack([points[0] + axes @ low, axes / (high - low)])
        frames.append((np.log2(high - low).sum() + handicap, frame))
    return min(frames, key=lambda candidate: candidate[0])[1]


def _subdivide(boxes: Array) -> tuple[Array, Array, Array]:
    """Lay out the grids level by level. `extents` `(grids, 2d)` holds their corners and widths."""
    dim, axes = boxes.shape[1] // 2, axes_of(boxes.shape[1] // 2)
    sizes = boxes[:, dim:] - boxes[:, :dim]
    # Each entry is a cell that is small for the grid that it is listed with.
    homes, cells = np.zeros(len(boxes), np.int32), np.arange(len(boxes), dtype=np.int32)
    extents, allowance = np.repeat([[0.0, 1.0]], dim, axis=1), SMALL_GRID
    levels, grid_count, bucket_count = [], 1, 0
    budget = MAX_ENTRIES_PER_CELL * len(boxes) + SMALL_GRID
    while len(extents):
        shapes = _shapes(homes, extents[homes, dim:] / sizes[cells], len(extents), allowance)
        starts = np.concatenate([[0], shapes.prod(axis=1).cumsum()])
        grids = np.column_stack([starts[:-1], shapes])
        small = (sizes[cells] < (extents[:, dim:] / shapes)[homes]).any(axis=1)
        small &= (np.diff(starts) > 1)[homes]  # a grid of one bucket would repeat itself for ever
        hit, cells = _spread(boxes, homes[small], cells[small], grids, extents, budget, axes)
        budget -= len(hit)
        crowded = np.flatnonzero(np.bincount(hit) >= CROWD)
        buckets = np.full(starts[-1], EMPTY, np.int32)
        buckets[crowded] = EMPTY - grid_count - np.arange(len(crowded))
        homes = EMPTY - grid_count - buckets[hit]
        homes, cells = homes[homes >= 0], cells[homes >= 0]

        grids[:, 0] += bucket_count
        levels.append((grids, extents, buckets))
        extents, allowance = _bucket_extents(crowded, starts, shapes, extents), 0
        grid_count, bucket_count = grid_count + len(crowded), bucket_count + len(buckets)
    grids, extents, buckets = map(np.concatenate, zip(*levels, strict=True))
    return grids, extents, buckets


def _shapes(homes: Array, ratios: Array, count: int, allowance: int) -> Array:
    """Buckets along each axis `(count, d)`, from `ratios` of grid to cell widths `(entries, d)`."""
    entries = np.bincount(homes, minlength=count)[:, None]
    wanted = group_sum(homes, count, np.log(ratios)) / entries + np.log(BUCKETS_ACROSS)
    allowed = np.log(np.maximum(BUCKETS_PER_CELL * entries, np.minimum(allowance, 64 * entries)))
    wanted = wanted.clip(min=0)
    for _ in range(ratios.shape[1]):
        excess = (wanted.sum(axis=1, keepdims=True) - allowed).clip(min=0)
        wanted = (wanted - excess / (wanted > 0).sum(axis=1, keepdims=True).clip(min=1)).clip(min=0)
    return np.round(np.exp(wanted)).astype(np.int64)


def _bucket_extents(buckets: Array, starts: Array, shapes: Array, extents: Array) -> Array:
    dim, parents = shapes.shape[1], np.searchsorted(starts, buckets, side="right") - 1
    result, rest = extents[parents], buckets - starts[parents]
    for j in reversed(range(dim)):
        rest, step = np.divmod(rest, shapes[parents, j])
        result[:, dim + j] /= shapes[parents, j]
        result[:, j] += step * result[:, dim + j]
    return result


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
def _spread(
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
def _paint(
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
