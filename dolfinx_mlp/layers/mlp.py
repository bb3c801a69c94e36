"""The plain perceptron with the one activation ρ* = ρ0 + ρ1."""

import numpy as np
from scipy.sparse import hstack

from dolfinx_mlp.layers.localizer import check_size, expand
from dolfinx_mlp.layers.matrices import OneChannel
from dolfinx_mlp.tables import Piecewise


def plain_mlp(piecewise: Piecewise) -> OneChannel:
    """Apply the paper's identities ρ0(t) = 2ρ*(t) - ρ*(2t) and ρ1(t) = ρ*(2t) - ρ*(t)."""
    check_size(piecewise, piecewise.tables.widths[1], "mlp()", copies=2)
    layers = expand(piecewise)
    return OneChannel(
        W1=np.concatenate([layers.W1, 2 * layers.W1]),
        b1=np.concatenate([layers.b1, 2 * layers.b1]),
        W2=hstack([2 * layers.W20 - layers.W21, layers.W21 - layers.W20], format="csr"),
        b2=layers.b2,
        W3=layers.W3,
        degree=layers.degree,
    )
