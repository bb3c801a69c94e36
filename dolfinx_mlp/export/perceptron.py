"""The literal network on tensors, for the frameworks that have no sparse matrices."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.ops import LayerOps, Tensor, Tensors
from dolfinx_mlp.export.program import CHUNK_NUMBERS
from dolfinx_mlp.layers.weights import Weights


class Perceptron(NamedTuple):
    """The steps of `Weights`. The second layer is dense if it has no `numbers_per_point`."""

    activation: str
    degree: int
    divides: bool
    numbers_per_point: int

    def __call__(self, ops: LayerOps, a: Tensors, x: Tensor) -> Tensor:
        """The outputs `(n, m)` at `x` `(n, d)`."""

        def chunk(x: Tensor) -> Tensor:
            t = ops.linear(x, a["W1"], a["b1"])
            steps, hidden = ops.real(t > 0), ops.relu(t)
            if self.activation != "relu":
                hidden = (
                    steps + hidden
                    if self.activation == "step+relu"
                    else ops.concat([steps, hidden])
                )
            if self.numbers_per_point:
                z = ops.sum(ops.take(hidden, a["W2_columns"], -1) * a["W2"]) + a["b2"]
            else:
                z = ops.linear(hidden, a["W2"], a["b2"])
            u = ops.linear(ops.relu(z) ** self.degree if self.degree else ops.real(z > 0), a["W3"])
            if not self.divides:
                return u
            return u[:, :-1] / ops.where(u[:, -1:] > 0.5, u[:, -1:], 1)

        if not self.numbers_per_point:
            return chunk(x)
        return ops.in_chunks(chunk, x, CHUNK_NUMBERS // self.numbers_per_point + 1)


def build_perceptron(weights: Weights, dense: bool) -> tuple[Perceptron, dict[str, Array]]:
    """The steps and their arrays. A complex output is two real ones; a divisor stays one."""
    second, W3 = weights._second_layer(dense), weights.W3
    if np.iscomplexobj(W3):
        W3 = np.stack([W3.real, W3.imag], axis=1).reshape(-1, W3.shape[1])[
            : -1 if weights.divides else None
        ]
    arrays = {"W1": weights.W1, "b1": weights.b1, "W2": second, "b2": weights.b2, "W3": W3}
    if not dense:  # each row gets as many slots as the longest
        sizes = np.diff(second.indptr)
        filled = np.arange(sizes.max(initial=1)) < sizes[:, None]
        arrays["W2"], arrays["W2_columns"] = (
            np.zeros(filled.shape),
            np.zeros(filled.shape, np.int32),
        )
        arrays["W2"][filled], arrays["W2_columns"][filled] = second.data, second.indices
    size = 0 if dense else max(arrays["W2"].size, 1)
    steps = Perceptron(weights.activation, weights.degree, weights.divides, size)
    return steps, {name: np.ascontiguousarray(array) for name, array in arrays.items()}
