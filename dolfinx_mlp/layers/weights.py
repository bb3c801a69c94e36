"""The weights that users get, which can be called, printed and exported."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dolfinx_mlp.arrays import Array, as_points
from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.layers.forward import divide_by_last, multiply_out
from dolfinx_mlp.limits import MAX_COORDINATE, check_memory
from dolfinx_mlp.tables import Piecewise

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MATRICES = ("W1", "b1", "W2", "W20", "W21", "b2", "W3")


class Weights:
    """What `Layers` and `MLP` have in common."""

    # No field and no entry of `vars`, which programs go through for the arrays.
    __slots__ = ("_form",)

    if TYPE_CHECKING:
        W1: Array
        b1: Array
        b2: Array
        W3: Array
        degree: int

    def _of(self, piecewise: Piecewise, activation: str) -> Self:
        """Note what the outputs mean, and which the first activation is."""
        divides = piecewise.description.rule.divides
        form = {"value_shape": piecewise.value_shape, "divides": divides}
        object.__setattr__(self, "_form", form | {"activation": activation})
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_form": getattr(self, "_form", {})}

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "_form", state.pop("_form", {}))
        vars(self).update(state)

    @property
    def divides(self) -> bool:
        """Whether the last output divides the others, as for the "averaged" construction."""
        return getattr(self, "_form", {}).get("divides", False)

    @property
    def activation(self) -> str:
        """The first one: "two-channel", "step+relu" for ρ0 + ρ1, or "relu"."""
        if known := getattr(self, "_form", {}).get("activation"):
            return known
        if isinstance(self, Layers):
            return "two-channel"
        # Of weights that were put together by hand, only those of `mlp` double their neurons.
        once, twice = np.array_split(np.column_stack([self.W1, self.b1]), 2)
        return "step+relu" if np.array_equal(2 * once, twice) else "relu"

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in MATRICES if hasattr(self, name)}

    @property
    def _channels(self) -> list[csr_array]:
        """The second layer's matrix `(n2, n1)` for each channel of the first activation."""
        from scipy.sparse import csr_array

        matrices = [csr_array(m, dtype=float) for name, m in self._arrays().items() if "W2" in name]
        shape = (len(self.b2), len(self.b1))
        fits = all(m.shape == shape and m.indices.max(initial=-1) < shape[1] for m in matrices)
        if not fits or len(self.W1) != shape[1] or self.W3.shape[1] != shape[0]:
            raise InputError(
                f"The matrices do not fit layers of {shape[1]} and {shape[0]} neurons."
            )
        return matrices

    @property
    def nonzeros(self) -> int:
        """The number of weights and biases that are not zero."""
        return sum(int(np.count_nonzero(_entries(array))) for array in self._arrays().values())

    def __call__(self, x: Any) -> Array:
        """Multiply the weights out, in bounded memory.

        Args:
            x: Points `(n, d)`, or `(n, 3)` whose columns past d are ignored.

        Returns:
            An array `(n, *value_shape)`: zero outside the mesh, and NaN where a coordinate is.

        Raises:
            dolfinx_mlp.Error: `x` has another shape, or the matrices do not fit each other.
        """
        dim = self.W1.shape[1]
        points, leading = as_points(x, tuple(sorted({dim, max(dim, 3)})))
        far = ~(np.abs(points[:, :dim]) <= MAX_COORDINATE).all(axis=1)
        values = multiply_out(self, np.where(far[:, None], 0, points[:, :dim]))
        values = divide_by_last(values) if self.divides else values
        values[far] = 0
        values[np.isnan(points).any(axis=1)] = np.nan
        return values.reshape(
            leading + getattr(self, "_form", {}).get("value_shape", values.shape[1:])
        )

    def __repr__(self) -> str:
        sizes = " -> ".join(map(str, [self.W1.shape[1], len(self.b1), len(self.b2), len(self.W3)]))
        lines = [
            f"{type(self).__name__}: {sizes}, {self.nonzeros:,} nonzero weights and biases",
            f"  activations   {self.activation}, then relu to the power {self.degree}"
            + "; divide by the last output" * self.divides,
        ]
        for name, array in self._arrays().items():
            entries, shape = _entries(array), " x ".join(map(str, array.shape))
            largest, count = np.abs(entries).max(initial=0), np.count_nonzero(entries)
            lines.append(f"  {name:14}{shape:20}{count:12,} nonzero, largest {largest:.3g}")
        return "\n".join(lines)

    def to_torch(self, dense: bool = False) -> Any:
        """A float64 `torch.nn.Sequential`: linear, activation, linear, activation, linear.

        Args:
            dense: Make the second layer a plain `torch.nn.Linear` too, and not a sparse one.

        Returns:
            A model from `(n, d)` to `(n, m)`. For "averaged", a sixth module divides.

        Raises:
            dolfinx_mlp.Error: The dense matrix would not fit in memory; the message gives its size.
        """
        require("torch", "to_torch()", "torch")
        from dolfinx_mlp.export.torch_perceptron import make_sequential

        return make_sequential(self, self._second_layer(dense))

    def to_jax(self) -> Callable[[Any], Any]:
        """The function of `to_torch`, for `jit`, `grad` and `vmap`. It needs JAX's 64-bit mode."""
        require("jax", "to_jax()", "jax")
        from dolfinx_mlp.export.jax_perceptron import make_perceptron

        return make_perceptron(self)

    def to_onnx(self, path: str | PathLike[str], dense: bool = False) -> None:
        """Write the model of `to_torch`, with input `x` `(n, d)` and output `u` `(n, m)`.

        Args:
            path: The file.
            dense: Store the second layer as a plain matrix.

        Raises:
            dolfinx_mlp.Error: The weights are complex, or the dense matrix would be too large.
        """
        require("onnx", "to_onnx()", "onnx")
        from dolfinx_mlp.export.onnx_model import write_perceptron

        write_perceptron(self, path, dense)

    def _second_layer(self, dense: bool) -> Any:
        """The channels' matrices side by side."""
        from scipy.sparse import hstack

        matrix = hstack(self._channels, format="csr")
        if dense:
            rows, columns = matrix.shape
            check_memory(
                8 * rows * columns,
                f"A dense layer of {rows:,} x {columns:,}",
                "Leave out dense=True",
            )
        return matrix.toarray() if dense else matrix


def _entries(array: Any) -> Array:
    return array if isinstance(array, np.ndarray) else array.data


@dataclass(frozen=True, repr=False)
class Layers(Weights):
    """The paper's two-channel form, `W3 ρk(W20 ρ0(t) + W21 ρ1(t) + b2)` with `t = W1 x + b1`.

    Here ρ0(t) = [t > 0] and ρk(t) = max(t, 0)^k. For the "averaged" construction, the last
    output divides the others.

    Attributes:
        W1: `(n1, d)`.
        b1: `(n1,)`.
        W20: `(n2, n1)`, sparse.
        W21: `(n2, n1)`, sparse.
        b2: `(n2,)`.
        W3: `(m, n2)`.
        degree: The power k.
    """

    W1: Array
    b1: Array
    W20: csr_array
    W21: csr_array
    b2: Array
    W3: Array
    degree: int


@dataclass(frozen=True, repr=False)
class MLP(Weights):
    """A plain perceptron, `W3 ρk(W2 σ(W1 x + b1) + b2)`.

    σ is ρ0 + ρ1 for `Network.mlp`, and ρ1 for `Network.relu`.

    Attributes:
        W1: `(r1, d)`.
        b1: `(r1,)`.
        W2: `(n2, r1)`, sparse.
        b2: `(n2,)`.
        W3: `(m, n2)`.
        degree: The power k.
    """

    W1: Array
    b1: Array
    W2: csr_array
    b2: Array
    W3: Array
    degree: int
