"""The literal network in PyTorch. The caller has checked that PyTorch is installed."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.layers.weights import Weights


class FirstActivation(nn.Module):
    """`[t > 0] + relu(t)`, `relu(t)`, or for "two-channel" the first two side by side."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def forward(self, t: Tensor) -> Tensor:
        if self.kind == "relu":
            return t.relu()
        steps = (t > 0).to(t.dtype)
        return steps + t.relu() if self.kind == "step+relu" else torch.cat([steps, t.relu()], -1)

    def extra_repr(self) -> str:
        return self.kind


class ReluPower(nn.Module):
    """`relu(z)` to the power `degree`, and for degree zero `[z > 0]`."""

    def __init__(self, degree: int, is_complex: bool) -> None:
        super().__init__()
        self.degree, self.is_complex = degree, is_complex

    def forward(self, z: Tensor) -> Tensor:
        powers = z.relu() ** self.degree if self.degree else (z > 0).to(z.dtype)
        return torch.complex(powers, torch.zeros_like(powers)) if self.is_complex else powers

    def extra_repr(self) -> str:
        return f"degree={self.degree}"


class DivideByLast(nn.Module):
    """The other outputs over the last, which counts the cells that hold the point."""

    def forward(self, outputs: Tensor) -> Tensor:
        counts = outputs[..., -1:].real
        return outputs[..., :-1] / torch.where(counts > 0.5, counts, 1)


class SparseLinear(nn.Module):
    """A linear layer whose `weight` holds the matrix's entries at the fixed `places`."""

    def __init__(self, matrix: Any, bias: Array) -> None:
        super().__init__()
        matrix.sum_duplicates()
        entries, (self.out_features, self.in_features) = matrix.tocoo(), matrix.shape
        self.weight, self.bias = (nn.Parameter(torch.tensor(a)) for a in (entries.data, bias))
        # Not a buffer: code that averages models does arithmetic on those.
        self.places = torch.tensor(np.array([entries.row, entries.col], np.int64))

    def forward(self, h: Tensor) -> Tensor:
        places, shape = self.places.to(h.device), (self.out_features, self.in_features)
        matrix = torch.sparse_coo_tensor(
            places, self.weight, shape, is_coalesced=True, check_invariants=False
        )
        products = torch.sparse.mm(matrix, h.reshape(-1, self.in_features).T.contiguous())
        return products.T.reshape(*h.shape[:-1], self.out_features) + self.bias

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, nonzeros={len(self.weight)}"


def make_sequential(weights: Weights, second: Any) -> nn.Sequential:
    """See `Weights.to_torch`. `second` is the second layer's matrix, dense or sparse."""
    return nn.Sequential(
        _linear(weights.W1.copy(), weights.b1),
        FirstActivation(weights.activation),
        (_linear if isinstance(second, np.ndarray) else SparseLinear)(second, weights.b2),
        ReluPower(weights.degree, np.iscomplexobj(weights.W3)),
        _linear(weights.W3.copy(), None),
        *[DivideByLast()] * weights.divides,
    )


def _linear(matrix: Array, bias: Array | None) -> nn.Linear:
    layer = nn.Linear(matrix.shape[1], matrix.shape[0], bias is not None, device="meta")
    layer.weight = nn.Parameter(torch.as_tensor(matrix))
    if bias is not None:
        layer.bias = nn.Parameter(torch.tensor(bias))
    return layer
