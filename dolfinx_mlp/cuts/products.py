"""Sparse matrices of the integrals of one basis times another, summed batch by batch.

The lattices' nodal bases are multiplied first, pair of cells by pair. The maps from DOFs to lattice
values then turn those blocks into entries, whatever the elements are.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cuts.points import SharedPoints, Side
from dolfinx_mlp.cuts.straight import StraightCells
from dolfinx_mlp.evaluate.linear import Component, LinearFunction, with_small_indices
from dolfinx_mlp.evaluate.polynomials import basis_values, compiled_basis
from dolfinx_mlp.kernels.jit import large_kernel
from dolfinx_mlp.kernels.products import BREAK_EVEN_PRODUCTS

# Blocks wait until they hold this many numbers, since each sparse product has a cost of its own.
WAITING_NUMBERS = 2**16
# Entries wait until they are this many, or a share of the matrix, before they are added to it.
FEWEST_WAITING = 2**15
WAITING_SHARE = 0.25

# The degree and the power of q, on the left and on the right.
Orders = tuple[int, int, int, int]


class Blocks(NamedTuple):
    """The `products` `(n, M, M)` of two nodal bases, in pairs of cells `(n,)`."""

    left_cells: Array
    right_cells: Array
    products: Array


class Products:
    """The matrix whose entry (i, j) sums `left`'s basis function i times `right`'s j."""

    def __init__(self, left: LinearFunction, right: LinearFunction) -> None:
        self._left = left
        self._right = right
        # One batch after another has the same cells, and so the same terms.
        self._cells: tuple[StraightCells, StraightCells] | None = None
        self._terms: dict[Orders, list[tuple[Component, Component]]] = {}
        self._blocks: list[dict[Orders, Blocks]] = []
        self._block_numbers = 0
        self._entries: list[tuple[Array, Array, Array]] = []
        self._sum = csr_array((left.size, right.size))

    def add(self, shared: SharedPoints) -> None:
        """Add some points, whose second side is the left one. Its cells must ascend."""
        cells = (shared.second.straight, shared.first.straight)
        if cells != self._cells or self._block_numbers > WAITING_NUMBERS:
            self._turn_blocks_into_entries()
        if cells != self._cells:
            self._cells = cells
            self._terms = {}
            lefts = list(self._left.in_cells(cells[0].cells))
            for right in self._right.in_cells(cells[1].cells):
                left = lefts[right.output]
                orders = (left.degree, left.power, right.degree, right.power)
                self._terms.setdefault(orders, []).append((left, right))
        self._blocks.append({orders: _blocks_of(shared, orders) for orders in self._terms})
        self._block_numbers += sum(own.products.size for own in self._blocks[-1].values())

    def matrix(self) -> csr_array:
        self._turn_blocks_into_entries()
        self._add_entries()
        return self._sum

    def _turn_blocks_into_entries(self) -> None:
        if not self._blocks:
            return
        for orders, terms in self._terms.items():
            batches = [batch[orders] for batch in self._blocks]
            blocks = Blocks(*map(np.concatenate, zip(*batches, strict=True)))
            shape = (terms[0][0].matrix.shape[0], terms[0][1].matrix.shape[0])
            cell_count = shape[0] // blocks.products.shape[1]
            starts = np.searchsorted(blocks.left_cells, np.arange(cell_count + 1)).astype(np.int32)
            between = bsr_array((blocks.products, blocks.right_cells, starts), shape=shape).tocsr()
            for left, right in terms:
                part = (left.matrix.T.tocsr() @ between @ right.matrix).tocoo()
                self._entries.append((left.columns[part.row], right.columns[part.col], part.data))
        self._blocks = []
        self._block_numbers = 0
        waiting_count = sum(len(entries) for _, _, entries in self._entries)
        if waiting_count > max(FEWEST_WAITING, WAITING_SHARE * self._sum.nnz):
            self._add_entries()

    def _add_entries(self) -> None:
        if not self._entries:
            return
        rows, columns, entries = map(np.concatenate, zip(*self._entries, strict=True))
        self._entries = []
        part = coo_array((entries, (rows, columns)), shape=self._sum.shape).tocsr()
        self._sum = self._sum + with_small_indices(part)


def _blocks_of(shared: SharedPoints, orders: Orders) -> Blocks:
    """The products of the two nodal bases, each over its power of q."""
    weights = shared.weights[:, None]
    tables = []
    cells = []
    for side, degree, power in ((shared.second, *orders[:2]), (shared.first, *orders[2:])):
        straight, points = side
        tables.append(_tabulated(side, degree))
        cells.append(points.cells[: points.count : shared.run_length])
        if power:
            weights = weights.copy()
            straight.quotients.divide(np.array([power]), points.cells, points.forms, weights)

    is_new_pair = np.ones(len(cells[0]), bool)
    is_new_pair[1:] = (cells[0][1:] != cells[0][:-1]) | (cells[1][1:] != cells[1][:-1])
    firsts = np.flatnonzero(is_new_pair)
    starts = np.append(shared.run_length * firsts, len(weights))
    products = np.zeros((len(firsts), tables[0].shape[1], tables[1].shape[1]))
    _add_products(*tables, weights.ravel(), starts, products)
    return Blocks(cells[0][firsts], cells[1][firsts], products)


def _tabulated(side: Side, degree: int) -> Array:
    """The nodal basis `(n, M)` at the points."""
    shape = side.straight.mesh.shape
    table = np.empty((side.points.count, shape.lattice_size(degree)))
    basis_values(compiled_basis(shape, degree), side.points.forms, table, shape.sizes(shape.dim))
    return table


@large_kernel(lambda left, right, *_: len(left.T) * right.size / BREAK_EVEN_PRODUCTS, 0.5)
def _add_products(left: Array, right: Array, weights: Array, starts: Array, blocks: Array) -> None:
    for block in range(len(blocks)):
        for point in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            for i in range(left.shape[1]):
                weighted = weights[point] * left[point, i]
                for j in range(right.shape[1]):
                    blocks[block, i, j] += weighted * right[point, j]
