"""Three coordinates as a tuple, which a kernel keeps in registers."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import inlined

Vector = tuple[float, float, float]
ZERO = (0.0, 0.0, 0.0)


@inlined
def row_of(rows: Array, row: int) -> Vector:
    return rows[row, 0], rows[row, 1], rows[row, 2]


@inlined
def vector_at(blocks: Array, block: int, row: int) -> Vector:
    return blocks[block, row, 0], blocks[block, row, 1], blocks[block, row, 2]


@inlined
def set_row(rows: Array, row: int, a: Vector) -> None:
    for j in range(3):
        rows[row, j] = a[j]


@inlined
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def scaled(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def inner(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def length(a: Vector) -> float:
    return np.sqrt(inner(a, a))


@inlined
def largest(a: Vector) -> float:
    """The size of the largest coordinate. Unlike the length, it cannot overflow."""
    return max(abs(a[0]), abs(a[1]), abs(a[2]))


@inlined
def share_along(a: Vector, direction: Vector) -> float:
    """The multiple of `direction` that is nearest to `a`."""
    square = inner(direction, direction)
    return inner(a, direction) / square if square > 0 else 0.0


@inlined
def without(a: Vector, direction: Vector) -> Vector:
    """The part of `a` across `direction`. Projecting twice keeps it so, however little is left."""
    rest = plus(a, -share_along(a, direction), direction)
    return plus(rest, -share_along(rest, direction), direction)
