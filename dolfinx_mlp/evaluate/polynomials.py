"""A region's polynomial, and its gradient, from its lattice values.

The nodal basis keeps its digits at every degree, whichever basis the layers use. It is a product of
one factor for each barycentric coordinate, and a block's points go through it side by side.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.walk import record_start, slope
from dolfinx_mlp.jit import fused_kernel, inlined, prefetch

LANES = 64
# Rows a little longer than a power of two do not evict each other from the cache.
ROW = LANES + 8


@inlined
def _factors(local: Array, first: int, count: int, factors: Array, gradient: bool) -> None:
    """Set `factors[0, i, j]` to C(k·λ_i, j), and `factors[1, i, j]` to its derivative."""
    degree = factors.shape[2] - 1
    for lane in range(count):
        rest = 1.0
        for i in range(1, len(local)):
            rest -= local[i, np.uint64(first + lane)]
        local[0, np.uint64(first + lane)] = rest
    for i in range(len(local)):
        for j in range(degree):
            share = 1 / (j + 1)
            for lane in range(count):
                step = (degree * local[i, np.uint64(first + lane)] - j) * share
                factors[0, i, j + 1, lane] = factors[0, i, j, lane] * step
            for lane in range(count if gradient else 0):
                step = (degree * local[i, np.uint64(first + lane)] - j) * share
                factors[1, i, j + 1, lane] = (
                    factors[1, i, j, lane] * step + factors[0, i, j, lane] * degree * share
                )


@inlined
def scratch_for(exponents: Array, gradient: bool) -> tuple[Array, Array]:
    """The `factors` and `basis` arguments of `evaluate`."""
    size = exponents.shape[1]
    factors = np.empty((2, size, exponents[0, 0] + 1, ROW))
    for i in range(size):
        for lane in range(ROW):
            factors[0, i, 0, lane], factors[1, i, 0, lane] = 1.0, 0.0
    return factors, np.empty((size if gradient else 1, len(exponents), ROW))


@fused_kernel
def evaluate(
    values: Array,
    exponents: Array,
    words: Array,
    regions: Array,
    local: Array,
    gradient: bool,
    out: Array,
    factors: Array,
    basis: Array,
    axes: tuple,
) -> None:
    """Set `out` `(n, m)` to the `regions`' `values` `(regions, M, m)` at λ = `local` `(d + 1, n)`.

    With `gradient`, `out` is `(n, m·d)` and the regions are cells. A negative region gives rubbish.
    """
    dim, (_, size, outputs) = len(axes), values.shape
    flat, length = values.reshape(-1), size * outputs
    for first in range(0, len(regions), LANES):
        count = min(LANES, len(regions) - first)
        for lane in range(count):
            start = max(regions[np.uint64(first + lane)], 0) * length
            for word in range(0, min(length, 64), 8):
                prefetch(flat, start + word)
            prefetch(flat, start + length - 1)
        _factors(local, first, count, factors, gradient)
        for along in range(len(basis)):
            for node in range(size):
                for lane in range(count):
                    product = 1.0
                    for i in range(dim + 1):
                        kind = np.uint64(gradient and i == along)
                        product *= factors[kind, i, np.uint64(exponents[node, i]), lane]
                    basis[along, node, lane] = product
        for lane in range(count):
            row = np.uint64(first + lane)
            region = max(regions[row], 0)
            for output in range(outputs):
                start = region * length + output
                if not gradient:
                    total = 0.0
                    for node in range(size):
                        total += basis[0, node, lane] * flat[np.uint64(start + node * outputs)]
                    out[row, output] = total
                    continue
                for j in range(dim):
                    out[row, output * dim + j] = 0.0
                for i in range(1, dim + 1):
                    total = 0.0
                    for node in range(size):
                        weight = basis[i, node, lane] - basis[0, node, lane]
                        total += weight * flat[np.uint64(start + node * outputs)]
                    for j in range(dim):
                        out[row, output * dim + j] += total * slope(
                            words, record_start(region, dim), i, j, dim
                        )
