"""The point of a mesh that is nearest to a given one.

A candidate is a row of `1 + d` numbers: the vertices of the face that it lies in, or zero for no
candidate, and then its coordinates.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import inlined, kernel, subroutine
from dolfinx_mlp.mesh.boxes import STACK_SIZE, BoxTree, leaf_items
from dolfinx_mlp.mesh.facets import orthonormalize
from dolfinx_mlp.tolerances import POINT_ROUNDING


def nearest_points(tree: BoxTree, points: Array, cells: Array, x: Array, reach: Array) -> Array:
    """The best candidate for each of `x` `(n, d)`, if a simplex in `cells` is within `reach`."""
    best = np.tile([0.0] + [np.nan] * x.shape[1], (len(x), 1))
    _search(tree, points, cells, x, reach, best)
    return best


def nearest_of(x: Array, rows: Array, candidates: Array) -> Array:
    """The best, for each of `x` `(n, d)`, of the `candidates` that `rows` gives to it."""
    best = np.tile([0.0] + [np.nan] * x.shape[1], (len(x), 1))
    _keep_all(x, rows, candidates, best)
    return best


@kernel
def _keep_all(x: Array, rows: Array, candidates: Array, best: Array) -> None:
    for place, row in enumerate(rows):
        if candidates[place, 0]:
            _keep_nearer(candidates[place], x[row], best[row])


@inlined
def _gain(new: Array, x: Array, old: Array) -> tuple[float, float]:
    """Half of what `new` takes off the squared distance, and what rounding may have made of it.

    The squares themselves would lose all that tells two candidates apart, from far away.
    """
    gain, noise = 0.0, 0.0
    for j in range(len(x)):
        away = 0.5 * (x[j] - new[1 + j]) + 0.5 * (x[j] - old[1 + j])
        gain += (new[1 + j] - old[1 + j]) * away
        size = max(abs(new[1 + j]), abs(old[1 + j])) * (new[1 + j] != old[1 + j])
        noise += POINT_ROUNDING * size * abs(away)
    return gain, noise


@inlined
def _keep_nearer(new: Array, x: Array, best: Array) -> None:
    """In doubt the larger face wins: a projection is nearer than the rim that it lies beside."""
    gain, noise = _gain(new, x, best)
    if not best[0] or gain > np.sign(best[0] - new[0]) * noise:
        for j in range(len(best)):
            best[j] = new[j]


@inlined
def _clamp(boxes: Array, box: int, x: Array, corner: Array) -> float:
    """Set the candidate `corner` to the box's nearest point, and return its squared distance."""
    square = 0.0
    for j in range(len(x)):
        corner[1 + j] = min(max(x[j], boxes[box, j]), boxes[box, len(x) + j])
        square += (corner[1 + j] - x[j]) ** 2
    return square


@inlined
def _may_gain(boxes: Array, box: int, x: Array, reach: float, best: Array, corner: Array) -> bool:
    within = _clamp(boxes, box, x, corner) <= reach * reach and boxes[box, 0] < np.inf
    return within and (not best[0] or _gain(corner, x, best)[0] > 0)


@kernel
def _search(
    tree: BoxTree, points: Array, cells: Array, queries: Array, reach: Array, found: Array
) -> None:
    dim, leaves = queries.shape[1], len(tree.nodes) // 2
    stack, one, other = np.empty(STACK_SIZE, np.int64), np.empty(1 + dim), np.empty(1 + dim)
    corners, frame, weights = np.empty((dim + 1, dim)), np.empty((dim, dim)), np.empty(dim + 1)
    for row in range(len(queries)):
        x, best, stack[0], depth = queries[row], found[row], 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if not _may_gain(tree.nodes, node, x, reach[row], best, one):
                continue
            if node < leaves:
                _clamp(tree.nodes, 2 * node, x, one)
                _clamp(tree.nodes, 2 * node + 1, x, other)
                nearer = _gain(other, x, one)[0] > 0
                stack[depth], stack[depth + 1] = 2 * node + 1 - nearer, 2 * node + nearer
                depth += 2
                continue
            for place in leaf_items(node, leaves, len(tree.items)):
                if not _may_gain(tree.boxes, place, x, reach[row], best, one):
                    continue
                for face in range(1, 1 << cells.shape[1]):
                    size = 0
                    for i in range(cells.shape[1]):
                        for j in range(dim):
                            corners[size, j] = points[cells[tree.items[place], i], j]
                        size += (face >> i) & 1
                    if _project(corners, size, x, frame, weights, one):
                        _keep_nearer(one, x, best)


@subroutine
def _project(
    corners: Array, size: int, x: Array, frame: Array, weights: Array, candidate: Array
) -> bool:
    """Set `candidate` to the projection of `x` on the face `corners[:size]`, if it is on it."""
    dim = len(x)
    for i in range(1, size):
        for j in range(dim):
            frame[i - 1, j] = corners[i, j] - corners[0, j]
        orthonormalize(frame, i - 1, dim)
    total = 0.0
    for i in range(size - 1, 0, -1):
        left, length = 0.0, 0.0
        for j in range(dim):
            rest = x[j] - corners[0, j]
            for later in range(i + 1, size):
                rest -= weights[later] * (corners[later, j] - corners[0, j])
            left += frame[i - 1, j] * rest
            length += frame[i - 1, j] * (corners[i, j] - corners[0, j])
        weights[i] = left / length
        total += weights[i]
        if not (weights[i] >= 0 and total <= 1):
            return False
    candidate[0] = size
    for j in range(dim):
        step = 0.0
        for i in range(1, size):
            step += weights[i] * (corners[i, j] - corners[0, j])
        candidate[1 + j] = corners[0, j] + step
    return True
