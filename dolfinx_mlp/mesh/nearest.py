"""The point of a mesh that is nearest to a given one.

A candidate is a row of `1 + d` numbers: the vertices of the face that it lies in, or zero for no
candidate, and then its coordinates.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import axes_of, compiled_kernel, inlined
from dolfinx_mlp.mesh.boxes import STACK_SIZE, BoxTree, build_tree, cell_boxes, leaf_items
from dolfinx_mlp.mesh.facets import orthonormalize
from dolfinx_mlp.tolerances import POINT_ROUNDING, TURN_ROUNDING


class Simplices(NamedTuple):
    """The simplices `vertices` `(s, w)` among `points`, in a `tree`.

    Attributes:
        sags: `(s,)`, how far the curved patch that each stands for may be from it; or empty.
        frame: `(1 + d, d)`. A point has the coordinates `frame[1:] @ (x - frame[0])` in the tree.
        radius: How far the points reach from that origin; zero if the frame changes nothing.
    """

    tree: BoxTree
    points: Array
    vertices: Array
    sags: Array
    frame: Array
    radius: float

    @classmethod
    def upright(cls, tree: BoxTree, points: Array, vertices: Array, sags: Array) -> "Simplices":
        """With a tree in the points' own coordinates."""
        return cls(tree, points, vertices, sags, np.eye(1 + points.shape[1])[:, 1:].copy(), 0.0)

    @classmethod
    def in_frame(cls, points: Array, vertices: Array, frame: Array) -> "Simplices":
        """Straight ones. Around a thin body that lies askew, only turned boxes are tight."""
        none, exact = np.empty(0), np.zeros(len(vertices))
        if not len(vertices) or np.array_equal(frame[1:], np.eye(points.shape[1])):
            tree = build_tree(cell_boxes(points, vertices, exact))
            return cls.upright(tree, points, vertices, none)
        turned = (points - frame[0]) @ frame[1:].T
        tree = build_tree(cell_boxes(turned, vertices, exact))
        return cls(tree, points, vertices, none, frame, float(np.abs(turned).sum(axis=1).max()))


def no_candidates(x: Array) -> Array:
    """A row for each of `x` `(n, d)`."""
    return np.tile([0.0] + [np.nan] * x.shape[1], (len(x), 1))


def nearest_points(simplices: Simplices, x: Array, reach: Array) -> tuple[Array, Array]:
    """The best candidate for each of `x` `(n, d)` within `reach` `(n,)`, and its simplex or -1."""
    best, found = no_candidates(x), np.full((len(x), 1), -1, np.int32)
    _search(simplices, x, reach, best, found, False, axes_of(x.shape[1]))
    return best, found[:, 0]


def rival_patches(simplices: Simplices, x: Array, best: Array) -> tuple[Array, Array]:
    """The pairs of a row of `x` and a patch that may be nearer to it than its `best` candidate."""
    found = np.zeros((len(x), 4), np.int32)
    while (found[:, -1] >= 0).any():
        found = np.full((len(x), 4 * found.shape[1]), -1, np.int32)
        _search(simplices, x, np.full(len(x), np.inf), best, found, True, axes_of(x.shape[1]))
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
            _keep_nearer(candidates, place, x, best, row, x.shape[1])


@inlined
def _gain(new: Array, i: int, x: Array, old: Array, row: int, dim: int) -> tuple[float, float]:
    """Half of what `new[i]` takes off the squared distance, and what rounding may have made of it.

    The squares themselves would lose all that tells two candidates apart, from far away.
    """
    gain, noise = 0.0, 0.0
    for j in range(dim):
        here, there = new[i, 1 + j], old[row, 1 + j]
        away = 0.5 * (x[row, j] - here) + 0.5 * (x[row, j] - there)
        gain += (here - there) * away
        noise += POINT_ROUNDING * max(abs(here), abs(there)) * (here != there) * abs(away)
    return gain, noise


@inlined
def _keep_nearer(new: Array, i: int, x: Array, best: Array, row: int, dim: int) -> bool:
    """In doubt the larger face wins: a projection is nearer than the rim that it lies beside."""
    gain, noise = _gain(new, i, x, best, row, dim)
    wins = best[row, 0] == 0 or gain > np.sign(best[row, 0] - new[i, 0]) * noise
    for j in range(1 + dim if wins else 0):
        best[row, j] = new[i, j]
    return wins


@inlined
def _clamp(boxes: Array, box: int, x: Array, corner: Array, dim: int) -> float:
    """Set the candidate `corner[0]` to the box's nearest point; return its squared distance."""
    square = 0.0
    for j in range(dim):
        corner[0, 1 + j] = min(max(x[0, j], boxes[box, j]), boxes[box, dim + j])
        square += (corner[0, 1 + j] - x[0, j]) ** 2
    return square if boxes[box, 0] < np.inf else np.nan


@inlined
def _turn(frame: Array, rows: Array, row: int, first: int, out: Array, dim: int) -> float:
    """Set `out[0]` to a row in `frame`, from column `first` on; return a bound on its length."""
    length = 0.0
    for j in range(dim):
        out[0, first + j] = 0
        for k in range(dim):
            out[0, first + j] += frame[1 + j, k] * (rows[row, first + k] - frame[0, k])
        length += abs(rows[row, first + j] - frame[0, j])
    return length


@compiled_kernel
def _search(
    simplices: Simplices,
    x: Array,
    reach: Array,
    best: Array,
    found: Array,
    listing: bool,
    axes: tuple,
) -> None:
    """Improve `best`, and name its simplex in `found`; or if `listing`, name all its rivals."""
    (nodes, boxes, items), points, vertices, sags, turn, radius = simplices
    dim, leaves, width = len(axes), len(nodes) // 2, vertices.shape[1]
    stack, one = np.empty(STACK_SIZE, np.int64), np.empty((1, 1 + dim))
    corners, frame, weights = np.empty((dim + 1, dim)), np.empty((dim, dim)), np.empty(dim + 1)
    query, rival = np.empty((1, dim)), np.empty((1, 1 + dim))
    for row in range(len(x)):
        stack[0], depth, count = 1, 1, 0
        blur = (
            TURN_ROUNDING * dim * (radius + _turn(turn, x, row, 0, query, dim)) if radius else 0.0
        )
        for j in range(0 if 0 < blur < np.inf else dim):  # no turn, or one that has overflowed
            query[0, j] = x[row, j]
        _turn(turn, best, row, 1, rival, dim)
        while depth:
            depth -= 1
            node = stack[depth]  # or, if negative, the place of an item
            square = _clamp(nodes if node > 0 else boxes, max(node, -node - 1), query, one, dim)
            if not square <= (reach[row] + blur) ** 2:
                continue
            if blur < np.inf and _gain(one, 0, query, rival, 0, dim)[0] <= -blur * radius:
                continue
            if node >= leaves:
                for place in leaf_items(node, leaves, len(items)):
                    stack[depth], depth = -place - 1, depth + 1
            elif node > 0:
                left = _clamp(nodes, 2 * node, query, one, dim)
                nearer = _clamp(nodes, 2 * node + 1, query, one, dim) < left
                stack[depth], stack[depth + 1] = 2 * node + 1 - nearer, 2 * node + nearer
                depth += 2
            item, face = items[max(-node - 1, 0)], (1 << width) - 1 if node < 0 else 0
            averted = 0
            while face:
                size = 0
                for i in range(width):
                    for j in range(dim):
                        corners[size, j] = points[vertices[item, i], j]
                    size += (face >> i) & 1
                on_face = _project(corners, size, x, row, frame, weights, one, dim)
                gain, noise = _gain(one, 0, x, best, row, dim)
                sag = sags[item] if listing else 0.0
                for j in range(dim if listing else 0):
                    noise += sags[item] * abs(x[row, j] - best[row, 1 + j])
                may_win = not gain < -noise - sag * sag
                if on_face and may_win and listing:
                    found[row, min(count, found.shape[1] - 1)], count = item, count + 1
                    break
                if on_face and may_win and _keep_nearer(one, 0, x, best, row, dim):
                    found[row, 0] = item
                    _turn(turn, best, row, 1, rival, dim)
                if size == width:
                    # No part of the simplex is nearer than the projection on all of it. And the
                    # nearest lies on a facet that has that projection on its other side.
                    is_tie = not listing and best[row, 0] == width and gain <= noise
                    if on_face or is_tie or not may_win:
                        break
                    averted = 0 if listing else _averted_corners(weights, width)
                face -= 1
                while face and averted and face & averted == averted:
                    face -= 1


@inlined
def _averted_corners(weights: Array, width: int) -> int:
    """The bits of the corners whose weights are not positive. A nearest face lacks one of them."""
    bits, total = 0, 0.0
    for i in range(1, width):
        bits, total = bits | (not weights[i] > 0) << i, total + weights[i]
    return bits | (not total < 1)


@inlined
def _project(
    corners: Array,
    size: int,
    x: Array,
    row: int,
    frame: Array,
    weights: Array,
    out: Array,
    dim: int,
) -> bool:
    """Set `out[0]` to the projection of `x[row]` on `corners[:size]`; say if it is on that face."""
    for i in range(1, size):
        for j in range(dim):
            frame[i - 1, j] = corners[i, j] - corners[0, j]
        orthonormalize(frame, i - 1, dim)
    total, on_face = 0.0, True
    for i in range(size - 1, 0, -1):
        left, length = 0.0, 0.0
        for j in range(dim):
            rest = x[row, j] - corners[0, j]
            for later in range(i + 1, size):
                rest -= weights[later] * (corners[later, j] - corners[0, j])
            left += frame[i - 1, j] * rest
            length += frame[i - 1, j] * (corners[i, j] - corners[0, j])
        weights[i] = left / length
        total += weights[i]
        on_face &= (weights[i] >= 0) & (total <= 1)
    out[0, 0] = size
    for j in range(dim):
        step = 0.0
        for i in range(1, size):
            step += weights[i] * (corners[i, j] - corners[0, j])
        out[0, 1 + j] = corners[0, j] + step
    return on_face
