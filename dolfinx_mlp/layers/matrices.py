"""The layers as plain matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import check_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The first layer's activations: ρ0 and ρ1 side by side, their sum, and ρ1 alone.
TWO_CHANNEL = "two-channel"
STEP_PLUS_RELU = "step+relu"
RELU = "relu"


class TwoChannel(NamedTuple):
    """The fields of `dolfinx_mlp.Layers`."""

    W1: Array
    b1: Array
    W20: csr_array
    W21: csr_array
    b2: Array
    W3: Array
    degree: int


class OneChannel(NamedTuple):
    """The fields of `dolfinx_mlp.MLP`."""

    W1: Array
    b1: Array
    W2: csr_array
    b2: Array
    W3: Array
    degree: int


class Matrices(NamedTuple):
    """Either of those, with all that it takes to multiply them out.

    Attributes:
        channels: The second layer's matrix `(n2, n1)` for each channel of the first activation.
        divides: Whether the last output divides the others.
    """

    W1: Array
    b1: Array
    channels: list[csr_array]
    b2: Array
    W3: Array
    degree: int
    activation: str
    divides: bool

    def second_layer(self) -> csr_array:
        """The channels' matrices side by side."""
        from scipy.sparse import hstack

        return hstack(self.channels, format="csr")

    def dense_second_layer(self) -> Array:
        """The same as a plain array, if it fits in memory."""
        matrix = self.second_layer()
        rows, columns = matrix.shape
        what = f"A dense layer of {rows:,} x {columns:,}"
        check_memory(8 * rows * columns, what, "Leave out dense=True")
        return matrix.toarray()
