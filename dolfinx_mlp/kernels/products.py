"""A small matrix times each of many vectors.

A library's product may round a row differently when other rows come with it. These do not, so a
cell's values have the same bits whichever cells are worked out with it.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import large_kernel

# Python does about this many multiplications in the time that compiling one of these takes.
BREAK_EVEN_PRODUCTS = 10**6


def combine_rows(weights: Array, table: Array) -> Array:
    """`weights` `(c, n)` times `table` `(n, r)`."""
    sums = np.zeros((len(weights), table.shape[1]), weights.dtype)
    _combine_rows(np.ascontiguousarray(weights), np.require(table, requirements=["C", "W"]), sums)
    return sums


@large_kernel(lambda weights, table, sums: len(weights) * table.size / BREAK_EVEN_PRODUCTS, 0.5)
def _combine_rows(weights: Array, table: Array, sums: Array) -> None:
    for item in range(len(weights)):
        for row in range(len(table)):
            weight = weights[item, row]
            for column in range(table.shape[1]):
                sums[item, column] += weight * table[row, column]


def apply_matrices(matrices: Array, kinds: Array, vectors: Array) -> Array:
    """Each of `vectors` `(c, n)` times its kind `(c,)` of `matrices` `(kinds, r, n)`: `(c, r)`."""
    products = np.zeros((len(kinds), matrices.shape[1]), vectors.dtype)
    _apply_matrices(
        np.ascontiguousarray(matrices),
        np.ascontiguousarray(kinds, np.int32),
        np.ascontiguousarray(vectors),
        products,
    )
    return products


@large_kernel(lambda matrices, *rest: matrices.shape[2] * rest[-1].size / BREAK_EVEN_PRODUCTS, 0.5)
def _apply_matrices(matrices: Array, kinds: Array, vectors: Array, products: Array) -> None:
    for item in range(len(kinds)):
        kind = np.uint32(kinds[item])
        for row in range(matrices.shape[1]):
            total = products[item, row]
            for column in range(matrices.shape[2]):
                total += matrices[kind, row, column] * vectors[item, column]
            products[item, row] = total
