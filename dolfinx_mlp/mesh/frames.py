"""Unit vectors along a simplex and across it, which stay orthogonal however thin it is."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import axes_of, inlined, kernel


@inlined
def orthonormalize(frame: Array, row: int, dim: int) -> float:
    """Make `frame[row]` a unit vector normal to the rows above; return the share that was so.

    Projecting twice leaves the row normal to the others to rounding, even on a needle, where a
    cross product does not.
    """
    largest = 0.0
    for j in range(dim):
        largest = max(largest, abs(frame[row, j]))
    for j in range(dim):
        frame[row, j] /= largest
    for _ in range(2):
        for above in range(row):
            along = 0.0
            for j in range(dim):
                along += frame[row, j] * frame[above, j]
            for j in range(dim):
                frame[row, j] -= along * frame[above, j]
    square = 0.0
    for j in range(dim):
        square += frame[row, j] * frame[row, j]
    length = np.sqrt(square)
    for j in range(dim):
        frame[row, j] /= length
    return length


def generic_direction(dim: int) -> Array:
    """A vector `(dim,)` in (0, 1)^dim that no simple plane contains."""
    return np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0, 23.0][:dim]) % 1


def unit_normals(points: Array, vertices: Array) -> tuple[Array, Array]:
    """Normals `(n, d)` of the planes through `vertices` `(n, w)`, and their `Facets.skew`."""
    dim = points.shape[1]
    frames, skew = complete_frames(points, vertices[:, :dim], range(dim - 1, dim))
    return frames.reshape(-1, dim), skew


def complete_frames(points: Array, spans: Array, rows: range) -> tuple[Array, Array]:
    """Some `rows` `(n, r, d)` of orthonormal frames that begin with the edges of `spans` `(n, w)`.

    Parallel rows get the same sign. The second result is how far from orthogonal the edges were.
    """
    dim = points.shape[1]
    spans = np.ascontiguousarray(spans)
    frames = np.empty((len(spans), len(rows), dim))
    skew = np.empty(len(spans))
    scratch = np.empty((dim, dim))
    upward = generic_direction(dim)
    _complete_frames(points, spans, rows.start, upward, scratch, frames, skew, axes_of(dim))
    return frames, skew


@kernel
def _complete_frames(
    points: Array,
    spans: Array,
    first: int,
    upward: Array,
    frame: Array,
    frames: Array,
    skew: Array,
    axes: tuple,
) -> None:
    dim = len(axes)
    edges = spans.shape[1] - 1
    for item in range(len(spans)):
        share = 1.0
        base = np.uint32(spans[item, 0])
        for row in range(dim):
            if row >= first + frames.shape[1]:
                break
            if row < edges:
                for j in range(dim):
                    frame[row, j] = points[np.uint32(spans[item, row + 1]), j] - points[base, j]
            else:
                freest = _freest_axis(frame, row, dim)
                for j in range(dim):
                    frame[row, j] = j == freest
            kept = orthonormalize(frame, row, dim)
            share *= kept if row < edges else 1.0
            if row >= first:
                rise = 0.0
                for j in range(dim):
                    rise += frame[row, j] * upward[j]
                for j in range(dim):
                    frames[item, row - first, j] = (-1.0 if rise < 0 else 1.0) * frame[row, j] + 0.0
        skew[item] = 1 / share


@inlined
def _freest_axis(frame: Array, row_count: int, dim: int) -> int:
    """The axis of which the first rows of `frame` span the least."""
    freest = 0
    least = np.inf
    for j in range(dim):
        spanned = 0.0
        for row in range(row_count):
            spanned += frame[row, j] * frame[row, j]
        if spanned < least:
            freest = j
            least = spanned
    return freest
