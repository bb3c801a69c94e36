"""The weights that users get."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dolfinx_mlp.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Layers:
    """The paper's two-channel form, `W3 ρk(W20 ρ0(t) + W21 ρ1(t) + b2)` with `t = W1 x + b1`.

    Here ρ0(t) = [t > 0], ρk(t) = max(t, 0)^k and k is `degree`. For the "averaged" construction,
    divide by the last output.

    Attributes:
        W1: `(n1, d)`.
        b1: `(n1,)`.
        W20: `(n2, n1)`, sparse.
        W21: `(n2, n1)`, sparse.
        b2: `(n2,)`.
        W3: `(m, n2)`.
    """

    W1: Array
    b1: Array
    W20: csr_array
    W21: csr_array
    b2: Array
    W3: Array
    degree: int


@dataclass(frozen=True)
class MLP:
    """A plain perceptron, `W3 ρk(W2 σ(W1 x + b1) + b2)` with k = `degree`.

    σ is ρ0 + ρ1 for `Network.mlp`, and ρ1 for `Network.relu`. For the "averaged" construction,
    divide by the last output.

    Attributes:
        W1: `(r1, d)`.
        b1: `(r1,)`.
        W2: `(n2, r1)`, sparse.
        b2: `(n2,)`.
        W3: `(m, n2)`.
    """

    W1: Array
    b1: Array
    W2: csr_array
    b2: Array
    W3: Array
    degree: int
