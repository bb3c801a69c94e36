"""Everything that locating reads of a cell, in one row of 8-byte words.

A row holds vertex 0 and the gradients of the cell's forms, in float64, and for an embedded cell its
normals over their dead zones. Then come, in 32 bits each, the thresholds that the forms must pass
and the neighbours. Positions are unsigned, which spares Numba's test for wrapping around.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import inlined, prefetch
from dolfinx_mlp.shapes.shape import Sizes


def pack_records(origins: Array, slopes: Array, thresholds: Array, neighbours: Array) -> Array:
    """The flat rows, from `origins` `(cells, d)`, `slopes` `(cells, W, d)` and two `(cells, F)`."""
    count, walls, dim = slopes.shape
    size = neighbours.shape[1]
    records = np.empty((count, dim + walls * dim + size))
    records[:, :dim] = origins
    records[:, dim:-size] = slopes.reshape(count, walls * dim)
    records.view(np.float32)[:, -2 * size : -size] = thresholds
    records.view(np.int32)[:, -size:] = neighbours
    return records.reshape(-1)


@inlined
def record_length(sizes: Sizes) -> int:
    """The words in a cell's record."""
    return (1 + len(sizes.facets) + len(sizes.normals)) * len(sizes.axes) + len(sizes.facets)


@inlined
def record_start(cell: int, sizes: Sizes) -> np.uint64:
    """The position of a cell's record."""
    return np.uint64(cell) * np.uint64(record_length(sizes))


@inlined
def slope_at(i: int, j: int, sizes: Sizes) -> int:
    """The place in a record of the derivative of form `i` along axis `j`."""
    return (1 + i) * len(sizes.axes) + j


@inlined
def threshold_at(start: np.uint64, i: int, sizes: Sizes) -> np.uint64:
    """The position of a facet's threshold among 4-byte words; its neighbour is F further."""
    return np.uint64(2) * start + np.uint64(2 * (record_length(sizes) - len(sizes.facets)) + i)


@inlined
def form(words: Array, start: np.uint64, i: int, x: Array, row: int, sizes: Sizes) -> float:
    """Form `i` at `x[row]`."""
    total = 1.0 if i < len(sizes.factors) else 0.0
    for j in range(len(sizes.axes)):
        slope = words[start + np.uint64(slope_at(i, j, sizes))]
        total += slope * (x[row, j] - words[start + np.uint64(j)])
    return total


@inlined
def is_in_plane(words: Array, start: np.uint64, x: Array, row: int, sizes: Sizes) -> bool:
    """Whether `x[row]` is within the dead zones across an embedded cell."""
    within = True
    for i in range(len(sizes.facets), len(sizes.facets) + len(sizes.normals)):
        within &= abs(form(words, start, i, x, row, sizes)) <= 1
    return within


@inlined
def prefetch_record(words: Array, cell: int, sizes: Sizes) -> None:
    """Start loading a cell's record."""
    start = record_start(cell, sizes)
    length = record_length(sizes)
    for word in range(0, length - 1, 8):
        prefetch(words, start + np.uint64(word))
    prefetch(words, start + np.uint64(length - 1))
