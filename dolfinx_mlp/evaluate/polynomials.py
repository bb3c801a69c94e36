"""A region's polynomial, and its gradient, from its lattice values.

The nodal basis keeps its digits at every degree, whichever basis the layers use. It is a product of
one factor for each barycentric coordinate, and eight points go through it side by side.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.lanes import LANES, gather, load, row_starts, spread, store
from dolfinx_mlp.evaluate.walk import record_length, slope_at
from dolfinx_mlp.jit import inlined, prefetch, subroutine

# The values of a point this far ahead are asked for while the present ones are worked on.
AHEAD = 32
LINE_WORDS = 8


@inlined
def scratch_for(exponents: Array) -> Array:
    """The `scratch` of `evaluate`: room for the factors, the basis and one result."""
    (nodes, size), degree = exponents.shape, exponents[0, 0]
    words = LANES * (2 * size * (degree + 1) + size * nodes + 1)
    scratch = np.empty(words + LINE_WORDS)
    # A vector that straddles two cache lines is slow to store and to load again.
    return scratch[-(scratch.ctypes.data // 8) % LINE_WORDS :][:words]


@inlined
def _factor_at(i: int, j: int, size: int) -> int:
    """Where C(k·λ_i, j) is in the scratch. Its derivative comes next."""
    return 2 * LANES * (j * size + i)


@inlined
def _factors(local: Array, first: int, degree: int, scratch: Array, dim: int) -> None:
    rest = spread(1)
    for i in range(dim, -1, -1):
        coordinate = load(local, i * local.shape[1] + first) if i else rest
        rest -= coordinate
        factor, derivative, scaled = spread(1), spread(0), spread(degree) * coordinate
        for j in range(degree + 1):
            store(scratch, _factor_at(i, j, dim + 1), factor)
            store(scratch, _factor_at(i, j, dim + 1) + LANES, derivative)
            share, step = spread(1 / (j + 1)), scaled - spread(j)
            derivative = (derivative * step + factor * spread(degree)) * share
            factor *= step * share


@inlined
def _product(exponents: Array, node: int, along: int, scratch: Array, dim: int) -> object:
    """A node's basis function, with the factor of coordinate `along` differentiated."""
    product = spread(1)
    for i in range(dim + 1):
        place = _factor_at(i, exponents[np.uint64(node), i], dim + 1)
        product *= load(scratch, place + LANES * (i == along))
    return product


@inlined
def _prefetch_values(values: Array, regions: Array, first: int, last: int) -> None:
    length = values.shape[1] * values.shape[2]
    for row in range(first, min(last, len(regions))):
        start = max(regions[np.uint64(row)], 0) * length
        for word in range(0, min(length - 1, 8 * LINE_WORDS), LINE_WORDS):
            prefetch(values, start + word)
        prefetch(values, start + length - 1)


@subroutine
def evaluate(
    values: Array,
    exponents: Array,
    words: Array,
    regions: Array,
    local: Array,
    gradient: bool,
    out: Array,
    scratch: Array,
    axes: tuple,
) -> None:
    """Set `out` `(n, m)` to the `regions`' `values` `(regions, M, m)` at λ = `local` `(d + 1, n)`.

    With `gradient`, `out` is `(n, m·d)` and the regions are cells. A negative region gives rubbish.
    `regions` and `local` must be filled up to a multiple of LANES.
    """
    dim, (_, nodes, outputs), degree = len(axes), values.shape, exponents[0, 0]
    basis = _factor_at(0, degree + 1, dim + 1)
    slopes = basis + LANES * dim * nodes
    _prefetch_values(values, regions, 0, AHEAD)
    for first in range(0, len(out), LANES):
        _prefetch_values(values, regions, first + AHEAD, first + AHEAD + LANES)
        _factors(local, first, degree, scratch, dim)
        starts = row_starts(regions, first, nodes * outputs)
        if not gradient:
            for output in range(outputs):
                total = spread(0)
                for node in range(nodes):
                    weight = gather(values, node * outputs + output, starts)
                    total += weight * _product(exponents, node, -1, scratch, dim)
                _write(total, out, first, output, scratch)
            continue
        records = row_starts(regions, first, record_length(dim))
        for node in range(nodes):
            along_first = _product(exponents, node, 0, scratch, dim)
            for i in range(dim):
                derivative = _product(exponents, node, i + 1, scratch, dim) - along_first
                store(scratch, basis + LANES * (node * dim + i), derivative)
        for output in range(outputs):
            for i in range(dim):
                total = spread(0)
                for node in range(nodes):
                    weight = gather(values, node * outputs + output, starts)
                    total += weight * load(scratch, basis + LANES * (node * dim + i))
                store(scratch, slopes + LANES * i, total)
            for j in range(dim):
                total = spread(0)
                for i in range(dim):
                    slope = gather(words, slope_at(i + 1, j, dim), records)
                    total += slope * load(scratch, slopes + LANES * i)
                _write(total, out, first, output * dim + j, scratch)


@inlined
def _write(result: object, out: Array, first: int, column: int, scratch: Array) -> None:
    place = len(scratch) - LANES
    store(scratch, place, result)
    for lane in range(min(LANES, len(out) - first)):
        out[np.uint64(first + lane), column] = scratch[np.uint64(place + lane)]
