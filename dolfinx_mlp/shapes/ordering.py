"""How values on a cell's lattice move when its vertices are put in another order."""

from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.kernels.jit import kernel
from dolfinx_mlp.shapes.shape import Shape


class Ordering(NamedTuple):
    """A cell's value `a` is entry `positions[kinds[cell], a]` of those in the user's order."""

    kinds: Array
    positions: Array

    def apply(self, values: Array) -> Array:
        """`values` `(cells, M, ...)` in the user's order, as `(cells, M, m)` in the tables'."""
        values = np.require(values, requirements=["C", "W"])
        values = values.reshape(*values.shape[:2], prod(values.shape[2:]))
        moved = np.empty_like(values)
        _permute(values, np.ascontiguousarray(self.positions), self.kinds, moved)
        return moved

    def inverse(self) -> "Ordering":
        """From the tables' order back to the user's."""
        return Ordering(self.kinds, np.argsort(self.positions, axis=1))


@kernel
def _permute(values: Array, positions: Array, kinds: Array, moved: Array) -> None:
    for cell in range(len(values)):
        for node in range(values.shape[1]):
            old = np.uint64(positions[kinds[cell], node])
            for output in range(values.shape[2]):
                moved[cell, node, output] = values[cell, old, output]


def distinct_orders(order: Array) -> tuple[Array, Array]:
    """Each cell's row `(cells,)` among the distinct rows of `order` `(cells, V)`, and those."""
    codes = np.zeros(len(order), np.int64)
    for column in order.T:
        codes *= order.shape[1]
        codes += column
    kinds, first = label_rows(codes[:, None])
    return kinds, order[first]


def old_forms(shape: Shape, orders: Array) -> Array:
    """The form `(n, F)` that each one was, if vertex `i` was vertex `orders[:, i]`."""
    moved = shape.at_vertices[orders]
    return (moved[:, :, None, :] == shape.at_vertices[:, :, None]).all(axis=1).argmax(axis=2)


def given_forms(shape: Shape, order: Array) -> Array:
    """`old_forms` for the `order` `(cells, V)` of many cells."""
    kinds, orders = distinct_orders(order)
    return old_forms(shape, orders).take(kinds, axis=0)


def lattice_ordering(shape: Shape, order: Array, degree: int) -> Ordering:
    """The ordering when each cell's vertex `i` is the user's vertex `order[:, i]`."""
    kinds, orders = distinct_orders(order)
    old = shape.exponents(degree)[:, np.argsort(old_forms(shape, orders), axis=1)]
    return Ordering(kinds, np.ascontiguousarray(shape.positions(degree, old).T))


def find_symmetries(shape: Shape, order: Array) -> Array:
    """The row `(cells,)` of `shape.symmetries` that each row of `order` `(cells, V)` is."""
    kinds, orders = distinct_orders(order)
    rows = (orders[:, None] == shape.symmetries).all(axis=2).argmax(axis=1)
    return rows.astype(np.int8).take(kinds)


@cache
def symmetry_positions(shape: Shape, degree: int) -> Array:
    """The `positions` `(S, M)` of the `Ordering` whose kinds are rows of `shape.symmetries`."""
    return lattice_ordering(shape, shape.symmetries, degree).positions
