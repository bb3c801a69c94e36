"""The point of a mesh that is nearest to a given one.

A candidate is a row of `1 + d` numbers: the vertices of the face that it lies in, or zero for no
candidate, and then its coordinates.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import axes_of, compiled_kernel, inlined
from dolfinx_mlp.mesh.boxes import STACK_SIZE, BoxTree, build_tree, cell_boxes, leaf_items, unshared
from dolfinx_mlp.mesh.frames import orthonormalize
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import POINT_ROUNDING


class Simplices(NamedTuple):
    """The simplices `vertices` `(s, w)` among `points`, in a `tree`.

    Attributes:
        sags: `(s,)`, how far the curved patch that each stands for may be from it; or empty.
    """

    tree: BoxTree
    points: Array
    vertices: Array
    sags: Array

    @classmethod
    def cut_from(cls, shape: Shape, corners: Array) -> "Simplices":
        """Those of the faces with these `corners` `(n, V, d)`, face by face."""
        points, faces = unshared(corners)
        cut = shape.simplices(faces[:1])
        vertices = faces.take(cut, axis=1).reshape(-1, cut.shape[1])
        tree = build_tree(cell_boxes(points, vertices, np.zeros(len(vertices))))
        return cls(tree, points, vertices, np.empty(0))

    def nearest(self, x: Array, reach: Array) -> Array:
        """The candidates for `x` `(n, d)`, looking as far as `reach` `(n,)`."""
        return nearest_points(self, x, reach)[0]


class Scratch(NamedTuple):
    """The arrays that a search works in.

    Attributes:
        candidate: `(1, 1 + d)`, the one that is being looked at.
        corners: `(d + 1, d)`, those of a face.
        frame: `(d, d)`, unit vectors along that face.
        weights: `(d + 1,)`, of the corners after the first, in the candidate.
    """

    stack: Array
    candidate: Array
    corners: Array
    frame: Array
    weights: Array

    @classmethod
    def of(cls, dim: int) -> "Scratch":
        return cls(
            stack=np.empty(STACK_SIZE, np.int64),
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


def nearest_points(simplices: Simplices, x: Array, reach: Array) -> tuple[Array, Array]:
    """The best candidate for each of `x` `(n, d)` within `reach` `(n,)`, and its simplex or -1."""
    dim = x.shape[1]
    best = no_candidates(x)
    found = np.full((len(x), 1), -1, np.int32)
    _search(simplices, x, reach, best, found, False, Scratch.of(dim), axes_of(dim))
    return best, found[:, 0]


def rival_patches(simplices: Simplices, x: Array, reach: Array, best: Array) -> tuple[Array, Array]:
    """The pairs of a row of `x` and a patch that may be nearer to it than its `best` candidate."""
    dim = x.shape[1]
    found = np.zeros((len(x), 4), np.int32)
    # A row that is full may have lost some rivals, so the search is repeated with longer rows.
    while (found[:, -1] >= 0).any():
        found = np.full((len(x), 4 * found.shape[1]), -1, np.int32)
        _search(simplices, x, reach, best, found, True, Scratch.of(dim), axes_of(dim))
    return np.nonzero(found >= 0)[0], found[found >= 0]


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


@inlined
def _clamp(boxes: Array, box: int, x: Array, row: int, candidate: Array, dim: int) -> float:
    """Set the `candidate` to the box's nearest point, and return its squared distance.

    An empty box gives NaN.
    """
    square = 0.0
    for j in range(dim):
        nearest = min(max(x[row, j], boxes[box, j]), boxes[box, dim + j])
        candidate[0, 1 + j] = nearest
        square += (nearest - x[row, j]) ** 2
    return square if boxes[box, 0] < np.inf else np.nan


@inlined
def _may_hold_nearer(
    boxes: Array, box: int, x: Array, row: int, reach: Array, best: Array, corner: Array, dim: int
) -> bool:
    """Whether some point of a box is in `reach`, and nearer than the `best` candidate."""
    is_in_reach = _clamp(boxes, box, x, row, corner, dim) <= reach[row] ** 2
    is_further = gain_over(corner, 0, x, best, row, dim)[0] <= 0
    return is_in_reach & (not is_further)


@compiled_kernel
def _search(
    simplices: Simplices,
    x: Array,
    reach: Array,
    best: Array,
    found: Array,
    lists_rivals: bool,
    scratch: Scratch,
    axes: tuple,
) -> None:
    """Improve `best`, and name its simplex in `found`. Or leave it, and list its rivals there."""
    nodes, boxes, items = simplices.tree
    stack = scratch.stack
    corner = scratch.candidate
    dim = len(axes)
    leaves = len(nodes) // 2
    for row in range(len(x)):
        rival_count = 0
        stack[0] = 1
        depth = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if not _may_hold_nearer(nodes, node, x, row, reach, best, corner, dim):
                continue
            if node < leaves:
                # The nearer child comes off the stack first.
                left = _clamp(nodes, 2 * node, x, row, corner, dim)
                is_right_nearer = _clamp(nodes, 2 * node + 1, x, row, corner, dim) < left
                stack[depth] = 2 * node + 1 - is_right_nearer
                stack[depth + 1] = 2 * node + is_right_nearer
                depth += 2
                continue
            for place in leaf_items(node, leaves, len(items)):
                if not _may_hold_nearer(boxes, place, x, row, reach, best, corner, dim):
                    continue
                item = items[place]
                if not lists_rivals:
                    if _improve(simplices, item, x, row, best, scratch, dim):
                        found[row, 0] = item
                elif _is_rival(simplices, item, x, row, best, scratch, dim):
                    found[row, min(rival_count, found.shape[1] - 1)] = item
                    rival_count += 1


@inlined
def _improve(
    simplices: Simplices, item: int, x: Array, row: int, best: Array, scratch: Scratch, dim: int
) -> bool:
    """Keep a simplex's nearest point if it beats the `best` candidate, and say whether it did."""
    width = simplices.vertices.shape[1]
    has_won = False
    averted = 0
    # The bits of a face are its corners. The whole simplex comes first.
    for face in range((1 << width) - 1, 0, -1):
        if averted and face & averted == averted:
            continue
        size = _take_corners(simplices, item, face, scratch.corners, dim)
        is_on_face = _project(scratch, size, x, row, dim)
        gain, noise = gain_over(scratch.candidate, 0, x, best, row, dim)
        may_win = not gain < -noise
        if is_on_face and may_win:
            has_won |= keep_nearer(scratch.candidate, 0, x, best, row, dim)
        if size == width:
            # No part of the simplex is nearer than the projection on all of it.
            is_tie = best[row, 0] == width and gain <= noise
            if is_on_face or is_tie or not may_win:
                break
            averted = _averted_corners(scratch.weights, width)
    return has_won


@inlined
def _is_rival(
    simplices: Simplices, item: int, x: Array, row: int, best: Array, scratch: Scratch, dim: int
) -> bool:
    """Whether the curved patch that a simplex stands for may be nearer than the `best`."""
    width = simplices.vertices.shape[1]
    sag = simplices.sags[item]
    allowance = sag * sag
    for j in range(dim):
        allowance += sag * abs(x[row, j] - best[row, 1 + j])
    for face in range((1 << width) - 1, 0, -1):
        size = _take_corners(simplices, item, face, scratch.corners, dim)
        is_on_face = _project(scratch, size, x, row, dim)
        gain, noise = gain_over(scratch.candidate, 0, x, best, row, dim)
        may_win = not gain < -noise - allowance
        if is_on_face and may_win:
            return True
        if size == width and not may_win:
            break
    return False


@inlined
def _take_corners(simplices: Simplices, item: int, face: int, corners: Array, dim: int) -> int:
    """Put the corners whose bits `face` has at the start of `corners`, and count them."""
    size = 0
    for i in range(simplices.vertices.shape[1]):
        for j in range(dim):
            corners[size, j] = simplices.points[simplices.vertices[item, i], j]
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
def _project(scratch: Scratch, size: int, x: Array, row: int, dim: int) -> bool:
    """Make the candidate by projecting `x[row]` on `size` corners; say if it is on their face."""
    corners = scratch.corners
    frame = scratch.frame
    weights = scratch.weights
    for i in range(1, size):
        for j in range(dim):
            frame[i - 1, j] = corners[i, j] - corners[0, j]
        orthonormalize(frame, i - 1, dim)

    # In that frame the edges form a triangular matrix, so the last weight comes first.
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
