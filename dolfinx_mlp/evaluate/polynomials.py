"""A region's polynomial, and its gradient, from its lattice values.

This is `shapes.nodal` as a kernel, which takes eight points side by side. The nodal basis keeps its
digits at every degree.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import inlined, large_kernel, prefetch
from dolfinx_mlp.kernels.lanes import LANES, gather, load, row_starts, spread, store
from dolfinx_mlp.locate.records import record_length, slope_at
from dolfinx_mlp.shapes.nodal import recurrence
from dolfinx_mlp.shapes.shape import Shape, Sizes

# The values of a point this far ahead are asked for while the present ones are worked on.
AHEAD = 32
LINE_WORDS = 8


class Basis(NamedTuple):
    """A lattice's `exponents` `(M, F)`, and its knots and reciprocal divisors `(degree, 2)`."""

    exponents: Array
    steps: Array


@cache
def compiled_basis(shape: Shape, degree: int) -> Basis:
    """The nodal basis as the kernels take it."""
    return Basis(shape.exponents(degree), recurrence(shape, degree) ** [1, -1])


def _work(basis: Basis, *arguments: Array) -> float:
    out = arguments[-2]
    return (out.size + 3 * len(out)) * len(basis.exponents) / 10**6


@large_kernel(_work, seconds=1.5)
def polynomial_values(
    basis: Basis, values: Array, regions: Array, forms: Array, out: Array, sizes: Sizes
) -> None:
    """Set `out` `(n, m)` to the `regions`' `values` `(regions, M, m)` at `forms` `(F, n)`.

    The value for a negative region means nothing. `regions` and `forms` must go on to a multiple of
    LANES.
    """
    _, nodes, outputs = values.shape
    scratch = _scratch(basis)
    for first in range(0, len(out), LANES):
        _prefetch_values(values, regions, first + AHEAD if first else 0, first + AHEAD + LANES)
        _factors(basis, forms, first, False, scratch, sizes)
        starts = row_starts(regions, first, nodes * outputs)
        for output in range(outputs):
            total = spread(0)
            for node in range(nodes):
                weight = gather(values, node * outputs + output, starts)
                total += weight * _product(basis, node, -1, scratch, sizes)
            _write(total, out, first, output, scratch)


@large_kernel(_work, seconds=1.0)
def basis_values(basis: Basis, forms: Array, out: Array, sizes: Sizes) -> None:
    """Set `out` `(n, M)` to the basis at `forms`, which are as for `polynomial_values`."""
    scratch = _scratch(basis)
    for first in range(0, len(out), LANES):
        _factors(basis, forms, first, False, scratch, sizes)
        for node in range(out.shape[1]):
            _write(_product(basis, node, -1, scratch, sizes), out, first, node, scratch)


@large_kernel(_work, seconds=1.5)
def polynomial_gradients(
    basis: Basis,
    values: Array,
    rows: Array,
    words: Array,
    cells: Array,
    forms: Array,
    out: Array,
    sizes: Sizes,
) -> None:
    """As `polynomial_values`, for the gradients `(n, m·d)` in the `cells` with records `words`.

    Their values are the `rows` of `values`. Without records, the gradients are in the reference
    coordinates.
    """
    _, nodes, outputs = values.shape
    scratch = _scratch(basis)
    # The forms start with this many complements, which are no reference coordinates.
    skipped = len(sizes.factors)
    dim = len(sizes.axes)
    tdim = len(sizes.facets) - skipped
    table = _factor_at(0, len(basis.steps) + 1, sizes)
    slopes = table + LANES * tdim * nodes
    for first in range(0, len(out), LANES):
        _prefetch_values(values, rows, first + AHEAD if first else 0, first + AHEAD + LANES)
        _factors(basis, forms, first, True, scratch, sizes)
        starts = row_starts(rows, first, nodes * outputs)
        records = row_starts(cells, first, record_length(sizes))
        for node in range(nodes):
            for i in range(tdim):
                rise = _product(basis, node, skipped + i, scratch, sizes)
                factor = sizes.facets[skipped + i] if skipped > 1 else 0
                fall = _product(basis, node, factor, scratch, sizes)
                store(scratch, table + LANES * (node * tdim + i), rise - fall)
        for output in range(outputs):
            for i in range(tdim):
                total = spread(0)
                for node in range(nodes):
                    weight = gather(values, node * outputs + output, starts)
                    total += weight * load(scratch, table + LANES * (node * tdim + i))
                store(scratch, slopes + LANES * i, total)
                if not len(words):
                    _write(total, out, first, output * tdim + i, scratch)
            if not len(words):
                continue
            for j in range(dim):
                total = spread(0)
                for i in range(tdim):
                    slope = gather(words, slope_at(skipped + i, j, sizes), records)
                    total += slope * load(scratch, slopes + LANES * i)
                _write(total, out, first, output * dim + j, scratch)


@inlined
def _scratch(basis: Basis) -> Array:
    """Room for the factors, the basis's derivatives and one result."""
    nodes, size = basis.exponents.shape
    words = LANES * (2 * size * (len(basis.steps) + 1) + size * (nodes + 1) + 1)
    scratch = np.empty(words + LINE_WORDS)
    # A vector that straddles two cache lines is slow to store and to load again.
    return scratch[-(scratch.ctypes.data // 8) % LINE_WORDS :][:words]


@inlined
def _factor_at(i: int, exponent: int, sizes: Sizes) -> int:
    """Where a factor of form `i` is in the scratch. Its derivative comes next."""
    return 2 * LANES * (exponent * len(sizes.facets) + i)


@inlined
def _factors(
    basis: Basis, forms: Array, first: int, with_slopes: bool, scratch: Array, sizes: Sizes
) -> None:
    size = len(sizes.facets)
    skipped = len(sizes.factors)
    degree = len(basis.steps)
    for i in range(size):
        # With the complements taken from the coordinates, rounding only moves the point.
        form = spread(1) if i < skipped else load(forms, i * forms.shape[1] + first)
        for other in range(size - 1, skipped - 1, -1):
            if i < skipped and (skipped == 1 or sizes.facets[other] == i):
                form -= load(forms, other * forms.shape[1] + first)
        factor = spread(1)
        slope = spread(0)
        scaled = spread(degree) * form
        for j in range(degree + 1):
            store(scratch, _factor_at(i, j, sizes), factor)
            if with_slopes:
                store(scratch, _factor_at(i, j, sizes) + LANES, slope)
            if j < degree:
                step = scaled - spread(basis.steps[j, 0])
                share = spread(basis.steps[j, 1])
                slope = (slope * step + factor * spread(degree)) * share
                factor *= step * share


@inlined
def _product(basis: Basis, node: int, along: int, scratch: Array, sizes: Sizes) -> object:
    """A node's basis function, with the factor of form `along` differentiated."""
    product = spread(1)
    for i in range(len(sizes.facets)):
        place = _factor_at(i, basis.exponents[np.uint64(node), i], sizes)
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


@inlined
def _write(result: object, out: Array, first: int, column: int, scratch: Array) -> None:
    place = len(scratch) - LANES
    store(scratch, place, result)
    for lane in range(min(LANES, len(out) - first)):
        out[np.uint64(first + lane), column] = scratch[np.uint64(place + lane)]
