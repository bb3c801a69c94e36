"""Arguments that are spread over the devices of a mesh whose axes are explicit."""

from collections.abc import Callable, Hashable
from functools import partial

import jax
from jax.sharding import NamedSharding, PartitionSpec

from dolfinx_mlp.export.ops import Tensor


def on_any_mesh(
    function: Callable[..., Tensor],
    statics: tuple[Hashable, ...],
    arguments: tuple[Tensor, ...],
    leading: tuple[int, ...],
    skipped: int = 0,
) -> Tensor:
    """`function(*statics, *arguments)`, spread over the devices as the first argument is.

    With explicit axes, JAX refuses any gather or reshape that does not name its result's sharding.
    So inside the function they are made automatic.

    Args:
        leading: The first axes of that argument, which the result has too.
        skipped: The axes that the result has before those.
    """
    shardings = []
    # Older releases of JAX have no explicit axes.
    if hasattr(jax.sharding, "auto_axes"):
        shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arguments)]
    meshes = [each.mesh for each in shardings if each.mesh.explicit_axes]
    if not meshes:
        return function(*statics, *arguments)
    own = tuple(shardings[0].spec)[: len(leading)]
    sharding = NamedSharding(meshes[0], PartitionSpec(*[None] * skipped, *own))
    return _with_automatic_axes(function, statics, sharding, *arguments)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _with_automatic_axes(
    function: Callable[..., Tensor],
    statics: tuple[Hashable, ...],
    sharding: NamedSharding,
    *arguments: Tensor,
) -> Tensor:
    mesh = sharding.mesh.abstract_mesh
    automatic = jax.sharding.auto_axes(
        partial(function, *statics), axes=mesh.explicit_axes, out_sharding=sharding
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic(*arguments)
