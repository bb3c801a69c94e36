"""The JAX function of a probe whose points move with their cells."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.jax.function import check_mode, checked_reals, join_pairs
from dolfinx_mlp.export.jax.ops import JaxOps
from dolfinx_mlp.export.jax.sharding import on_any_mesh
from dolfinx_mlp.export.motion.steps import Motion, Moved
from dolfinx_mlp.export.ops import Tensors


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class MotionFunction:
    """From DOFs and nodes to a `Moved`. It is a pytree, so `jit` can take it as an argument."""

    _arrays: Tensors
    _motion: Motion = field(metadata={"static": True})
    _dtype: str = field(metadata={"static": True})

    @property
    def nodes(self) -> jax.Array:
        """The nodes `(N, d)` at rest."""
        return self._arrays["nodes"]

    @property
    def dofs(self) -> jax.Array:
        """The network's own DOF vector."""
        self._motion.require_dofs()
        vector = self._arrays["dofs"]
        return join_pairs(vector)[:, 0] if self._motion.is_complex else vector

    def __call__(self, dofs: ArrayLike | None = None, nodes: ArrayLike | None = None) -> Moved:
        """The results for other `dofs` and `nodes`, either of which may have a batch axis."""
        motion = self._motion
        check_mode(self._dtype)
        if dofs is not None:
            motion.require_dofs()
            dofs = jnp.asarray(dofs) if motion.is_complex else checked_reals(dofs, "dofs")
        nodes = self.nodes if nodes is None else checked_reals(nodes, "nodes")
        if nodes.dtype == jnp.float32:
            motion.check_dtype(nodes.dtype)
        batch_axes = motion.batch_axes(self._arrays, dofs, nodes)
        arguments = (nodes, dofs, self._arrays)
        return on_any_mesh(_move, (motion, batch_axes), arguments, nodes.shape[:-2])


def make_motion(motion: Motion, arrays: dict[str, Array], dtype: str) -> MotionFunction:
    """See `Probe.to_jax`."""
    check_mode(dtype)
    with jax.ensure_compile_time_eval():
        leaves = {name: jnp.asarray(array) for name, array in arrays.items()}
    return MotionFunction(leaves, motion, dtype)


@partial(jax.jit, static_argnums=(0, 1))
def _move(
    motion: Motion,
    batch_axes: tuple[int | None, int | None],
    nodes: jax.Array,
    dofs: jax.Array | None,
    arrays: Tensors,
) -> Moved:
    # Under the caller's jit the arrays are constants, which XLA would spend minutes folding.
    arrays = jax.lax.optimization_barrier(arrays)
    ops = JaxOps(arrays["nodes"].dtype)
    if dofs is None:
        dofs = arrays["dofs"].ravel()
    elif motion.is_complex:
        dofs = jnp.stack([dofs.real, dofs.imag], axis=-1).reshape(*dofs.shape[:-1], -1)

    move = partial(motion, ops, arrays)
    run = move if batch_axes == (None, None) else jax.vmap(move, batch_axes)
    flat = run(dofs.astype(ops.dtype), nodes.astype(ops.dtype))
    if motion.is_complex:
        flat = flat._replace(values=join_pairs(flat.values), gradients=join_pairs(flat.gradients))
    return motion.shaped(flat)
