"""The tensor operations, in JAX."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.typing import DTypeLike

from dolfinx_mlp.export.ops import SHORT_AXIS, Coordinates, RowFunction, Tensor, fold
from dolfinx_mlp.shapes.mapping import dot

# A sum of up to this many terms is quicker written out, which lets XLA fuse it.
UNROLLED_TERMS = 20
REMEMBERED = "remembered"
# For fewer points than this, selecting some of them does not repay its compilation.
FEWEST_SELECTED = 1024
# The rows that are selected are worked on in parts of this share of all.
SELECTED_SHARE = 32


class JaxOps:
    """`ops.Ops` for arrays of `dtype`, in a call at `point_count` points."""

    differentiable = True
    follows_points = True
    steps_together = 2

    def __init__(self, dtype: DTypeLike, point_count: int = 0) -> None:
        self.dtype = dtype
        # Under `jax.export` the count is a symbol.
        self.can_select = isinstance(point_count, int) and point_count >= FEWEST_SELECTED

    def take(self, table: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
        return jnp.take(table, indices, axis=axis, mode="clip")

    def pick(self, rows: Tensor, places: Tensor) -> Tensor:
        return jnp.take_along_axis(rows, places, axis=1, mode="clip")

    def where(self, condition: Tensor, yes: Tensor, no: Tensor | float) -> Tensor:
        return jnp.where(condition, yes, no)

    def clip(self, a: Tensor, top: Tensor) -> Tensor:
        return jnp.clip(a, 0, top)

    def integer(self, a: Tensor) -> Tensor:
        return a.astype(jnp.int32)

    def real(self, a: Tensor) -> Tensor:
        return a.astype(self.dtype)

    def relu(self, a: Tensor) -> Tensor:
        return jax.nn.relu(a)

    def linear(self, x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
        return self.matvec(matrix, x, large=True) + (0 if bias is None else bias)

    def sqrt(self, a: Tensor) -> Tensor:
        return jnp.sqrt(a)

    def sum(self, a: Tensor) -> Tensor:
        return fold(jnp.add, a) if a.shape[-1] <= SHORT_AXIS else a.sum(axis=-1, dtype=a.dtype)

    def min(self, a: Tensor) -> Tensor:
        return fold(jnp.minimum, a)

    def minimum(self, a: Tensor, b: Tensor) -> Tensor:
        return jnp.minimum(a, b)

    def plus_products(self, first: Tensor, left: Sequence[Tensor], right: Coordinates) -> Tensor:
        return first + dot(left, right)

    def columns(self, a: Tensor, count: int) -> Coordinates:
        return [a[:, j] for j in range(count)]

    def stack(self, parts: Sequence[Tensor]) -> Tensor:
        return jnp.stack(parts)

    def transpose(self, a: Tensor) -> Tensor:
        return a.T

    def weighted_sum(self, weights: Tensor, basis: Tensor) -> Tensor:
        if len(basis) > UNROLLED_TERMS:
            return self.matvec(weights, basis.T)
        return dot(jnp.moveaxis(weights, 2, 0), basis[:, :, None])

    def argmax(self, a: Tensor) -> Tensor:
        return a.argmax(axis=-1, keepdims=True).astype(jnp.int32)

    def matvec(self, matrices: Tensor, vectors: Tensor, large: bool = False) -> Tensor:
        # XLA may repeat a sum in each place that uses it, and round each copy in another way.
        if matrices.shape[-1] <= SHORT_AXIS and not (large and matrices.ndim == 2):
            return fold(jnp.add, matrices * vectors[..., None, :])
        # Not the sum of a broadcast product: in float32, jaxlib 0.10.2 compiles that wrongly.
        return jnp.einsum("...rc,...c->...r", matrices, vectors, precision="highest")

    def mix(self, weights: Tensor, basis: Tensor) -> Tensor:
        terms = jnp.moveaxis(weights * basis[..., None, :, None], -2, -1)
        return fold(jnp.add, terms).reshape(
            *basis.shape[:-1], weights.shape[-3] * weights.shape[-1]
        )

    def add_rows(self, table: Tensor, rows: Tensor, terms: Tensor) -> Tensor:
        return table + jnp.zeros((len(table), terms.shape[1]), table.dtype).at[rows].add(terms)

    def any(self, a: Tensor) -> Tensor:
        return a.any(axis=-1, keepdims=True)

    def equal(self, a: Tensor, b: Tensor) -> Tensor:
        return a == b

    def concat(self, parts: Sequence[Tensor]) -> Tensor:
        return jnp.concatenate(parts, axis=-1)

    def reshape(self, a: Tensor, shape: tuple[int, ...]) -> Tensor:
        return a.reshape(shape)

    def spread(self, a: Tensor, like: Tensor) -> Tensor:
        return jnp.broadcast_to(a, (like.shape[0], a.shape[1]))

    def constant(self, a: Tensor) -> Tensor:
        return jax.lax.stop_gradient(a)

    def remembered(self, a: Tensor) -> Tensor:
        return checkpoint_name(a, REMEMBERED)

    def transformed(self, matrix: Tensor, rows: Tensor) -> Tensor:
        return jnp.einsum("rc,nc->rn", matrix, rows, precision="highest")

    def products(self, tables: Tensor, rows: Tensor) -> Tensor:
        if tables.shape[2] > UNROLLED_TERMS:
            return jnp.matmul(tables, rows, precision="highest")
        return dot(jnp.moveaxis(tables, 2, 0)[..., None], jnp.moveaxis(rows, 1, 0)[:, :, None])

    def repeat(self, count: int, step: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        return jax.lax.fori_loop(0, count, lambda _, present: step(present), state)

    def amend(
        self, olds: Coordinates, needed: Tensor, function: RowFunction, rows: Sequence[Tensor]
    ) -> Coordinates:
        count = len(needed)
        size = count // SELECTED_SHARE + 1
        # Each row that is needed goes to the next place, and the others beyond the end.
        places = jnp.where(needed, jnp.cumsum(needed, dtype=jnp.int32) - 1, count + size)
        chosen = jnp.zeros(count + size, jnp.int32)
        chosen = chosen.at[places].set(jnp.arange(count, dtype=jnp.int32), mode="drop")

        def amend_part(part: Tensor, results: Coordinates) -> Coordinates:
            own = jax.lax.dynamic_slice(chosen, [part * size], [size])
            news = function(*(self.take(array, own) for array in rows))
            return [result.at[own].set(new) for result, new in zip(results, news, strict=True)]

        return jax.lax.fori_loop(0, (needed.sum() + size - 1) // size, amend_part, list(olds))

    def in_chunks(self, function: Callable[[Tensor], Tensor], x: Tensor, size: int) -> Tensor:
        rows = x.shape[0]
        if isinstance(rows, int) and rows <= size:
            return function(x)
        count = (rows + size - 1) // size
        size = jax.core.max_dim((rows + count - 1) // count, 1)
        chunks = self.take(x, jnp.arange(count)[:, None] * size + jnp.arange(size))
        # Reverse mode would otherwise keep every chunk's temporaries.
        policy = jax.checkpoint_policies.save_only_these_names(REMEMBERED)
        values = jax.lax.map(jax.checkpoint(function, policy=policy), chunks)
        return self.take(values.reshape(count * size, values.shape[2]), jnp.arange(rows))
