"""The literal network in JAX. The caller has checked that JAX is installed."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.jax_function import JaxOps, join_pairs
from dolfinx_mlp.export.ops import Tensor, Tensors
from dolfinx_mlp.export.perceptron import Perceptron, build_perceptron
from dolfinx_mlp.layers.weights import Weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PerceptronFunction:
    """From points `(..., d)` to outputs `(..., m)`. It is a pytree of its `weights`."""

    weights: Tensors
    _steps: Perceptron = field(metadata={"static": True})
    _is_complex: bool = field(metadata={"static": True})

    def __call__(self, x: Any) -> Tensor:
        _check_mode()
        x, dim = jnp.asarray(x, jnp.float64), self.weights["W1"].shape[1]
        if x.shape[-1:] != (dim,):
            raise InputError(f"x must have shape (..., {dim}), not {x.shape}.")
        outputs = _evaluate(self._steps, self.weights, x.reshape(-1, dim))
        outputs = join_pairs(outputs) if self._is_complex else outputs
        return outputs.reshape(*x.shape[:-1], outputs.shape[1])


def make_perceptron(weights: Weights) -> PerceptronFunction:
    """See `Weights.to_jax`."""
    _check_mode()
    steps, arrays = build_perceptron(weights, dense=False)
    with jax.ensure_compile_time_eval():
        leaves = {name: jnp.asarray(array) for name, array in arrays.items()}
    return PerceptronFunction(leaves, steps, np.iscomplexobj(weights.W3))


def _check_mode() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            'The gates need float64. Call jax.config.update("jax_enable_x64", True) first, or use '
            'net.to_jax(routed=False, dtype="float32"), which widens them.'
        )


@partial(jax.jit, static_argnums=0)
def _evaluate(steps: Perceptron, a: Tensors, x: Tensor) -> Tensor:
    return steps(JaxOps(jnp.float64), jax.lax.optimization_barrier(a), x)
