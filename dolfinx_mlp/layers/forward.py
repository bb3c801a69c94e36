"""The layers multiplied out: the definition of the network."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.layers.weights import Layers

# Activations held at once; they then stay in the processor's cache on small meshes.
CHUNK_ACTIVATIONS = 2**18
MIN_CHUNK_POINTS = 4


def multiply_out(layers: Layers, x: Array) -> Array:
    """All outputs `(n, rows of W3)` at the points `x` `(n, d)`, in bounded memory."""
    step = max(MIN_CHUNK_POINTS, CHUNK_ACTIVATIONS // max(*layers.W20.shape, 1))
    outputs = np.empty((len(x), len(layers.W3)), layers.W3.dtype)
    for start in range(0, len(x), step):
        first = layers.W1 @ x[start : start + step].T + layers.b1[:, None]
        second = layers.W20 @ (first > 0).astype(float)
        second += layers.b2[:, None]
        second += layers.W21 @ first.clip(min=0, out=first)
        # Few neurons fire, and powers are dear.
        firing = second > 0
        powers = second[firing] ** layers.degree
        second[:] = 0
        second[firing] = powers
        outputs[start : start + step] = (layers.W3 @ second).T
    return outputs


def divide_by_last(outputs: Array) -> Array:
    """The mean `(n, m)` from outputs `(n, m + 1)` whose last counts the cells; zero for none."""
    counts = outputs[:, -1:].real
    return outputs[:, :-1] / np.where(counts > 0.5, counts, 1)
