"""The JAX function. The caller has checked that JAX is installed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.export.batches import check_dofs, run_batch
from dolfinx_mlp.export.ops import SHORT_AXIS, Tensor, Tensors, fold
from dolfinx_mlp.export.precision import read_dtype
from dolfinx_mlp.export.program import Program, build_program
from dolfinx_mlp.tables import Piecewise


class JaxOps:
    """`ops.Ops` for arrays of `dtype`."""

    differentiable, fuses = True, False

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype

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

    def constant(self, a: Tensor) -> Tensor:
        return jax.lax.stop_gradient(a)

    def in_chunks(self, function: Callable[[Tensor], Tensor], x: Tensor, size: int) -> Tensor:
        rows = x.shape[0]  # a symbol under `jax.export`, which cannot be compared
        if isinstance(rows, int) and rows <= size:
            return function(x)
        count = (rows + size - 1) // size
        size = jax.core.max_dim((rows + count - 1) // count, 1)
        chunks = self.take(x, jnp.arange(count)[:, None] * size + jnp.arange(size))
        # Reverse mode would otherwise keep every chunk's temporaries.
        values = jax.lax.map(jax.checkpoint(function), chunks)
        return self.take(values.reshape(count * size, values.shape[2]), jnp.arange(rows))


@dataclass(frozen=True)
class _Static:
    """What `jit` compiles for. It ignores the fields of `program` that only serve messages."""

    program: Program = field(compare=False)
    key: tuple[str, bool]

    @classmethod
    def of(cls, program: Program) -> Self:
        return cls(program, (program.signature, bool(program.obstacle)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class NetworkFunction:
    """A pytree whose leaves are the arrays, so that `jit` can take it as an argument."""

    _arrays: Tensors
    _static: _Static = field(metadata={"static": True})
    _dtype: str = field(metadata={"static": True})

    def __call__(self, x: Any, dofs: Any = None) -> Tensor:
        return _call(self._static.program, self._dtype, self._arrays, x, dofs)

    @property
    def dofs(self) -> Tensor:
        """The network's own DOF vector."""
        if "dofs" not in self._arrays:
            raise AttributeError("This function has no dofs. Make it with to_jax(dofs=True).")
        vector = self._arrays["dofs"]
        return join_pairs(vector)[:, 0] if vector.ndim == 2 else vector


def _check_mode(dtype: str) -> None:
    """Refuse float64 while JAX would round it to float32."""
    if dtype == "float64" and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "JAX's 64-bit mode is off, so it would round this float64 network to float32. Call "
            'jax.config.update("jax_enable_x64", True) first, or use to_jax(dtype="float32").'
        )


def make_function(piecewise: Piecewise, routed: bool, dtype: Any, dofs: bool) -> NetworkFunction:
    """See `Network.to_jax`."""
    dtype = read_dtype(dtype)
    _check_mode(dtype)
    program, arrays = build_program(piecewise, routed, dtype, dofs)
    with jax.ensure_compile_time_eval():
        leaves = {name: jnp.asarray(array) for name, array in arrays.items()}
    return NetworkFunction(leaves, _Static.of(program), dtype)


# Functions that were pickled as partial applications name this, with these arguments.
def _call(program: Program, dtype: str, a: Tensors, x: Any, dofs: Any = None) -> Tensor:
    _check_mode(dtype)
    if read_dtype(a["witness"].dtype) == "float32":
        program.require_single()
    x = jnp.asarray(x)
    if jnp.issubdtype(x.dtype, jnp.inexact) and x.dtype not in (jnp.float32, jnp.float64):
        raise InputTypeError(f"x must hold float64, float32 or integers, not {x.dtype}.")
    if dofs is not None:
        dofs = jnp.asarray(dofs)
        check_dofs(a, dofs.shape, jnp.iscomplexobj(dofs), "to_jax")
    return _evaluate(_Static.of(program), a, x, dofs)


@partial(jax.jit, static_argnums=0)
def _evaluate(static: _Static, a: Tensors, x: Tensor, dofs: Tensor | None) -> Tensor:
    program = static.program
    leading, columns = program.split_shape(x.shape)
    # Under the caller's jit the arrays are constants, which XLA would spend minutes folding.
    a = jax.lax.optimization_barrier(a)
    ops, points, single = JaxOps(a["witness"].dtype), x.reshape(-1, columns), x.dtype == jnp.float32
    if "dofs" in a:
        vectors = a["dofs"]
        if dofs is not None:
            leading = dofs.shape[:-1] + leading
            vectors = dofs if vectors.ndim == 1 else jnp.stack([dofs.real, dofs.imag], axis=-1)
        vectors = vectors.reshape(-1, a["dofs"].size).astype(ops.dtype)
        values = run_batch(program, ops, a, vectors, points, single)
    else:
        values = program.run(ops, a, points, columns, single)
    values = join_pairs(values) if program.is_complex else values
    return values.reshape(leading + program.value_shape)


def join_pairs(pairs: Tensor) -> Tensor:
    """Complex numbers `(n, m)` from their real and imaginary parts `(n, 2m)`."""
    return jax.lax.complex(pairs[..., 0::2], pairs[..., 1::2])
