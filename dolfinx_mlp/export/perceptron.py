"""The literal network on tensors, for the frameworks that have no sparse matrices."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.ops import LayerOps, Tensor, Tensors, rows_per_chunk
from dolfinx_mlp.layers.matrices import RELU, STEP_PLUS_RELU, Matrices


class Perceptron(NamedTuple):
    """The steps of `Matrices`. The second layer is dense if it has no `numbers_per_point`."""

    activation: str
    degree: int
    divides: bool
    numbers_per_point: int

    def __call__(self, ops: LayerOps, arrays: Tensors, x: Tensor) -> Tensor:
        """The outputs `(n, m)` at `x` `(n, d)`."""

        def chunk(x: Tensor) -> Tensor:
            hidden = self._first_activation(ops, ops.linear(x, arrays["W1"], arrays["b1"]))
            if self.numbers_per_point:
                inputs = ops.take(hidden, arrays["W2_columns"], -1)
                z = ops.sum(inputs * arrays["W2"]) + arrays["b2"]
            else:
                z = ops.linear(hidden, arrays["W2"], arrays["b2"])
            powers = ops.relu(z) ** self.degree if self.degree else ops.real(z > 0)
            u = ops.linear(powers, arrays["W3"])
            if not self.divides:
                return u
            return u[:, :-1] / ops.where(u[:, -1:] > 0.5, u[:, -1:], 1)

        if not self.numbers_per_point:
            return chunk(x)
        return ops.in_chunks(chunk, x, rows_per_chunk(self.numbers_per_point))

    def _first_activation(self, ops: LayerOps, t: Tensor) -> Tensor:
        if self.activation == RELU:
            return ops.relu(t)
        if self.activation == STEP_PLUS_RELU:
            return ops.real(t > 0) + ops.relu(t)
        return ops.concat([ops.real(t > 0), ops.relu(t)])


def build_perceptron(matrices: Matrices, dense: bool) -> tuple[Perceptron, dict[str, Array]]:
    """The steps and their arrays. A complex output is two real ones; a divisor stays one."""
    W3 = matrices.W3
    if np.iscomplexobj(W3):
        W3 = np.stack([W3.real, W3.imag], axis=1).reshape(-1, W3.shape[1])
        W3 = W3[:-1] if matrices.divides else W3
    arrays = {"W1": matrices.W1, "b1": matrices.b1, "b2": matrices.b2, "W3": W3}
    arrays |= {"W2": matrices.dense_second_layer()} if dense else _in_slots(matrices)
    size = 0 if dense else max(arrays["W2"].size, 1)
    steps = Perceptron(matrices.activation, matrices.degree, matrices.divides, size)
    return steps, {name: np.ascontiguousarray(array) for name, array in arrays.items()}


def _in_slots(matrices: Matrices) -> dict[str, Array]:
    """The second layer, with as many slots in each row as the longest needs."""
    second = matrices.second_layer()
    sizes = np.diff(second.indptr)
    is_filled = np.arange(sizes.max(initial=1)) < sizes[:, None]
    weights = np.zeros(is_filled.shape)
    columns = np.zeros(is_filled.shape, np.int32)
    weights[is_filled] = second.data
    columns[is_filled] = second.indices
    return {"W2": weights, "W2_columns": columns}
