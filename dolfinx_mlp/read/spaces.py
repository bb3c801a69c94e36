"""The space that a field came from, made again on a mesh."""

import dolfinx
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.read.descriptions import basix_element
from dolfinx_mlp.shapes.element import CUSTOM
from dolfinx_mlp.tables import Field
from dolfinx_mlp.tables.fields import EXPRESSION


def is_mesh(target: object) -> bool:
    return isinstance(target, Mesh)


def space_of(field: Field, cell_type: str, mesh: Mesh) -> FunctionSpace:
    """The space on `mesh` of the function that a `field` came from."""
    what = f"The field {field.name!r}" if field.name else "This network"
    way_out = "Pass a function space in place of the mesh"
    if field.name:
        way_out += f", as in net[{field.name!r}].to_function(V)"
    element = field.element
    if field.space == EXPRESSION:
        raise InputError(f"{what} comes from an expression, which has no space. {way_out}.")
    if element is None:
        raise InputError(
            f"{what} has no one element: it comes from arrays, from pieces with different "
            f"elements, or from a file of format 1, 2 or 3. {way_out}."
        )
    if any(leaf.family == CUSTOM for leaf in element.leaves()):
        raise InputError(
            f"{what} has a custom or enriched element, which cannot be described. {way_out}."
        )
    if mesh.topology.cell_type.name != cell_type:
        raise InputError(
            f"The mesh has {mesh.topology.cell_type.name} cells, and the network's element is for "
            f"{cell_type} cells. {way_out}."
        )
    return dolfinx.fem.functionspace(mesh, basix_element(element, cell_type, mesh.geometry.x.dtype))
