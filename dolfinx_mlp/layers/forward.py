"""The layers multiplied out: the definition of the network."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import compiled_kernel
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


def multiply_out(weights: Matrices, x: Array) -> Array:
    """All outputs `(n, rows of W3)` at `x` `(n, d)`, in bounded memory."""
    W1, b1, b2 = (np.array(a, float, order="C") for a in (weights.W1, weights.b1, weights.b2))
    W3 = np.array(weights.W3.T, np.result_type(weights.W3, float), order="C")
    # Unsigned indices spare the kernel a test.
    matrices = tuple(
        (m.indptr.view(f"u{m.indptr.itemsize}"), m.indices.view(f"u{m.indices.itemsize}"), m.data)
        for m in weights.channels
    )
    first, last = (W1, b1, np.array(ACTIVATIONS[weights.activation])), W3.view(np.float64)
    out = np.empty((len(x), last.shape[1]))

    def work(piece: slice) -> None:
        points = np.pad(x[piece], ((0, -len(x[piece]) % GROUP), (0, 0)))
        points = np.ascontiguousarray(points.reshape(-1, GROUP, x.shape[1]).swapaxes(1, 2))
        sums = np.zeros((len(points), last.shape[1], GROUP))
        hidden = aligned(2 * len(matrices) * len(b1))
        _multiply(first, matrices, b2, int(weights.degree), last, points, hidden, sums)
        out[piece] = sums.swapaxes(1, 2).reshape(-1, last.shape[1])[: len(out[piece])]

    in_pieces(work, len(x), len(b2) // NEURONS_PER_POINT + 1)
    return out.view(W3.dtype)


@compiled_kernel
def _multiply(
    first: tuple,
    matrices: tuple,
    b2: Array,
    degree: int,
    W3: Array,
    x: Array,
    hidden: Array,
    sums: Array,
) -> None:
    (W1, b1, mixes), channels = first, len(matrices)
    for group in range(len(x)):
        for neuron in range(len(b1)):
            for half in range(0, GROUP, LANES):
                t = spread(0)
                for j in range(W1.shape[1]):
                    t += spread(W1[neuron, j]) * load(x, (group * W1.shape[1] + j) * GROUP + half)
                t += spread(b1[neuron])
                for channel in range(channels):
                    active = spread(mixes[channel, 0]) + spread(mixes[channel, 1]) * t
                    store(
                        hidden,
                        (neuron * channels + channel) * GROUP + half,
                        where_positive(t, active),
                    )
        for neuron in range(len(b2)):
            low = high = spread(b2[neuron])
            for channel in range(channels):
                starts, columns, weights = matrices[channel]
                for entry in range(np.uint64(starts[neuron]), np.uint64(starts[neuron + 1])):
                    weight, place = (
                        spread(weights[entry]),
                        (np.int64(columns[entry]) * channels + channel) * GROUP,
                    )
                    low += weight * load(hidden, place)
                    high += weight * load(hidden, place + LANES)
            # Few neurons fire, and powers are dear.
            if not (any_positive(low) | any_positive(high)):
                continue
            for half in range(0, GROUP, LANES):
                z, power = high if half else low, spread(1)
                for _ in range(degree):
                    power *= z
                for output in range(W3.shape[1]):
                    place = (group * W3.shape[1] + output) * GROUP + half
                    store(
                        sums,
                        place,
                        load(sums, place) + spread(W3[neuron, output]) * where_positive(z, power),
                    )


def divide_by_last(outputs: Array) -> Array:
    """The mean `(n, m)` from outputs `(n, m + 1)` whose last counts the cells; zero for none."""
    counts = outputs[:, -1:].real
    return outputs[:, :-1] / np.where(counts > 0.5, counts, 1)
