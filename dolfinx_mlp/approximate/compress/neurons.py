"""The weights of a perceptron that has a polynomial on each of some boxes, and their rounding.

The first layer has a neuron for each coordinate, which is positive all over the mesh and so stays
affine. It has one more for each plane. That one's input is so small that ρ0 + ρ1 rounds to ρ0, and
its sign is exact. So the boxes tile space in floating point too.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from dolfinx_mlp.approximate.compress.fit import Box, chebyshev_basis, term_degrees
from dolfinx_mlp.arrays import Array
from dolfinx_mlp.layers.matrices import OneChannel
from dolfinx_mlp.polynomial.products import power_forms
from dolfinx_mlp.shapes import boxes as box_shapes
from dolfinx_mlp.tolerances import GATE_SCALE, sum_rounding

CHUNK_NUMBERS = 2**15


class Neurons(NamedTuple):
    """Those of n boxes from `low` `(n, d)` to `high`, before their gates.

    Attributes:
        forms: `(N, 1 + d)`, affine in the shares of the way across a box, and from 0 to 1 in it.
        outputs: `(n, N, columns)`, the weights of the forms' powers.
        slopes: `(n, d, columns)`, bounds on the polynomial's derivatives by those shares.
    """

    low: Array
    high: Array
    degree: int
    forms: Array
    outputs: Array
    slopes: Array

    def values(self, boxes: Array, shares: Array) -> tuple[Array, Array]:
        """The polynomials `(n, p, columns)` at `shares` `(n, p, d)`, and their rounding."""
        outputs = self.outputs[boxes]
        values = np.empty((*shares.shape[:2], outputs.shape[2]))
        step = CHUNK_NUMBERS // (shares.shape[1] * len(self.forms)) + 1
        for start in range(0, len(boxes), step):
            chunk = slice(start, start + step)
            inputs = shares[chunk] @ self.forms[:, 1:].T + self.forms[:, 0]
            powers = np.ones_like(inputs)
            for _ in range(self.degree):
                powers *= inputs
            values[chunk] = powers @ outputs[chunk]

        # A cell may reach beyond its box, where the forms are larger than one.
        reach = np.abs(shares - 0.5).reshape(len(boxes), -1).max(axis=1).clip(min=0.5)
        largest = 0.5 + reach * np.abs(self.forms[:, 1:]).sum(axis=1).max()
        operations = len(self.forms) + self.degree * 4 * (shares.shape[2] + 2)
        sizes = np.abs(outputs).sum(axis=1) * largest[:, None] ** self.degree
        return values, sum_rounding(operations) * sizes


@cache
def _basis(dim: int, degree: int) -> tuple[Array, Array]:
    """The forms, and the matrix `(N, N)` from Chebyshev's coefficients to their powers' weights."""
    shape = box_shapes.Box("box", (1,) * dim)
    on_cell = power_forms("lattice", shape, degree)
    at_origin = on_cell @ shape.at_vertices[0]
    forms = np.column_stack(
        [at_origin, on_cell @ shape.at_vertices[shape.frame].T - at_origin[:, None]]
    )
    nodes = shape.coordinates(shape.lattice(degree))
    powers = (forms[:, 0] + nodes @ forms[:, 1:].T) ** degree
    return forms, np.linalg.lstsq(powers, chebyshev_basis(nodes, degree), rcond=None)[0]


def neurons_of(boxes: Sequence[Box]) -> Neurons:
    low = np.array([box.low for box in boxes])
    high = np.array([box.high for box in boxes])
    degree = boxes[0].degree
    forms, to_powers = _basis(low.shape[1], degree)
    coefficients = np.array([box.coefficients for box in boxes])
    # By Markov's inequality, Chebyshev's polynomial of degree k has at most the slope k².
    slopes = 2 * term_degrees(low.shape[1], degree).T ** 2 @ np.abs(coefficients)
    return Neurons(low, high, degree, forms, to_powers @ coefficients, slopes)


class SecondLayer(NamedTuple):
    """The inputs of the boxes' neurons where no gate is shut.

    Attributes:
        scales, origins: `(d,)`. A coordinate's neuron gives `1 + scale·(x - origin)`.
        ramps: `(n, N, d)`, the weights of those neurons; and `biases` `(n, N)`.
        penalties: `(n,)`, what each gate that is shut takes away. No form is as large.
    """

    scales: Array
    origins: Array
    ramps: Array
    biases: Array
    penalties: Array


def _second_layer(neurons: Neurons, root: Array) -> SecondLayer:
    extents = root[1] - root[0]
    # With powers of two, the products of the first layer are exact.
    scales = np.ldexp(1.0, -np.frexp(extents)[1])
    origins = root[0] - extents / 4
    ramps = neurons.forms[:, 1:] / (scales * (neurons.high - neurons.low))[:, None]
    at_low = 1 + scales * (neurons.low - origins)
    biases = neurons.forms[:, 0] - np.einsum("nkj,nj->nk", ramps, at_low)
    largest = 1 + (np.abs(ramps) @ (scales * extents)).max(axis=1)
    return SecondLayer(scales, origins, ramps, biases, np.ldexp(2.0, np.frexp(largest)[1]))


def running_error(neurons: Neurons, root: Array, zone: float) -> Array:
    """How far `(n, columns)` the multiplied-out weights may be from each box's polynomial.

    It holds in any order of summation, and for points that are a dead `zone` off their place.
    """
    layer = _second_layer(neurons, root)
    dim = root.shape[1]
    # A coordinate's neuron stays below 3, and a box has 2·d gates, half of which are in its bias.
    terms = 3 * np.abs(layer.ramps).sum(axis=2) + np.abs(layer.biases)
    terms += 2 * dim * layer.penalties[:, None]
    # The weights' own rounding comes on top of that of the sum.
    shifts = sum_rounding(4 * dim + 8) * terms
    changes = np.expm1(neurons.degree * np.log1p(shifts))
    changes += sum_rounding(len(neurons.forms) + neurons.degree + 2) * (1 + changes)
    moves = zone / (neurons.high - neurons.low)
    from_moves = np.einsum("nj,njc->nc", moves, neurons.slopes)
    return np.einsum("nk,nkc->nc", changes, np.abs(neurons.outputs)) + from_moves


def perceptron_of(neurons: Neurons, root: Array, sizes: Array, is_complex: bool) -> OneChannel:
    """The weights for boxes that tile the `root` `(2, d)`, whose columns have these `sizes`."""
    layer = _second_layer(neurons, root)
    count, width, dim = layer.ramps.shape
    rows = [np.arange(count * width).repeat(dim)]
    columns = [np.tile(np.arange(dim), count * width)]
    weights = [layer.ramps.ravel()]
    biases = layer.biases.copy()
    W1 = [np.diag(layer.scales)]
    b1 = [-layer.scales * layer.origins]

    for axis in range(dim):
        # The root's own faces need no gate, so a point on the mesh's boundary cannot miss its box.
        planes = np.unique(neurons.low[neurons.low[:, axis] > root[0, axis], axis])
        first = sum(map(len, b1))
        W1.append(np.outer(np.ones(len(planes)), GATE_SCALE * W1[0][axis]))
        b1.append(-GATE_SCALE * layer.scales[axis] * planes)
        for ends, outermost, sign in (neurons.low, root[0], 1), (neurons.high, root[1], -1):
            gated = np.flatnonzero(ends[:, axis] != outermost[axis])
            rows.append((width * gated[:, None] + np.arange(width)).ravel())
            columns.append((first + np.searchsorted(planes, ends[gated, axis])).repeat(width))
            weights.append(sign * layer.penalties[gated].repeat(width))
            biases[gated] -= (sign > 0) * layer.penalties[gated, None]

    places = (np.concatenate(rows), np.concatenate(columns))
    W2 = coo_array(
        (np.concatenate(weights), places), shape=(count * width, sum(map(len, b1)))
    ).tocsr()
    W2.eliminate_zeros()
    outputs = neurons.outputs.reshape(count * width, -1) * sizes
    W3 = np.ascontiguousarray((outputs.view(complex) if is_complex else outputs).T)
    return OneChannel(np.vstack(W1), np.concatenate(b1), W2, biases.ravel(), W3, neurons.degree)
