"""The JAX function."""

from dataclasses import dataclass, field
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.export.batches import check_dofs, run_batch
from dolfinx_mlp.export.clock import History
from dolfinx_mlp.export.jax.ops import JaxOps
from dolfinx_mlp.export.jax.sharding import on_any_mesh
from dolfinx_mlp.export.ops import Tensors
from dolfinx_mlp.export.precision import read_dtype
from dolfinx_mlp.export.program import Program, Time, build_program
from dolfinx_mlp.export.routed import Routed
from dolfinx_mlp.tables import Piecewise


@dataclass(frozen=True)
class _Static:
    """What `jit` compiles for. It ignores the fields of `program` that only serve messages."""

    program: Program = field(compare=False)
    key: tuple[object, ...]

    @classmethod
    def of(cls, program: Program) -> Self:
        walk = program.form.walk if isinstance(program.form, Routed) else None
        return cls(program, (program.signature, bool(program.obstacle), program.outside, walk))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class NetworkFunction:
    """A pytree whose leaves are the arrays, so that `jit` can take it as an argument."""

    _arrays: Tensors
    _static: _Static = field(metadata={"static": True})
    _dtype: str = field(metadata={"static": True})

    def __call__(self, x: ArrayLike, dofs: ArrayLike | None = None) -> jax.Array:
        """The values at points `(..., d)`; for `dofs` `(b, n_dofs)`, `(b, ..., *value_shape)`."""
        return _call(self._static.program, self._dtype, self._arrays, x, dofs)

    def contains(self, x: ArrayLike) -> jax.Array:
        """Which of the points `(..., d)` are in the mesh, as a boolean array `(...)`."""
        points = _checked_points(self._static.program, self._dtype, self._arrays, x)
        leading = self._static.program.split_shape(points.shape)[0]
        return on_any_mesh(_contains, (self._static,), (points, self._arrays), leading)

    @property
    def dofs(self) -> jax.Array:
        """The network's own DOF vector."""
        if "dofs" not in self._arrays:
            raise AttributeError("This function has no dofs. Make it with to_jax(dofs=True).")
        vector = self._arrays["dofs"]
        return join_pairs(vector)[:, 0] if vector.ndim == 2 else vector


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SeriesFunction(NetworkFunction):
    """The same for a series, which takes times beside the points."""

    def __call__(self, x: ArrayLike, t: ArrayLike | None = None) -> jax.Array:  # type: ignore[override]
        """The values at points `(..., d)`, at one time `t` or at a time `(...)` for each."""
        program = self._static.program
        points = _checked_points(program, self._dtype, self._arrays, x)
        times = None if t is None else checked_reals(t, "t")
        leading = program.split_shape(points.shape)[0]
        program.check_time(None if times is None else times.shape, leading, "to_jax")
        return on_any_mesh(_in_time, (self._static,), (points, self._arrays, times), leading)


def has_float64() -> bool:
    """Whether JAX's 64-bit mode is on."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def check_mode(dtype: str) -> None:
    """Refuse a `dtype` that JAX would round."""
    if dtype == "float64" and not has_float64():
        raise InputError(
            "JAX's 64-bit mode is off, so it would round this float64 network to float32. Call "
            'jax.config.update("jax_enable_x64", True) first, or use to_jax(dtype="float32").'
        )


def make_function(
    piecewise: Piecewise,
    routed: bool,
    dtype: DTypeLike,
    dofs: bool,
    outside: float,
    history: History | None,
) -> NetworkFunction:
    """See `Network.to_jax`."""
    name = read_dtype(dtype)
    check_mode(name)
    program, arrays = build_program(piecewise, routed, name, dofs, outside, history)
    with jax.ensure_compile_time_eval():
        leaves = {key: jnp.asarray(array) for key, array in arrays.items()}
    kind = NetworkFunction if history is None else SeriesFunction
    return kind(leaves, _Static.of(program), name)


def _checked_points(program: Program, dtype: str, arrays: Tensors, x: ArrayLike) -> jax.Array:
    check_mode(dtype)
    if read_dtype(arrays["witness"].dtype) == "float32":
        program.require_single()
    return checked_reals(x, "x")


def checked_reals(numbers: ArrayLike, name: str) -> jax.Array:
    """An argument as an array, unless it is complex or has too few digits."""
    array = jnp.asarray(numbers)
    if jnp.issubdtype(array.dtype, jnp.inexact) and array.dtype not in (jnp.float32, jnp.float64):
        raise InputTypeError(f"{name} must hold float64, float32 or integers, not {array.dtype}.")
    return array


# Functions that were pickled as partial applications name this, with these arguments.
def _call(
    program: Program, dtype: str, arrays: Tensors, x: ArrayLike, dofs: ArrayLike | None = None
) -> jax.Array:
    points = _checked_points(program, dtype, arrays, x)
    if dofs is not None:
        dofs = jnp.asarray(dofs)
        check_dofs(arrays, dofs.shape, jnp.iscomplexobj(dofs), "to_jax")
    batch = () if dofs is None else dofs.shape[:-1]
    leading = program.split_shape(points.shape)[0]
    statics = (_Static.of(program),)
    return on_any_mesh(_evaluate, statics, (points, arrays, dofs), leading, skipped=len(batch))


@partial(jax.jit, static_argnums=0)
def _evaluate(static: _Static, x: jax.Array, arrays: Tensors, dofs: jax.Array | None) -> jax.Array:
    program = static.program
    leading, columns = program.split_shape(x.shape)
    ops, arrays, points = _set_up(arrays, x, columns)
    single = x.dtype == jnp.float32
    if "dofs" in arrays:
        vectors = arrays["dofs"]
        if dofs is not None:
            leading = dofs.shape[:-1] + leading
            vectors = dofs if vectors.ndim == 1 else jnp.stack([dofs.real, dofs.imag], axis=-1)
        vectors = vectors.reshape(-1, arrays["dofs"].size).astype(ops.dtype)
        values = run_batch(program, ops, arrays, vectors, points, single)
    else:
        values = program.run(ops, arrays, points, columns, single)
    values = join_pairs(values) if program.is_complex else values
    return values.reshape(leading + program.value_shape)


@partial(jax.jit, static_argnums=0)
def _in_time(static: _Static, x: jax.Array, arrays: Tensors, t: jax.Array) -> jax.Array:
    program = static.program
    leading, columns = program.split_shape(x.shape)
    ops, arrays, points = _set_up(arrays, x, columns)
    # The first time is taken off in the widest type, since it may be large beside the steps.
    time = Time(t.reshape(-1).astype(float), t.dtype == jnp.float32)
    values = program.run_in_time(ops, arrays, points, columns, x.dtype == jnp.float32, time)
    values = join_pairs(values) if program.is_complex else values
    return values.reshape(leading + program.value_shape)


@partial(jax.jit, static_argnums=0)
def _contains(static: _Static, x: jax.Array, arrays: Tensors) -> jax.Array:
    leading, columns = static.program.split_shape(x.shape)
    ops, arrays, points = _set_up(arrays, x, columns)
    single = x.dtype == jnp.float32
    return static.program.contains(ops, arrays, points, columns, single).reshape(leading)


def _set_up(arrays: Tensors, x: jax.Array, columns: int) -> tuple[JaxOps, Tensors, jax.Array]:
    """The operations, the arrays and the points `(n, columns)` of a traced call."""
    # Under the caller's jit the arrays are constants, which XLA would spend minutes folding.
    arrays = jax.lax.optimization_barrier(arrays)
    points = x.reshape(-1, columns)
    return JaxOps(arrays["witness"].dtype, points.shape[0]), arrays, points


def join_pairs(pairs: jax.Array) -> jax.Array:
    """Complex numbers `(n, m)` from their real and imaginary parts `(n, 2m)`."""
    return jax.lax.complex(pairs[..., 0::2], pairs[..., 1::2])
