"""The weights that users get, which can be called, printed and exported."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, Json, PathName, as_flag, as_points
from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.layers.forward import divide_by_last, multiply_out
from dolfinx_mlp.layers.matrices import (
    RELU,
    STEP_PLUS_RELU,
    TWO_CHANNEL,
    Matrices,
    OneChannel,
    TwoChannel,
)
from dolfinx_mlp.limits import MAX_COORDINATE
from dolfinx_mlp.tables import Piecewise

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from torch.nn import Sequential

    from dolfinx_mlp.export.jax.perceptron import PerceptronFunction

SECOND_LAYERS = ("W2", "W20", "W21")
MATRICES = ("W1", "b1", *SECOND_LAYERS, "b2", "W3")


class Meaning(NamedTuple):
    """What the matrices do not say. Weights that a user has put together have the defaults."""

    value_shape: tuple[int, ...] | None = None
    divides: bool = False
    activation: str = ""
    error: float | None = None


class Weights:
    """What `Layers` and `MLP` have in common."""

    # It is no field and no entry of `vars`, which programs go through for the arrays.
    __slots__ = ("_known_meaning",)

    if TYPE_CHECKING:
        W1: Array
        b1: Array
        b2: Array
        W3: Array
        degree: int

    @classmethod
    def _of(cls, matrices: OneChannel | TwoChannel, meaning: Meaning) -> Self:
        weights = cls(*matrices)
        object.__setattr__(weights, "_known_meaning", meaning)
        return weights

    @property
    def _meaning(self) -> Meaning:
        return getattr(self, "_known_meaning", Meaning())

    def __getstate__(self) -> Json:
        return vars(self) | {"_form": self._meaning._asdict()}

    def __setstate__(self, state: Json) -> None:
        object.__setattr__(self, "_known_meaning", Meaning(**state.pop("_form", {})))
        vars(self).update(state)

    @property
    def divides(self) -> bool:
        """Whether the last output divides the others, as for the "averaged" construction."""
        return self._meaning.divides

    @property
    def activation(self) -> str:
        """The first one: "two-channel", "step+relu" for ρ0 + ρ1, or "relu"."""
        if self._meaning.activation:
            return self._meaning.activation
        if isinstance(self, Layers):
            return TWO_CHANNEL
        # Of weights that were put together by hand, only those of `mlp` double their neurons.
        once, twice = np.array_split(np.column_stack([self.W1, self.b1]), 2)
        return STEP_PLUS_RELU if np.array_equal(2 * once, twice) else RELU

    def _arrays(self) -> dict[str, Array | csr_array]:
        return {name: getattr(self, name) for name in MATRICES if hasattr(self, name)}

    def _matrices(self) -> Matrices:
        """The weights, checked: a user may have changed them, and the kernel checks no index."""
        from scipy.sparse import csr_array

        arrays = self._arrays()
        channels = [
            csr_array(arrays[name], dtype=float) for name in SECOND_LAYERS if name in arrays
        ]
        first_width = len(self.b1)
        second_width = len(self.b2)
        fits = len(self.W1) == first_width and self.W3.shape[1] == second_width
        for channel in channels:
            fits &= channel.shape == (second_width, first_width)
            fits &= channel.indices.max(initial=-1) < first_width
        if not fits:
            raise InputError(
                f"The matrices do not fit layers of {first_width} and {second_width} neurons. "
                "Give W1 a row for each entry of b1, and W3 a column for each entry of b2."
            )
        return Matrices(
            self.W1, self.b1, channels, self.b2, self.W3, self.degree, self.activation, self.divides
        )

    @property
    def nonzeros(self) -> int:
        """The number of weights and biases that are not zero."""
        return sum(int(np.count_nonzero(_entries(array))) for array in self._arrays().values())

    def __call__(self, x: ArrayLike) -> Array:
        """Multiply the weights out, in bounded memory.

        Args:
            x: Points `(n, d)`, or `(n, 3)` whose columns past d are ignored.

        Returns:
            An array `(n, *value_shape)`, with NaN where a coordinate is. Outside the mesh it is
            zero, but after `compress` it means nothing there.

        Raises:
            dolfinx_mlp.Error: `x` has another shape, or the matrices do not fit each other.
        """
        dim = self.W1.shape[1]
        points, leading = as_points(x, tuple(sorted({dim, max(dim, 3)})))
        far = ~(np.abs(points[:, :dim]) <= MAX_COORDINATE).all(axis=1)
        values = multiply_out(self._matrices(), np.where(far[:, None], 0, points[:, :dim]))
        values = divide_by_last(values) if self.divides else values
        values[far] = 0
        values[np.isnan(points).any(axis=1)] = np.nan
        value_shape = self._meaning.value_shape
        return values.reshape(leading + (values.shape[1:] if value_shape is None else value_shape))

    def __repr__(self) -> str:
        sizes = " -> ".join(map(str, [self.W1.shape[1], len(self.b1), len(self.b2), len(self.W3)]))
        activations = f"{self.activation}, then relu to the power {self.degree}"
        if self.divides:
            activations += "; divide by the last output"
        lines = [
            f"{type(self).__name__}: {sizes}, {self.nonzeros:,} nonzero weights and biases",
            f"  activations   {activations}",
        ]
        if self._meaning.error:
            lines.append(f"  error         at most {self._meaning.error:.3g} of the largest value")
        for name, array in self._arrays().items():
            entries = _entries(array)
            shape = " x ".join(map(str, array.shape))
            largest = np.abs(entries).max(initial=0)
            count = np.count_nonzero(entries)
            lines.append(f"  {name:14}{shape:20}{count:12,} nonzero, largest {largest:.3g}")
        return "\n".join(lines)

    def to_torch(self, dense: bool = False) -> Sequential:
        """A float64 `torch.nn.Sequential`: linear, activation, linear, activation, linear.

        Args:
            dense: Make the second layer a plain `torch.nn.Linear` too, and not a sparse one.

        Returns:
            A model from `(n, d)` to `(n, m)`. For "averaged", a sixth module divides. Unless it
            is that of `relu`, it refuses a cast to fewer digits.

        Raises:
            dolfinx_mlp.Error: The dense matrix would not fit in memory; the message gives its size.
        """
        require("torch", "to_torch()", "torch")
        from dolfinx_mlp.export.torch.perceptron import make_sequential

        return make_sequential(self._matrices(), as_flag(dense, "dense"))

    def to_jax(self) -> PerceptronFunction:
        """The function of `to_torch`, for `jit`, `grad` and `vmap`. It needs JAX's 64-bit mode."""
        require("jax", "to_jax()", "jax")
        from dolfinx_mlp.export.jax.perceptron import make_perceptron

        return make_perceptron(self._matrices())

    def to_onnx(self, path: PathName, dense: bool = False) -> None:
        """Write the model of `to_torch`, with input `x` `(n, d)` and output `u` `(n, m)`.

        Args:
            path: The file.
            dense: Store the second layer as a plain matrix.

        Raises:
            dolfinx_mlp.Error: The weights are complex, or the dense matrix would be too large.
        """
        require("onnx", "to_onnx()", "onnx")
        from dolfinx_mlp.export.onnx.model import write_perceptron

        write_perceptron(self._matrices(), path, as_flag(dense, "dense"))


def _entries(array: Array | csr_array) -> Array:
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

    σ is ρ0 + ρ1 for `Network.mlp` and `Network.compress`, and ρ1 for `Network.relu`.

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

    @property
    def error(self) -> float | None:
        """The proved bound of `Network.compress` on the difference from its network.

        It is relative to each field's largest value. It is 0.0 for `mlp`, and None for `relu` and
        for weights that were put together by hand.
        """
        return self._meaning.error


def layers_of(matrices: TwoChannel, piecewise: Piecewise) -> Layers:
    """What a user gets of the `matrices` of a function."""
    return Layers._of(matrices, _meaning_of(piecewise, TWO_CHANNEL))


def mlp_of(matrices: OneChannel, piecewise: Piecewise, activation: str) -> MLP:
    """The same, for a plain perceptron."""
    return MLP._of(matrices, _meaning_of(piecewise, activation))


def compressed_mlp(matrices: OneChannel, piecewise: Piecewise, error: float) -> MLP:
    """The same, for one on boxes."""
    meaning = Meaning(value_shape=piecewise.value_shape, activation=STEP_PLUS_RELU, error=error)
    return MLP._of(matrices, meaning)


def _meaning_of(piecewise: Piecewise, activation: str) -> Meaning:
    error = None if activation == RELU else 0.0
    return Meaning(piecewise.value_shape, piecewise.description.rule.divides, activation, error)
