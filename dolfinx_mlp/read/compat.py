"""The differences between DOLFINx versions, told apart by their features."""

from typing import Any

import dolfinx
import ufl

from dolfinx_mlp.arrays import Array


def geometry_dofmap(mesh: Any) -> Array:
    """Each cell's geometry nodes `(cells, nodes)`."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


def cell_type_names(mesh: Any) -> set[str]:
    """The shapes of the mesh's cells."""
    topology = mesh.topology
    kinds = getattr(getattr(topology, "_cpp_object", topology), "cell_types", None)
    return {kind.name for kind in kinds or [topology.cell_type]}


def interpolation_points(space: Any) -> Array:
    """The reference points `(p, tdim)` at which DOLFINx interpolates into `space`."""
    points = space.element.interpolation_points
    return points() if callable(points) else points


class _SpaceWithUflShape(dolfinx.fem.FunctionSpace):
    value_shape = ufl.FunctionSpace.value_shape


def with_ufl_shape(u: Any) -> Any:
    """`u`, or a view of its DOFs whose shape is its element's.

    In 0.9 a subspace with a symmetric part counts only the stored components, and cannot be used.
    """
    if not isinstance(u, dolfinx.fem.Function):
        return u
    space, element = u.function_space, u.ufl_element()
    if tuple(u.ufl_shape) == tuple(ufl.FunctionSpace(space.ufl_domain(), element).value_shape):
        return u
    whole = _SpaceWithUflShape(space.mesh, element, space._cpp_object)
    return dolfinx.fem.Function(whole, u.x, dtype=u.x.array.dtype)
