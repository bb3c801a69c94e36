"""The layers multiplied out: the definition of the network."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import compiled_kernel, inlined
from dolfinx_mlp.kernels.lanes import (
    LANES,
    aligned,
    any_positive,
    load,
    spread,
    store,
    where_positive,
)
from dolfinx_mlp.kernels.threads import in_pieces
from dolfinx_mlp.layers.matrices import RELU, STEP_PLUS_RELU, TWO_CHANNEL, Matrices

# How much of ρ0 and of ρ1 each channel of the first layer's activation has.
ACTIVATIONS = {TWO_CHANNEL: [[1.0, 0], [0, 1]], STEP_PLUS_RELU: [[1.0, 1]], RELU: [[0.0, 1]]}
# A weight is read once for this many points, in two vectors.
GROUP = 2 * LANES
NEURONS_PER_POINT = 32


class FirstLayer(NamedTuple):
    """Its `activations` `(channels, 2)` are a row of ACTIVATIONS."""

    W1: Array
    b1: Array
    activations: Array


def multiply_out(weights: Matrices, x: Array) -> Array:
    """All outputs `(n, rows of W3)` at `x` `(n, d)`, in bounded memory."""
    first = FirstLayer(
        W1=np.array(weights.W1, float, order="C"),
        b1=np.array(weights.b1, float),
        activations=np.array(ACTIVATIONS[weights.activation]),
    )
    channels = tuple(
        (_unsigned(matrix.indptr), _unsigned(matrix.indices), matrix.data)
        for matrix in weights.channels
    )
    b2 = np.array(weights.b2, float)
    W3 = np.array(weights.W3.T, np.result_type(weights.W3, float), order="C")
    real_W3 = W3.view(np.float64)
    output_count = real_W3.shape[1]
    out = np.empty((len(x), output_count))

    def work(piece: slice) -> None:
        count = len(x[piece])
        points = np.pad(x[piece], ((0, -count % GROUP), (0, 0)))
        groups = np.ascontiguousarray(points.reshape(-1, GROUP, x.shape[1]).swapaxes(1, 2))
        sums = np.zeros((len(groups), output_count, GROUP))
        hidden = aligned(2 * len(channels) * len(first.b1))
        _multiply(first, channels, b2, int(weights.degree), real_W3, groups, hidden, sums)
        out[piece] = sums.swapaxes(1, 2).reshape(-1, output_count)[:count]

    in_pieces(work, len(x), len(b2) // NEURONS_PER_POINT + 1)
    return out.view(W3.dtype)


def _unsigned(indices: Array) -> Array:
    """Unsigned indices spare a kernel its test for negative ones."""
    return indices.view(f"u{indices.itemsize}")


@compiled_kernel
def _multiply(
    first: FirstLayer,
    channels: tuple,
    b2: Array,
    degree: int,
    W3: Array,
    x: Array,
    hidden: Array,
    sums: Array,
) -> None:
    """Add to `sums` `(groups, m, GROUP)` the outputs at the points `x` `(groups, d, GROUP)`."""
    channel_count = len(channels)
    for group in range(len(x)):
        _first_layer(first, x, group, hidden, channel_count)
        for neuron in range(len(b2)):
            low = spread(b2[neuron])
            high = spread(b2[neuron])
            for channel in range(channel_count):
                starts, columns, weights = channels[channel]
                for entry in range(np.uint64(starts[neuron]), np.uint64(starts[neuron + 1])):
                    weight = spread(weights[entry])
                    place = (np.int64(columns[entry]) * channel_count + channel) * GROUP
                    low += weight * load(hidden, place)
                    high += weight * load(hidden, place + LANES)
            # Few neurons fire, and powers take long.
            if any_positive(low) | any_positive(high):
                start = group * W3.shape[1] * GROUP
                _add_outputs(low, degree, W3, neuron, sums, start)
                _add_outputs(high, degree, W3, neuron, sums, start + LANES)


@inlined
def _first_layer(
    first: FirstLayer, x: Array, group: int, hidden: Array, channel_count: int
) -> None:
    W1, b1, activations = first
    dim = W1.shape[1]
    for neuron in range(len(b1)):
        for half in range(0, GROUP, LANES):
            t = spread(0)
            for j in range(dim):
                t += spread(W1[neuron, j]) * load(x, (group * dim + j) * GROUP + half)
            t += spread(b1[neuron])
            for channel in range(channel_count):
                active = spread(activations[channel, 0]) + spread(activations[channel, 1]) * t
                place = (neuron * channel_count + channel) * GROUP + half
                store(hidden, place, where_positive(t, active))


@inlined
def _add_outputs(z: object, degree: int, W3: Array, neuron: int, sums: Array, start: int) -> None:
    """Add a neuron's share to each output, for the lanes in which its input is `z`."""
    power = spread(1)
    for _ in range(degree):
        power *= z
    active = where_positive(z, power)
    for output in range(W3.shape[1]):
        place = start + output * GROUP
        store(sums, place, load(sums, place) + spread(W3[neuron, output]) * active)


def divide_by_last(outputs: Array) -> Array:
    """The mean `(n, m)` from outputs `(n, m + 1)` whose last counts the cells; zero for none."""
    counts = outputs[:, -1:].real
    return outputs[:, :-1] / np.where(counts > 0.5, counts, 1)
