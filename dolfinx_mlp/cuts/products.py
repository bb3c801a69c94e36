"""Sparse matrices of the integrals of one basis times another, summed batch by batch.

The lattices' nodal bases are multiplied first, pair of cells by pair. The maps from DOFs to lattice
values then turn those blocks into entries, whatever the elements are.
"""

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cuts.points import SharedPoints, Side
from dolfinx_mlp.cuts.straight import StraightCells
from dolfinx_mlp.evaluate.linear import Component, LinearFunction, with_small_indices
from dolfinx_mlp.evaluate.polynomials import basis_values, compiled_basis
from dolfinx_mlp.kernels.jit import large_kernel
from dolfinx_mlp.kernels.products import BREAK_EVEN_PRODUCTS

# Entries wait until they are this many, or a share of the matrix, before they are added to it.
FEWEST_WAITING = 2**16
WAITING_SHARE = 0.25


class Products:
    """The matrix whose entry (i, j) sums `left`'s basis function i times `right`'s j."""

    def __init__(self, left: LinearFunction, right: LinearFunction) -> None:
        self._left = _Components(left)
        self._right = _Components(right)
        self._sum = csr_array((left.size, right.size))
        self._waiting: list[tuple[Array, Array, Array]] = []

    def add(self, shared: SharedPoints) -> None:
        """Add some points, whose second side is the left one. Its cells must ascend."""
        lefts = self._left.of(shared.second.straight)
        blocks: dict[tuple[int, ...], csr_array] = {}
        for right in self._right.of(shared.first.straight):
            left = lefts[right.output]
            orders = (left.degree, left.power, right.degree, right.power)
            if orders not in blocks:
                blocks[orders] = _lattice_products(shared, left, right)
            part = (left.matrix.T.tocsr() @ blocks[orders] @ right.matrix).tocoo()
            self._waiting.append((left.columns[part.row], right.columns[part.col], part.data))
        waiting_count = sum(len(entries) for _, _, entries in self._waiting)
        if waiting_count > max(FEWEST_WAITING, WAITING_SHARE * self._sum.nnz):
            self._merge()

    def matrix(self) -> csr_array:
        self._merge()
        # A sum keeps the room that it would have needed had no entries met.
        return self._sum.copy()

    def _merge(self) -> None:
        if not self._waiting:
            return
        rows, columns, entries = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting = []
        part = coo_array((entries, (rows, columns)), shape=self._sum.shape).tocsr()
        self._sum = self._sum + with_small_indices(part)


class _Components:
    """Those of a function. One batch after another has the same cells."""

    def __init__(self, function: LinearFunction) -> None:
        self._function = function
        self._last: tuple[StraightCells, list[Component]] | None = None

    def of(self, straight: StraightCells) -> list[Component]:
        if self._last is None or self._last[0] is not straight:
            self._last = (straight, list(self._function.in_cells(straight.cells)))
        return self._last[1]


def _lattice_products(shared: SharedPoints, left: Component, right: Component) -> csr_array:
    """The matrix `(cells·M, cells·M)` of the two nodal bases, over their powers of q."""
    weights = shared.weights[:, None]
    tables = []
    cells = []
    for side, component in ((shared.second, left), (shared.first, right)):
        tables.append(_tabulated(side, component.degree))
        cells.append(side.points.cells[: side.points.count : shared.run_length])
        if component.power:
            weights = weights.copy()
            powers = np.array([component.power])
            side.straight.quotients.divide(powers, side.points.cells, side.points.forms, weights)

    is_new_pair = np.ones(len(cells[0]), bool)
    is_new_pair[1:] = (np.diff(cells[0]) != 0) | (np.diff(cells[1]) != 0)
    firsts = np.flatnonzero(is_new_pair)
    starts = np.append(shared.run_length * firsts, len(weights))
    blocks = np.zeros((len(firsts), tables[0].shape[1], tables[1].shape[1]))
    _add_products(*tables, weights.ravel(), starts, blocks)

    row_count = len(shared.second.straight.cells)
    row_starts = np.searchsorted(cells[0][firsts], np.arange(row_count + 1)).astype(np.int32)
    shape = (left.matrix.shape[0], right.matrix.shape[0])
    return bsr_array((blocks, cells[1][firsts], row_starts), shape=shape).tocsr()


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
