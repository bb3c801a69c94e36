"""The point of a mesh that is nearest to a given one.

A candidate is a row of `1 + d` numbers: the vertices of the face that it lies in, or zero for no
candidate, and then its coordinates.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import axes_of, compiled_kernel, inlined
from dolfinx_mlp.kernels.vectors import (
    Vector,
    inner,
    minus,
    plus,
    row_of,
    scaled,
    share_along,
    vector_at,
)
from dolfinx_mlp.mesh.boxes import unshared
from dolfinx_mlp.mesh.frames import complete_frames, orthonormalize
from dolfinx_mlp.mesh.hulls import (
    HullTree,
    Walk,
    build_hull_tree,
    limit_from,
    next_item,
    start_walk,
)
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import POINT_ROUNDING


class Simplices:
    """Straight faces of a `shape` with the `corners` `(n, V, d)`, cut into simplices."""

    def __init__(self, shape: Shape, corners: Array) -> None:
        cut = shape.simplices(np.arange(corners.shape[1])[None])
        simplices = corners.take(cut, axis=1).reshape(-1, cut.shape[1], corners.shape[2])
        frames = complete_frames(*unshared(simplices), range(cut.shape[1] - 1))[0]
        self._simplices = (np.ascontiguousarray(simplices), frames)
        self._tree = build_hull_tree(simplices, np.arange(cut.shape[1]))

    def nearest(self, x: Array, reach: Array) -> Array:
        """The candidates for `x` `(n, d)`, looking as far as `reach` `(n,)`."""
        dim = x.shape[1]
        best = no_candidates(x)
        work = (Walk.of(dim), Scratch.of(dim))
        _search(self._tree, self._simplices, x, reach, best, work, axes_of(dim))
        return best


class Scratch(NamedTuple):
    """The arrays that a search works in.

    Attributes:
        candidate: `(1, 1 + d)`, the one that is being looked at.
        corners: `(d + 1, d)`, those of a face.
        frame: `(d, d)`, directions along that face, each normal to the earlier ones.
        weights: `(d + 1,)`, of the corners after the first, in the candidate.
    """

    candidate: Array
    corners: Array
    frame: Array
    weights: Array

    @classmethod
    def of(cls, dim: int) -> "Scratch":
        return cls(
            candidate=np.empty((1, 1 + dim)),
            corners=np.empty((dim + 1, dim)),
            frame=np.empty((dim, dim)),
            weights=np.empty(dim + 1),
        )


def no_candidates(x: Array) -> Array:
    """A row for each of `x` `(n, d)`."""
    return np.tile([0.0] + [np.nan] * x.shape[1], (len(x), 1))


def distances_to(candidates: Array, x: Array) -> Array:
    """How far `(n,)` each of `x` is from its candidate; NaN if it has none."""
    return np.hypot.reduce(candidates[:, 1:] - x, axis=1, initial=0)


def nearest_of(x: Array, rows: Array, candidates: Array) -> Array:
    """The best, for each of `x` `(n, d)`, of the `candidates` that `rows` gives to it."""
    best = no_candidates(x)
    _keep_all(x, rows, candidates, best)
    return best


@compiled_kernel
def _keep_all(x: Array, rows: Array, candidates: Array, best: Array) -> None:
    for place, row in enumerate(rows):
        if candidates[place, 0]:
            keep_nearer(candidates, place, x, best, row, x.shape[1])


@inlined
def gain_over(new: Array, i: int, x: Array, old: Array, row: int, dim: int) -> tuple[float, float]:
    """Half of what `new[i]` takes off the squared distance, and what rounding may have made of it.

    The squares themselves would lose all that tells two candidates apart, from far away.
    """
    gain = 0.0
    noise = 0.0
    for j in range(dim):
        here = new[i, 1 + j]
        there = old[row, 1 + j]
        away = 0.5 * (x[row, j] - here) + 0.5 * (x[row, j] - there)
        gain += (here - there) * away
        noise += POINT_ROUNDING * max(abs(here), abs(there)) * (here != there) * abs(away)
    return gain, noise


@inlined
def keep_nearer(new: Array, i: int, x: Array, best: Array, row: int, dim: int) -> bool:
    """In doubt the larger face wins: a projection is nearer than the rim that it lies beside."""
    gain, noise = gain_over(new, i, x, best, row, dim)
    wins = best[row, 0] == 0 or gain > np.sign(best[row, 0] - new[i, 0]) * noise
    if wins:
        for j in range(1 + dim):
            best[row, j] = new[i, j]
    return wins


@compiled_kernel
def _search(
    tree: HullTree, simplices: tuple, x: Array, reach: Array, best: Array, work: tuple, axes: tuple
) -> None:
    corners, frames = simplices
    walk, scratch = work
    dim = len(axes)
    for row in range(len(x)):
        limit = start_walk(tree, x, row, reach[row], walk, dim)
        depth = 1
        while depth:
            item, depth = next_item(tree, walk, depth, limit, dim)
            if item < 0:
                break
            if dim == 3 and corners.shape[1] == 3:
                has_won = _improve_by_triangle(
                    corners, frames, item, x, row, best, scratch.candidate
                )
            else:
                has_won = _improve(corners, frames, item, x, row, best, scratch, dim)
            if has_won:
                limit = min(limit, limit_from(tree, best, row, walk, dim))


@inlined
def _improve(
    corners: Array,
    frames: Array,
    item: int,
    x: Array,
    row: int,
    best: Array,
    scratch: Scratch,
    dim: int,
) -> bool:
    """Keep a simplex's nearest point if it beats the `best` candidate, and say whether it did."""
    width = corners.shape[1]
    whole = (1 << width) - 1
    _take_corners(corners, item, whole, scratch.corners, dim)
    for i in range(width - 1):
        for j in range(dim):
            scratch.frame[i, j] = frames[item, i, j]
    is_on_face = _project_on_face(scratch, width, x, row, dim)
    if is_on_face:
        return keep_nearer(scratch.candidate, 0, x, best, row, dim)

    # No part of the simplex is nearer than the projection on all of it.
    gain, noise = gain_over(scratch.candidate, 0, x, best, row, dim)
    is_tie = best[row, 0] == width and gain <= noise
    if is_tie or gain < -noise:
        return False

    # The bits of a face are its corners. A vertex is found as the end of an edge.
    averted = _averted_corners(scratch.weights, width)
    has_won = False
    for face in range(whole - 1, 0, -1):
        is_vertex = face & (face - 1) == 0
        if is_vertex or (averted and face & averted == averted):
            continue
        size = _take_corners(corners, item, face, scratch.corners, dim)
        set_frame(scratch, size, dim)
        if _project_on_face(scratch, size, x, row, dim):
            has_won |= keep_nearer(scratch.candidate, 0, x, best, row, dim)
    return has_won


@inlined
def _improve_by_triangle(
    corners: Array, frames: Array, item: int, x: Array, row: int, best: Array, candidate: Array
) -> bool:
    """`_improve` for the facets of solids. It keeps all in registers, which is quicker."""
    point = row_of(x, row)
    a = vector_at(corners, item, 0)
    b = vector_at(corners, item, 1)
    c = vector_at(corners, item, 2)
    along = vector_at(frames, item, 0)
    across = vector_at(frames, item, 1)
    of_c = inner(across, minus(point, a)) / inner(across, minus(c, a))
    rest = plus(minus(point, a), -of_c, minus(c, a))
    of_b = inner(along, rest) / inner(along, minus(b, a))
    if (of_b >= 0) & (of_c >= 0) & (of_b + of_c <= 1):
        step = plus(scaled(of_b, minus(b, a)), of_c, minus(c, a))
        return _offer(plus(a, 1.0, step), 3, x, row, best, candidate)

    has_won = False
    if not of_c >= 0:
        has_won |= _offer_edge(a, b, x, row, best, candidate)
    if not of_b >= 0:
        has_won |= _offer_edge(a, c, x, row, best, candidate)
    if not of_b + of_c <= 1:
        has_won |= _offer_edge(b, c, x, row, best, candidate)
    return has_won


@inlined
def _offer_edge(
    start: Vector, end: Vector, x: Array, row: int, best: Array, candidate: Array
) -> bool:
    edge = minus(end, start)
    share = share_along(minus(row_of(x, row), start), edge)
    nearest = end if share > 1 else plus(start, max(share, 0.0), edge)
    size = 2 if 0 <= share <= 1 else 1
    return _offer(nearest, size, x, row, best, candidate)


@inlined
def _offer(point: Vector, size: int, x: Array, row: int, best: Array, candidate: Array) -> bool:
    candidate[0, 0] = size
    for j in range(3):
        candidate[0, 1 + j] = point[j]
    return keep_nearer(candidate, 0, x, best, row, 3)


@inlined
def _project_on_face(scratch: Scratch, size: int, x: Array, row: int, dim: int) -> bool:
    """As `project`. Beyond the end of an edge, the candidate is that end."""
    is_on_face = project(scratch, size, x, row, dim)
    if is_on_face or size != 2:
        return is_on_face
    end = int(scratch.weights[1] > 1)
    scratch.candidate[0, 0] = 1
    for j in range(dim):
        scratch.candidate[0, 1 + j] = scratch.corners[end, j]
    return True


@inlined
def _take_corners(corners: Array, item: int, face: int, taken: Array, dim: int) -> int:
    """Put the corners whose bits `face` has at the start of `taken`, and count them."""
    size = 0
    for i in range(corners.shape[1]):
        for j in range(dim):
            taken[np.uint64(size), j] = corners[np.uint64(item), i, j]
        size += (face >> i) & 1
    return size


@inlined
def _averted_corners(weights: Array, width: int) -> int:
    """The bits of the corners whose weights are not positive. A nearest face lacks one of them."""
    bits = 0
    total = 0.0
    for i in range(1, width):
        bits |= (not weights[i] > 0) << i
        total += weights[i]
    return bits | (not total < 1)


@inlined
def set_frame(scratch: Scratch, size: int, dim: int) -> None:
    """Give the `scratch` a frame for its first `size` corners."""
    for i in range(1, size):
        for j in range(dim):
            scratch.frame[i - 1, j] = scratch.corners[i, j] - scratch.corners[0, j]
        # Only the directions count, so a single edge may stay as it is.
        if size > 2:
            orthonormalize(scratch.frame, i - 1, dim)


@inlined
def project(scratch: Scratch, size: int, x: Array, row: int, dim: int) -> bool:
    """Make the candidate by projecting `x[row]` on `size` corners; say if it is on their face."""
    corners = scratch.corners
    frame = scratch.frame
    weights = scratch.weights

    # In the frame the edges form a triangular matrix, so the last weight comes first.
    total = 0.0
    is_on_face = True
    for i in range(size - 1, 0, -1):
        along = 0.0
        length = 0.0
        for j in range(dim):
            rest = x[row, j] - corners[0, j]
            for later in range(i + 1, size):
                rest -= weights[later] * (corners[later, j] - corners[0, j])
            along += frame[i - 1, j] * rest
            length += frame[i - 1, j] * (corners[i, j] - corners[0, j])
        weights[i] = along / length
        total += weights[i]
        is_on_face &= (weights[i] >= 0) & (total <= 1)

    scratch.candidate[0, 0] = size
    for j in range(dim):
        step = 0.0
        for i in range(1, size):
            step += weights[i] * (corners[i, j] - corners[0, j])
        scratch.candidate[0, 1 + j] = corners[0, j] + step
    return is_on_face
