"""Arguments that are spread over the devices of a mesh whose axes are explicit."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec


def on_any_mesh(
    function: Callable[..., Any], leading: tuple[int, ...], x: Any, *others: Any, skipped: int = 0
) -> Any:
    """`function(x, *others)`, whose result is spread over the devices as `x` is.

    With explicit axes, JAX refuses any gather or reshape that does not name its result's sharding.
    So inside the function they are made automatic.

    Args:
        leading: The first axes of `x`, which the result has too.
        skipped: The axes that the result has before those.
    """
    # Older releases of JAX have no explicit axes.
    if not hasattr(jax.sharding, "auto_axes"):
        return function(x, *others)
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves((x, others))]
    meshes = [each.mesh for each in shardings if each.mesh.explicit_axes]
    if not meshes:
        return function(x, *others)
    own = tuple(shardings[0].spec)[: len(leading)]
    sharding = NamedSharding(meshes[0], PartitionSpec(*[None] * skipped, *own))
    automatic = jax.sharding.auto_axes(
        function, axes=meshes[0].explicit_axes, out_sharding=sharding
    )

    # JAX takes a mesh's devices from the arguments only for a compiled function.
    @jax.jit
    def within_mesh(*arguments: Any) -> Any:
        with jax.sharding.use_abstract_mesh(meshes[0]):
            return automatic(*arguments)

    return within_mesh(x, *others)
