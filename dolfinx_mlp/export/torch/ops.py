"""The tensor operations, in PyTorch."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from dolfinx_mlp.export.ops import SHORT_AXIS, RowFunction, fold

# Starting an operation costs far more on an accelerator.
ACCELERATOR_CHUNKS = 32


def _is_eager(x: Tensor) -> bool:
    """Whether the operations run at once, on numbers, and are not being recorded or batched."""
    is_transformed = torch._C._are_functorch_transforms_active()
    is_captured = x.is_cuda and torch.cuda.is_current_stream_capturing()
    is_recorded = torch.jit.is_tracing() or get_proxy_mode() is not None
    return not (is_transformed or is_captured or is_recorded or x.is_meta or is_fake(x))


def _has_derivative(x: Tensor) -> bool:
    return x.requires_grad or torch.autograd.forward_ad.unpack_dual(x).tangent is not None


class TorchOps:
    """`ops.Ops` for tensors of `dtype`, in a call at the points `x`."""

    differentiable = True
    steps_together = 1

    def __init__(self, dtype: torch.dtype, x: Tensor) -> None:
        self.dtype = dtype
        self._is_compiling = torch.compiler.is_compiling()
        self.can_select = not self._is_compiling and _is_eager(x)
        self.follows_points = not self.can_select or _has_derivative(x)

    def take(self, table: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
        if axis:
            return table.gather(-1, indices.long().expand(*table.shape[:-1], -1))
        return table.index_select(0, indices.flatten()).reshape(indices.shape + table.shape[1:])

    def pick(self, rows: Tensor, places: Tensor) -> Tensor:
        return rows.gather(1, places)

    def where(self, condition: Tensor, yes: Tensor, no: Tensor | float) -> Tensor:
        return torch.where(condition, yes, no)

    def clip(self, a: Tensor, top: Tensor) -> Tensor:
        return torch.minimum(a.clamp(min=0), top)

    def integer(self, a: Tensor) -> Tensor:
        return a.to(torch.int32)

    def real(self, a: Tensor) -> Tensor:
        return a.to(self.dtype)

    def sqrt(self, a: Tensor) -> Tensor:
        return a.sqrt()

    def sum(self, a: Tensor) -> Tensor:
        # PyTorch's reductions are slow along a short last axis.
        if a.shape[-1] > SHORT_AXIS:
            return a.sum(-1, dtype=a.dtype)
        return fold(torch.add, a)

    def min(self, a: Tensor) -> Tensor:
        return a.amin(-1) if self._is_compiling else fold(torch.minimum, a)

    def minimum(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.minimum(a, b)

    def plus_products(
        self, first: Tensor, left: Sequence[Tensor], right: Sequence[Tensor]
    ) -> Tensor:
        for one, other in zip(left, right, strict=True):
            first = torch.addcmul(first, one, other)
        return first

    def columns(self, a: Tensor, count: int) -> Sequence[Tensor]:
        return a.unbind(1)

    def stack(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(parts))

    def transpose(self, a: Tensor) -> Tensor:
        return a.T

    def weighted_sum(self, weights: Tensor, basis: Tensor) -> Tensor:
        return (basis * weights.permute(1, 2, 0)).sum(1).T

    def argmax(self, a: Tensor) -> Tensor:
        return a.max(-1, keepdim=True).indices

    def matvec(self, matrices: Tensor, vectors: Tensor, large: bool = False) -> Tensor:
        # Autocast and TF32 would take digits from a product of float32 matrices.
        # A compiler fuses sums with what they read, but would store all points' matrices for this.
        if self.dtype == torch.float64 and not self._is_compiling:
            return (vectors[..., None, :] @ matrices.mT)[..., 0, :]
        if matrices.shape[-1] > SHORT_AXIS:
            return self.sum(matrices * vectors[..., None, :])
        total = matrices[..., 0] * vectors[..., :1]
        for j in range(1, matrices.shape[-1]):
            total = torch.addcmul(total, matrices[..., j], vectors[..., j : j + 1])
        return total

    def mix(self, weights: Tensor, basis: Tensor) -> Tensor:
        if self.dtype == torch.float64:
            return (basis[..., None, None, :] @ weights).flatten(-3)
        return (basis[..., None, :, None] * weights).sum(-2).flatten(-2)

    def add_rows(self, table: Tensor, rows: Tensor, terms: Tensor) -> Tensor:
        if terms.shape[1] == 1:  # far faster on vectors
            return table[:, 0].index_add(0, rows, terms[:, 0])[:, None]
        return table.expand(-1, terms.shape[1]).index_add(0, rows.long(), terms)

    def any(self, a: Tensor) -> Tensor:
        return a.any(-1, keepdim=True)

    def equal(self, a: Tensor, b: Tensor) -> Tensor:
        return a == b

    def concat(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts), -1)

    def reshape(self, a: Tensor, shape: tuple[int, ...]) -> Tensor:
        return a.reshape(shape)

    def spread(self, a: Tensor, like: Tensor) -> Tensor:
        return a.expand(like.shape[0], -1)

    def constant(self, a: Tensor) -> Tensor:
        return a.detach()

    def remembered(self, a: Tensor) -> Tensor:
        return a

    def transformed(self, matrix: Tensor, rows: Tensor) -> Tensor:
        if self.dtype == torch.float64:
            return matrix @ rows.T
        return self.matvec(matrix, rows).T.contiguous()

    def products(self, tables: Tensor, rows: Tensor) -> Tensor:
        if self.dtype == torch.float64:
            return tables @ rows
        return (tables[..., None] * rows[:, None]).sum(-2)

    def repeat(self, count: int, step: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        for _ in range(count):
            state = step(state)
        return state

    def amend(
        self, olds: Sequence[Tensor], needed: Tensor, function: RowFunction, rows: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        chosen = needed.nonzero()[:, 0]
        if not len(chosen):
            return olds
        news = function(*(own.index_select(0, chosen) for own in rows))
        return [old.index_copy(0, chosen, new) for old, new in zip(olds, news, strict=True)]

    def in_chunks(self, function: Callable[[Tensor], Tensor], x: Tensor, size: int) -> Tensor:
        # A compiler would unroll the loop, and it fuses the large temporaries away.
        if self._is_compiling or torch.jit.is_tracing():
            return function(x)
        size *= 1 if x.device.type == "cpu" else ACCELERATOR_CHUNKS
        return torch.cat([function(chunk) for chunk in x.split(size)])
