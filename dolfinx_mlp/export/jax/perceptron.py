"""The literal network in JAX."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.jax.function import has_float64, join_pairs
from dolfinx_mlp.export.jax.ops import JaxOps
from dolfinx_mlp.export.jax.sharding import on_any_mesh
from dolfinx_mlp.export.ops import Tensor, Tensors
from dolfinx_mlp.export.perceptron import Perceptron, build_perceptron
from dolfinx_mlp.layers.matrices import Matrices


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PerceptronFunction:
    """From points `(..., d)` to outputs `(..., m)`. It is a pytree of its `weights`."""

    weights: Tensors
    _steps: Perceptron = field(metadata={"static": True})
    _is_complex: bool = field(metadata={"static": True})

    def __call__(self, x: ArrayLike) -> Tensor:
        _check_mode()
        x = jnp.asarray(x, jnp.float64)
        dim = self.weights["W1"].shape[1]
        if x.shape[-1:] != (dim,):
            raise InputError(f"x must have shape (..., {dim}), not {x.shape}.")
        statics = (self._steps, self._is_complex)
        return on_any_mesh(_evaluate, statics, (x, self.weights), x.shape[:-1])


def make_perceptron(weights: Matrices) -> PerceptronFunction:
    """See `Weights.to_jax`."""
    _check_mode()
    steps, arrays = build_perceptron(weights, dense=False)
    with jax.ensure_compile_time_eval():
        leaves = {name: jnp.asarray(array) for name, array in arrays.items()}
    return PerceptronFunction(leaves, steps, np.iscomplexobj(weights.W3))


def _check_mode() -> None:
    if not has_float64():
        raise InputError(
            'These weights need float64. Call jax.config.update("jax_enable_x64", True) first, or '
            'use net.to_jax(routed=False, dtype="float32"), which is made for float32.'
        )


@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(steps: Perceptron, is_complex: bool, x: Tensor, arrays: Tensors) -> Tensor:
    points = x.reshape(-1, x.shape[-1])
    outputs = steps(JaxOps(jnp.float64), jax.lax.optimization_barrier(arrays), points)
    outputs = join_pairs(outputs) if is_complex else outputs
    return outputs.reshape(*x.shape[:-1], outputs.shape[1])
