"""The literal network in PyTorch."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor, nn

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, warn
from dolfinx_mlp.layers.matrices import RELU, STEP_PLUS_RELU, Matrices

# Training turns few weights' signs. Those of another mesh differ in more than this share.
TURNED_SIGNS = 0.05


def _refuse_rounding(dtype: torch.dtype) -> None:
    if dtype != torch.float64:
        raise InputError(
            f"These weights need float64, and in {dtype} they would give wrong values at "
            'vertices and edges. For float32, use net.to_torch(routed=False, dtype="float32").'
        )


class FirstActivation(nn.Module):
    """`[t > 0] + relu(t)`, `relu(t)`, or for "two-channel" the first two side by side."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def forward(self, t: Tensor) -> Tensor:
        if self.kind == RELU:
            return t.relu()
        _refuse_rounding(t.dtype)
        steps = (t > 0).to(t.dtype)
        return steps + t.relu() if self.kind == STEP_PLUS_RELU else torch.cat([steps, t.relu()], -1)

    def extra_repr(self) -> str:
        return self.kind


class ReluPower(nn.Module):
    """`relu(z)` to the power `degree`, and for degree zero `[z > 0]`."""

    def __init__(self, degree: int, is_complex: bool) -> None:
        super().__init__()
        self.degree = degree
        self.is_complex = is_complex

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

    def __init__(self, matrix: csr_array, bias: Array) -> None:
        super().__init__()
        matrix.sum_duplicates()
        entries = matrix.tocoo()
        self.out_features, self.in_features = matrix.shape
        self.weight = nn.Parameter(torch.tensor(entries.data))
        self.bias = nn.Parameter(torch.tensor(bias))
        # This is no buffer, since code that averages models does arithmetic on those.
        self.places = torch.tensor(np.array([entries.row, entries.col], np.int64))

    def forward(self, h: Tensor) -> Tensor:
        places = self.places.to(h.device)
        inputs = h.reshape(-1, self.in_features).T.contiguous()
        sums = inputs.new_zeros(self.out_features, inputs.shape[1])
        # PyTorch's sparse product has a dense gradient. No temporary here is larger than the sums.
        step = max(self.out_features, 1)
        for start in range(0, len(self.weight), step):
            rows, columns = places[:, start : start + step]
            terms = self.weight[start : start + step, None] * inputs.index_select(0, columns)
            sums = sums.index_add(0, rows, terms)
        return sums.T.reshape(*h.shape[:-1], self.out_features) + self.bias

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, nonzeros={len(self.weight)}"

    def _save_to_state_dict(self, state: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        state[prefix + "places"] = self.places.clone()

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        places = state.pop(prefix + "places", None)
        weight = state.get(prefix + "weight")
        if weight is not None and weight.shape == self.weight.shape:
            if places is None:
                self._warn_of_other_places(weight)
            else:
                self.places = self._checked(places)
        super()._load_from_state_dict(state, prefix, *rest)

    def _checked(self, places: Tensor) -> Tensor:
        limits = torch.tensor([[self.out_features], [self.in_features]], device=places.device)
        is_alike = (places.dtype, places.shape) == (self.places.dtype, self.places.shape)
        if not (is_alike and ((places >= 0) & (places < limits)).all()):
            raise InputError(
                "The places of this state_dict's sparse layer do not fit this model. Load it into "
                "a model of the network that it came from."
            )
        return places.to(self.places.device, copy=True)

    def _warn_of_other_places(self, weight: Tensor) -> None:
        """The `state_dict`s of release 0.2 do not say where their entries are."""
        if self.weight.is_meta:
            return
        are_turned = weight.to(self.weight.device).sign() != self.weight.sign()
        if are_turned.double().mean() > TURNED_SIGNS:
            warn(
                "This state_dict does not say where its sparse weights belong, and they are unlike "
                "this model's. If it comes from another mesh, the values will be wrong."
            )


class Perceptron(nn.Sequential):
    """A `Sequential` that refuses to round its gates."""

    @property
    def _has_gates(self) -> bool:
        return any(isinstance(layer, FirstActivation) and layer.kind != RELU for layer in self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every cast comes through here, before it has changed anything."""
        if self._has_gates:
            _refuse_rounding(fn(torch.zeros(1, dtype=torch.float64)).dtype)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for name in ("0.weight", "0.bias"):
            if self._has_gates and prefix + name in state:
                _refuse_rounding(state[prefix + name].dtype)
        super()._load_from_state_dict(state, prefix, *rest)


def make_sequential(matrices: Matrices, dense: bool) -> nn.Sequential:
    """See `Weights.to_torch`."""
    second: nn.Module
    if dense:
        second = _linear(matrices.dense_second_layer(), matrices.b2)
    else:
        second = SparseLinear(matrices.second_layer(), matrices.b2)
    model = Perceptron(
        _linear(matrices.W1.copy(), matrices.b1),
        FirstActivation(matrices.activation),
        second,
        ReluPower(matrices.degree, np.iscomplexobj(matrices.W3)),
        _linear(matrices.W3.copy(), None),
    )
    return model.append(DivideByLast()) if matrices.divides else model


def _linear(matrix: Array, bias: Array | None) -> nn.Linear:
    layer = nn.Linear(matrix.shape[1], matrix.shape[0], bias is not None, device="meta")
    layer.weight = nn.Parameter(torch.as_tensor(matrix))
    if bias is not None:
        layer.bias = nn.Parameter(torch.tensor(bias))
    return layer
