"""The differences between DOLFINx versions, told apart by their features."""

from typing import Any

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
