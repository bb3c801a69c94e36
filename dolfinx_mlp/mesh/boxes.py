"""A balanced tree of axis-aligned boxes. A box is a row of `2·d` numbers: lower, then upper."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import runs
from dolfinx_mlp.kernels.jit import axes_of, inlined, kernel

LEAF_SIZE = 4
STACK_SIZE = 64
# Consecutive cells lie close together, so this many queries can often be dismissed at once.
RUN = 16


class BoxTree(NamedTuple):
    """Node 1 is the root, node `n` has children `2n` and `2n + 1`, and half the nodes are leaves.

    Attributes:
        nodes: `(nodes, 2d)`, the box around each node's items.
        boxes: `(items, 2d)`, in the order of the leaves.
        items: `(items,)`, their numbers in the caller's order.
    """

    nodes: Array
    boxes: Array
    items: Array


def cell_boxes(points: Array, cells: Array, padding: Array) -> Array:
    """The boxes `(cells, 2d)` around the cells, each grown by its `padding` `(cells,)`."""
    boxes = np.empty((len(cells), 2 * points.shape[1]))
    _cell_boxes(points, cells, padding, boxes, axes_of(points.shape[1]))
    return boxes


def boxes_around(corners: Array, padding: Array) -> Array:
    """As `cell_boxes`, for cells that are given by points `(cells, p, d)` of their own."""
    return cell_boxes(*unshared(corners), padding)


def unshared(corners: Array) -> tuple[Array, Array]:
    """`corners` `(cells, p, d)` as points, and cells `(cells, p)` that share none of them."""
    count, size, dim = corners.shape
    points = np.ascontiguousarray(corners).reshape(-1, dim)
    return points, np.arange(count * size, dtype=np.int32).reshape(count, size)


def point_boxes(points: Array) -> Array:
    """Points `(n, d)` as boxes `(n, 2d)`."""
    return np.hstack([points, points])


@kernel
def _cell_boxes(points: Array, cells: Array, padding: Array, boxes: Array, axes: tuple) -> None:
    dim = len(axes)
    for cell in range(len(cells)):
        for j in range(dim):
            low = points[cells[cell, 0], j]
            high = low
            for i in range(1, cells.shape[1]):
                x = points[np.uint32(cells[cell, i]), j]
                low = min(low, x)
                high = max(high, x)
            boxes[cell, j] = low - padding[cell]
            boxes[cell, dim + j] = high + padding[cell]


def build_tree(boxes: Array) -> BoxTree:
    """Split `boxes` `(n, 2d)` at the median of their widest axis, level by level."""
    dim = boxes.shape[1] // 2
    leaves = 1 << (len(boxes) // LEAF_SIZE).bit_length()
    items = np.arange(len(boxes), dtype=np.int32)
    _split(np.ascontiguousarray((boxes[:, :dim] + boxes[:, dim:]).T), items, leaves)
    nodes = np.empty((2 * leaves, 2 * dim))
    nodes[:, :dim] = np.inf
    nodes[:, dim:] = -np.inf
    tree = BoxTree(nodes, boxes.take(items, axis=0), items)
    _enclose(tree.nodes, tree.boxes)
    return tree


@inlined
def leaf_items(node: int, leaves: int, item_count: int) -> range:
    """The places of the items in a leaf."""
    return range((node - leaves) * item_count // leaves, (node - leaves + 1) * item_count // leaves)


@kernel
def _split(centres: Array, items: Array, leaves: int) -> None:
    count = len(items)
    parts = 1
    while parts < leaves:
        for part in range(parts):
            start = part * count // parts
            stop = (part + 1) * count // parts
            axis = 0
            widest = -1.0
            for j in range(len(centres)):
                low = np.inf
                high = -np.inf
                for place in range(start, stop):
                    low = min(low, centres[j, place])
                    high = max(high, centres[j, place])
                if high - low > widest:
                    axis = j
                    widest = high - low
            _select(centres, items, axis, start, stop - 1, (2 * part + 1) * count // (2 * parts))
        parts *= 2


@inlined
def _select(centres: Array, items: Array, axis: int, low: int, high: int, middle: int) -> None:
    """Hoare's selection: nothing before `middle` is above anything from it on."""
    seed = 1
    while low < high:
        # A fixed pivot is quadratic on some grids, so Lehmer's random generator picks it.
        seed = (seed * 48271) % 2147483647
        pivot = centres[axis, low + seed % (high - low + 1)]
        left = low
        right = high
        while left <= right:
            while centres[axis, left] < pivot:
                left += 1
            while centres[axis, right] > pivot:
                right -= 1
            if left <= right:
                for j in range(len(centres)):
                    centres[j, left], centres[j, right] = centres[j, right], centres[j, left]
                items[left], items[right] = items[right], items[left]
                left = left + 1
                right = right - 1
        if right < middle:
            low = left
        if middle < left:
            high = right


@kernel
def _enclose(nodes: Array, boxes: Array) -> None:
    dim = nodes.shape[1] // 2
    leaves = len(nodes) // 2
    for node in range(len(nodes) - 1, 0, -1):
        for j in range(dim):
            low = nodes[node, j]
            high = nodes[node, dim + j]
            if node >= leaves:
                for place in leaf_items(node, leaves, len(boxes)):
                    low = min(low, boxes[place, j])
                    high = max(high, boxes[place, dim + j])
            else:
                for child in range(2 * node, 2 * node + 2):
                    low = min(low, nodes[child, j])
                    high = max(high, nodes[child, dim + j])
            nodes[node, j] = low
            nodes[node, dim + j] = high


def overlaps(tree: BoxTree, queries: Array) -> tuple[Array, Array]:
    """All pairs of a box in `queries` `(n, 2d)` and an item that it meets, ordered by query."""
    axes = axes_of(queries.shape[1] // 2)
    done = 0
    room = max(2**16, len(tree.items))
    found = [np.empty((2, 0), np.int32)]
    while done < len(queries):
        pairs = np.empty((2, room), np.int32)
        done, count = _overlaps(*tree, queries, done, pairs, axes)
        found.append(pairs[:, :count])
    query, item = np.concatenate(found, axis=1)
    return query, item


@inlined
def _meet(boxes: Array, box: int, queries: Array, query: int, dim: int) -> bool:
    meet = True
    for j in range(dim):
        meet &= boxes[box, j] <= queries[query, dim + j]
        meet &= queries[query, j] <= boxes[box, dim + j]
    return meet


@inlined
def _any_near(nodes: Array, queries: Array, around: Array, stack: Array, dim: int) -> int:
    """One if the box around all `queries` meets a leaf, or else zero."""
    for j in range(dim):
        low = np.inf
        high = -np.inf
        for query in range(len(queries)):
            low = queries[query, j] if queries[query, j] < low else low
            high = queries[query, dim + j] if queries[query, dim + j] > high else high
        around[0, j] = low
        around[0, dim + j] = high
    stack[0] = 1
    depth = 1
    while depth:
        depth -= 1
        node = stack[depth]
        if node >= len(nodes) // 2:
            return 1
        for child in range(2 * node, 2 * node + 2):
            stack[depth] = child
            depth += _meet(nodes, child, around, 0, dim)
    return 0


@kernel
def _overlaps(
    nodes: Array, boxes: Array, items: Array, queries: Array, start: int, pairs: Array, axes: tuple
) -> tuple[int, int]:
    """Fill `pairs` from query `start` on; return the first query left out, and the count."""
    dim = len(axes)
    leaves = len(nodes) // 2
    count = 0
    stack = np.empty(STACK_SIZE, np.int64)
    around = np.empty((1, 2 * dim))
    near = 1
    for query in range(start, len(queries)):
        if (query - start) % RUN == 0:
            near = _any_near(nodes, queries[query : query + RUN], around, stack, dim)
        stack[0] = 1
        depth = near
        before = count
        while depth:
            depth -= 1
            node = stack[depth]
            if node < leaves:
                for child in range(2 * node, 2 * node + 2):
                    stack[depth] = child
                    depth += _meet(nodes, child, queries, query, dim)
                continue
            for place in leaf_items(node, leaves, len(items)):
                if count == pairs.shape[1]:
                    return query, before
                pairs[0, count] = query
                pairs[1, count] = items[place]
                count += _meet(boxes, place, queries, query, dim)
    return len(queries), count


def items_where(tree: BoxTree, may_meet: Callable[[Array], Array]) -> Array:
    """The items, ascending, whose boxes pass a test that all boxes around them pass too."""
    leaves = len(tree.nodes) // 2
    nodes = np.ones(1, np.int64)
    # A node without items has a box from infinity to minus infinity.
    with np.errstate(invalid="ignore"):
        while len(nodes) and nodes[0] < leaves:
            children = (2 * nodes[:, None] + np.arange(2)).ravel()
            nodes = children[may_meet(tree.nodes[children])]
    starts, ends = (nodes + np.arange(2)[:, None] - leaves) * len(tree.items) // leaves
    places = runs(starts, ends - starts)
    return np.sort(tree.items[places[may_meet(tree.boxes[places])]])
