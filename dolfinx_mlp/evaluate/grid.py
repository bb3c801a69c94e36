"""Nested grids that name a cell near any point, for a walk to start from.

Each grid's buckets are sized, axis by axis, to the cells in it. A bucket that is still much larger
than several of its cells holds a finer grid, so the index follows grading and stretching.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.buckets import EMPTY, paint, spread
from dolfinx_mlp.groups import group_sum
from dolfinx_mlp.jit import axes_of
from dolfinx_mlp.mesh.boxes import cell_boxes
from dolfinx_mlp.tolerances import BOX_PADDING, EPS

# Buckets across a typical cell, and their most per cell: more mean shorter walks but more memory.
BUCKETS_ACROSS = 4.0
BUCKETS_PER_CELL = 5
SMALL_GRID = 2**17
# A bucket is split when this many cells in it are narrower than it is.
CROWD = 6
MAX_ENTRIES_PER_CELL = 64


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
    paint(boxes, reach, unit_points[cells[:, 0]], slopes, grids, extents, buckets, axes_of(dim))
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
        hit, cells = spread(boxes, homes[small], cells[small], grids, extents, budget, axes)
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
