"""Simplices clipped by half-spaces, in any dimension.

Each vertex is a row of numbers that are affine on its simplex, such as its forms in two cells. The
first few are walls, and what is kept is where none of those is negative. An edge that crosses a
wall is split there, and so is its simplex. That needs no geometry but signs: however rounding
sets them, the two parts make up the whole, and nothing is lost or doubled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import axes_of, inlined, large_kernel

# Python clips about this many simplices in the time that compiling takes.
BREAK_EVEN_SIMPLICES = 4000


class Clipped(NamedTuple):
    """Simplices with w vertices, each of which has C numbers.

    Attributes:
        owners: `(n,)`, ascending: the simplex that each was cut from.
        shares: `(n,)`, of that simplex's volume.
        corners: `(C, n, w)`.
    """

    owners: Array
    shares: Array
    corners: Array


def clip(simplices: Array, wall_count: int, batch_size: int) -> Iterator[Clipped]:
    """What the walls leave of the `simplices` `(s, w, C)`, in batches of about `batch_size`."""
    _, width, columns = simplices.shape
    # A wall is crossed by at most a quarter of w² edges, and each split leaves one part waiting.
    depth = wall_count * width**2 // 4 + 2
    stack = (np.empty((depth, width, columns)), np.empty(depth), np.empty(depth, np.int64))
    done = 0
    while done < len(simplices):
        owners = np.empty(batch_size, np.int64)
        shares = np.empty(batch_size)
        corners = np.empty((columns, batch_size, width))
        reached, count = _clip(
            simplices, done, wall_count, *stack, owners, shares, corners, axes_of(width)
        )
        if reached == done:
            batch_size *= 2
        done = reached
        if count:
            yield Clipped(owners[:count], shares[:count], corners[:, :count])


def clip_all(simplices: Array, wall_count: int) -> Clipped:
    """The same in one batch."""
    _, width, columns = simplices.shape
    nothing = Clipped(np.empty(0, np.int64), np.empty(0), np.empty((columns, 0, width)))
    owners, shares, corners = zip(
        nothing, *clip(simplices, wall_count, len(simplices)), strict=True
    )
    return Clipped(np.concatenate(owners), np.concatenate(shares), np.concatenate(corners, axis=1))


@large_kernel(lambda simplices, *_: len(simplices) / BREAK_EVEN_SIMPLICES, seconds=1.0)
def _clip(
    simplices: Array,
    start: int,
    wall_count: int,
    waiting: Array,
    waiting_shares: Array,
    next_walls: Array,
    owners: Array,
    shares: Array,
    corners: Array,
    vertices: tuple,
) -> tuple[int, int]:
    """Clip from the simplex `start` on; return the first that has found no room, and the count."""
    width = len(vertices)
    columns = simplices.shape[2]
    count = 0
    for owner in range(start, len(simplices)):
        count_before = count
        _copy(simplices, owner, waiting, 0, width)
        waiting_shares[0] = 1.0
        next_walls[0] = 0
        top = 0
        while top >= 0:
            wall = next_walls[top]
            if wall == wall_count:
                if count == len(owners):
                    return owner, count_before
                owners[count] = owner
                shares[count] = waiting_shares[top]
                for column in range(columns):
                    for vertex in range(width):
                        corners[column, np.uint64(count), vertex] = waiting[top, vertex, column]
                count += 1
                top -= 1
                continue

            inner, outer, inner_count = _sides(waiting, top, wall, width)
            height = waiting[top, inner, wall]
            depth = -waiting[top, outer, wall]
            if depth <= 0:
                next_walls[top] = wall + 1
                continue
            if inner_count == 0:
                top -= 1
                continue

            # The part with the outer vertex waits, unless none of it is inside.
            inner_part = top
            if inner_count > 1:
                inner_part = top + 1
                _copy(waiting, top, waiting, inner_part, width)
                next_walls[inner_part] = wall
            inner_weight = depth / (height + depth)
            outer_weight = height / (height + depth)
            for column in range(columns):
                crossing = inner_weight * waiting[top, inner, column]
                crossing += outer_weight * waiting[top, outer, column]
                crossing = 0.0 if column == wall else crossing
                waiting[inner_part, outer, column] = crossing
                if inner_part > top:
                    waiting[top, inner, column] = crossing
            share = waiting_shares[top]
            waiting_shares[top] = share * inner_weight
            waiting_shares[inner_part] = share * outer_weight
            top = inner_part
    return len(simplices), count


@inlined
def _copy(source: Array, row: int, target: Array, into: int, width: int) -> None:
    for vertex in range(width):
        for column in range(source.shape[2]):
            target[np.uint64(into), vertex, column] = source[np.uint64(row), vertex, column]


@inlined
def _sides(simplices: Array, row: int, wall: int, width: int) -> tuple[int, int, int]:
    """The vertices that are farthest inside and outside a wall, and how many are inside."""
    inner = 0
    outer = 0
    inner_count = 0
    highest = -np.inf
    lowest = np.inf
    for vertex in range(width):
        value = simplices[np.uint64(row), vertex, np.uint64(wall)]
        inner = vertex if value > highest else inner
        outer = vertex if value < lowest else outer
        highest = max(highest, value)
        lowest = min(lowest, value)
        inner_count += value > 0
    return inner, outer, inner_count
