"""The point of a mesh that is nearest to a given one."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.jit import inlined, kernel, subroutine
from dolfinx_mlp.mesh.boxes import STACK_SIZE, BoxTree, leaf_items
from dolfinx_mlp.mesh.facets import orthonormalize


def nearest_points(tree: BoxTree, points: Array, cells: Array, x: Array) -> Array:
    """For each of `x` `(n, d)`, the squared distance to the mesh and the nearest point on it.

    Returns:
        `(n, 1 + d)`, infinite where there is none.
    """
    best = np.full((len(x), x.shape[1] + 1), np.inf)
    _search(*tree, points, cells, x, best)
    return best


@inlined
def _gap(boxes: Array, box: int, x: Array, row: int) -> float:
    dim, square = x.shape[1], 0.0
    for j in range(dim):
        square += max(boxes[box, j] - x[row, j], x[row, j] - boxes[box, dim + j], 0.0) ** 2
    return square


@kernel
def _search(
    nodes: Array, boxes: Array, items: Array, points: Array, cells: Array, x: Array, best: Array
) -> None:
    dim, leaves = x.shape[1], len(nodes) // 2
    stack = np.empty(STACK_SIZE, np.int64)
    corners, frame, weights = np.empty((dim + 1, dim)), np.empty((dim, dim)), np.empty(dim + 1)
    for row in range(len(x)):
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if not _gap(nodes, node, x, row) < best[row, 0]:
                continue
            if node < leaves:
                nearer = _gap(nodes, 2 * node + 1, x, row) < _gap(nodes, 2 * node, x, row)
                stack[depth], stack[depth + 1] = 2 * node + 1 - nearer, 2 * node + nearer
                depth += 2
                continue
            for place in leaf_items(node, leaves, len(items)):
                if not _gap(boxes, place, x, row) < best[row, 0]:
                    continue
                for face in range(1, 2 ** (dim + 1)):
                    size = 0
                    for i in range(dim + 1):
                        for j in range(dim):
                            corners[size, j] = points[cells[items[place], i], j]
                        size += (face >> i) & 1
                    _try_face(corners, size, x[row], frame, weights, best[row])


@subroutine
def _try_face(
    corners: Array, size: int, x: Array, frame: Array, weights: Array, best: Array
) -> None:
    """Keep the projection of `x` on the face `corners[:size]`, if it is on it and is nearer."""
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
            return
    square = 0.0
    for j in range(dim):
        step = 0.0
        for i in range(1, size):
            step += weights[i] * (corners[i, j] - corners[0, j])
        frame[0, j] = corners[0, j] + step
        square += (frame[0, j] - x[j]) ** 2
    if square < best[0]:
        best[0] = square
        for j in range(dim):
            best[1 + j] = frame[0, j]
