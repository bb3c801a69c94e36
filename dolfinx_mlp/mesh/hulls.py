"""A tree of turned boxes, which tells what may be within a distance of a point.

A box along the axes is as thick as a slanted piece of surface is wide, so from afar many of them
are equally near. A turned one is as thin as the piece is flat. Each node has LANES children, whose
boxes are measured side by side.

Distances are compared by their rank: the square, less that of the distance to the tree's centre,
over the scale of the point. Unlike the square, it neither overflows nor loses its digits far away.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import axes_of, compiled_kernel, inlined
from dolfinx_mlp.kernels.lanes import LANES, clipped, load, spread, store
from dolfinx_mlp.mesh.boxes import LEAF_SIZE, boxes_around, build_tree, unshared
from dolfinx_mlp.mesh.frames import complete_frames
from dolfinx_mlp.tolerances import RANK_ROUNDING

# A tree of 2^32 items has 11 levels, and each leaves fewer than LANES entries waiting.
STACK_SIZE = 12 * LANES
# In choosing between two boxes, no side counts as shorter than this share of the longest.
THINNEST_SIDE = 0.01


class HullTree(NamedTuple):
    """Node 0 is the root.

    Attributes:
        boxes: `(nodes, d, d + 2, LANES)`. For each side of each child's box, its direction and then
            its two ends, from the `centre`. A child that is lacking has NaN.
        children: `(nodes, LANES)`, another node, or `~item`.
        radius: No coordinate is further from the `centre` `(d,)`.
        rounding: How far a rank may be off.
    """

    boxes: Array
    children: Array
    centre: Array
    radius: float
    rounding: float


class Walk(NamedTuple):
    """The state of one point's way through the tree.

    Attributes:
        point: `(d + 1,)`, the point less the centre, over its scale; and then that scale.
        waiting, ranks: The stack of nodes and items, and the ranks of their boxes.
        lanes: `(LANES,)`, the ranks of one node's children.
    """

    point: Array
    waiting: Array
    ranks: Array
    lanes: Array

    @classmethod
    def of(cls, dim: int) -> "Walk":
        waiting = np.empty(STACK_SIZE, np.int64)
        return cls(np.empty(dim + 1), waiting, np.empty(STACK_SIZE), np.empty(LANES))


def build_hull_tree(hulls: Array, spanning: Array) -> HullTree:
    """The tree of items that lie in the hulls of their points `hulls` `(n, p, d)`.

    Args:
        spanning: `(w,)`, the points that span an item's line or plane.
    """
    count, size, dim = hulls.shape
    centre = (hulls.min(axis=(0, 1)) + hulls.max(axis=(0, 1))) / 2
    halved = build_tree(boxes_around(hulls, np.zeros(count)))
    points, items = unshared(hulls[halved.items] - centre)
    radius = float(np.abs(points).max()) or 1.0

    # From the items upward, each level's members are runs of the items in that order.
    starts = np.arange(count + 1)
    frames = complete_frames(points, items[:, spanning], range(dim))[0]
    members = ~halved.items.astype(np.int64)
    node_counts = [max(len(halved.nodes) // 2 * LEAF_SIZE // LANES, 1)]
    while node_counts[-1] > 1:
        node_counts.append(max(node_counts[-1] // LANES, 1))
    boxes = np.full((sum(node_counts), dim, dim + 2, LANES), np.nan)
    children = np.zeros((len(boxes), LANES), np.int64)
    for level, node_count in enumerate(node_counts):
        nodes = sum(node_counts[level + 1 :]) + np.arange(node_count)
        firsts = np.arange(node_count + 1) * len(members) // node_count
        parents = np.arange(node_count).repeat(np.diff(firsts))
        lanes = np.arange(len(members)) - firsts[parents]
        boxes[nodes[parents], :, :, lanes] = _smaller_boxes(points, size * starts, frames)
        children[nodes[parents], lanes] = members
        members = nodes
        starts = starts[firsts]
        frames = _principal_axes(points, size * starts)
    rounding = RANK_ROUNDING * dim * (radius + float(np.abs(centre).max()))
    return HullTree(boxes, children, centre, radius, rounding)


def _principal_axes(points: Array, starts: Array) -> Array:
    """Frames `(n, d, d)` for the runs of `points` between `starts` `(n + 1,)`."""
    sizes = np.diff(starts)
    means = np.add.reduceat(points, starts[:-1]) / sizes[:, None]
    offsets = points - means.repeat(sizes, axis=0)
    moments = [np.add.reduceat(offsets * axis[:, None], starts[:-1]) for axis in offsets.T]
    return np.linalg.eigh(np.stack(moments, axis=1))[1].swapaxes(1, 2)


def _smaller_boxes(points: Array, starts: Array, frames: Array) -> Array:
    """For the same runs, the boxes `(n, d, d + 2)` along the `frames` or else along the axes."""
    turned = np.einsum("nij,nj->ni", frames.repeat(np.diff(starts), axis=0), points)
    upright = np.broadcast_to(np.eye(points.shape[1]), frames.shape)
    boxes = []
    volumes = []
    for directions, coordinates in ((frames, turned), (upright, points)):
        low = np.minimum.reduceat(coordinates, starts[:-1])
        high = np.maximum.reduceat(coordinates, starts[:-1])
        boxes.append(np.dstack([directions, low, high]))
        sides = high - low
        with np.errstate(divide="ignore"):
            volumes.append(np.log(sides + THINNEST_SIDE * sides.max(axis=1)[:, None]).sum(axis=1))
    # The frame of a collapsed item is NaN, and loses.
    return np.where((volumes[0] < volumes[1])[:, None, None], *boxes)


@inlined
def start_walk(tree: HullTree, x: Array, row: int, reach: float, walk: Walk, dim: int) -> float:
    """Put the root on the stack for `x[row]`, and return the highest rank that is in `reach`."""
    scale = tree.radius
    for j in range(dim):
        scale = max(scale, abs(x[row, j] - tree.centre[j]))
    square = 0.0
    for j in range(dim):
        walk.point[j] = (x[row, j] - tree.centre[j]) / scale
        square += walk.point[j] ** 2
    walk.point[dim] = scale
    walk.waiting[0] = 0
    walk.ranks[0] = -np.inf
    return (reach / scale * reach - square * scale) + RANK_ROUNDING * dim * scale + tree.rounding


@inlined
def limit_from(tree: HullTree, candidates: Array, row: int, walk: Walk, dim: int) -> float:
    """The highest rank of a box that may hold a point as near as `candidates[row, 1:]`."""
    rank = 0.0
    for j in range(dim):
        offset = candidates[row, 1 + j] - tree.centre[j]
        rank += offset * (offset / walk.point[dim] - 2 * walk.point[j])
    return rank + tree.rounding


@inlined
def next_item(tree: HullTree, walk: Walk, depth: int, limit: float, dim: int) -> tuple[int, int]:
    """Another item whose box has a rank up to `limit`, or -1; and the stack's new `depth`.

    The item's rank stays at that depth of the stack.
    """
    waiting = walk.waiting
    ranks = walk.ranks
    while depth:
        depth -= 1
        if not ranks[np.uint64(depth)] <= limit:
            continue
        node = waiting[np.uint64(depth)]
        if node < 0:
            return ~node, depth
        _rank_children(tree.boxes, node, walk, dim)

        bottom = depth
        nearest = depth
        least = np.inf
        for lane in range(LANES):
            rank = walk.lanes[lane]
            waiting[np.uint64(depth)] = tree.children[np.uint64(node), lane]
            ranks[np.uint64(depth)] = rank
            nearest = depth if rank < least else nearest
            least = rank if rank < least else least
            depth += rank <= limit
        # The nearest child comes off the stack first.
        if depth > bottom:
            top = np.uint64(depth - 1)
            chosen = np.uint64(nearest)
            waiting[chosen], waiting[top] = waiting[top], waiting[chosen]
            ranks[chosen], ranks[top] = ranks[top], ranks[chosen]
    return -1, 0


@inlined
def _rank_children(boxes: Array, node: int, walk: Walk, dim: int) -> None:
    scale = walk.point[dim]
    ranks = spread(0)
    for side in range(dim):
        start = LANES * (dim + 2) * (node * dim + side)
        along = spread(0)
        for j in range(dim):
            along += load(boxes, start + LANES * j) * spread(walk.point[j])
        low = load(boxes, start + LANES * dim)
        high = load(boxes, start + LANES * (dim + 1))
        nearest = clipped(along * spread(scale), low, high)
        ranks += nearest * (nearest * spread(1 / scale) - along - along)
    store(walk.lanes, 0, ranks)


def likeliest_items(tree: HullTree, x: Array, reach: Array) -> Array:
    """The item `(n,)` whose box is nearest to each of `x` `(n, d)`; -1 if none is in `reach`."""
    items = np.full(len(x), -1)
    _likeliest_items(tree, x, reach, items, Walk.of(x.shape[1]), axes_of(x.shape[1]))
    return items


@compiled_kernel
def _likeliest_items(
    tree: HullTree, x: Array, reach: Array, items: Array, walk: Walk, axes: tuple
) -> None:
    dim = len(axes)
    for row in range(len(x)):
        limit = start_walk(tree, x, row, reach[row], walk, dim)
        depth = 1
        while depth:
            item, depth = next_item(tree, walk, depth, limit, dim)
            if item >= 0:
                items[row] = item
                limit = walk.ranks[depth]


def rival_items(
    tree: HullTree, x: Array, reach: Array, candidates: Array, first: int
) -> tuple[Array, Array, int]:
    """Pairs of a row of `x` and an item in `reach` that may be as near as `candidates[row, 1:]`.

    Returns:
        Their rows, their items, and the first row from `first` on for which there was no more room.
    """
    pairs = np.empty((2, max(2**16, tree.children.size)), np.int64)
    walk = Walk.of(x.shape[1])
    done, count = _rival_items(tree, x, reach, candidates, first, pairs, walk, axes_of(x.shape[1]))
    return pairs[0, :count], pairs[1, :count], done


@compiled_kernel
def _rival_items(
    tree: HullTree,
    x: Array,
    reach: Array,
    candidates: Array,
    first: int,
    pairs: Array,
    walk: Walk,
    axes: tuple,
) -> tuple[int, int]:
    dim = len(axes)
    count = 0
    for row in range(first, len(x)):
        limit = start_walk(tree, x, row, reach[row], walk, dim)
        limit = min(limit, limit_from(tree, candidates, row, walk, dim))
        before = count
        depth = 1
        while depth:
            item, depth = next_item(tree, walk, depth, limit, dim)
            if item < 0:
                break
            if count == pairs.shape[1]:
                return row, before
            pairs[0, count] = row
            pairs[1, count] = item
            count += 1
    return len(x), count
