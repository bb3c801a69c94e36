"""A field's DOFs, copied into a function that has the same element on the same cells.

Nothing is evaluated, so values at nodes and at quadrature points keep their bits.
"""

import dolfinx
import numpy as np
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh.input_nodes import given_cell_hashes
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.ranks.twins import find_twins
from dolfinx_mlp.read.compat import cell_orientations, geometry_dofmap
from dolfinx_mlp.read.descriptions import basix_element, describe_element
from dolfinx_mlp.read.dofs import cell_dofs
from dolfinx_mlp.shapes.element import CUSTOM, QUADRATURE
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.element_basis import ElementBasis, reoriented
from dolfinx_mlp.tables.fields import EXPRESSION
from dolfinx_mlp.tables.space import element_rows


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


def copy_dofs(partition: Partition, piecewise: Piecewise, function: Function, team: Team) -> bool:
    """Fill `function` with the network's DOFs, if it can take them as they are. Collective.

    Args:
        team: That of the function's mesh.
    """
    field = piecewise.fields[0]
    space = function.function_space
    is_alike = len(piecewise.fields) == 1 and _has_element_of(field, space)
    if team.any(partition.team.any(not is_alike)):
        return False
    mesh = piecewise.tables.mesh
    nodes = mesh.input_nodes
    assert nodes is not None and field.dof_map is not None and field.vector is not None
    sought = given_cell_hashes(space.mesh.geometry.x, geometry_dofmap(space.mesh))
    twins = find_twins(partition.team, sought, given_cell_hashes(nodes.coordinates, nodes.cells))
    if team.any(twins is None) or twins is None:
        return False

    places = cell_dofs(space)
    rows = field.vector.take(element_rows(field, mesh, twins.wanted), axis=0)
    dtype = np.complex128 if field.dof_map.is_complex else np.float64
    dofs = rows.reshape(len(rows), places.shape[1]).astype(dtype, copy=False)
    basis = field.dof_map.basis
    # A rank without cells of the network lacks the element's tables, so the sender turns the DOFs.
    if isinstance(basis, ElementBasis) and space.element.needs_dof_transformations:
        new = twins.route.forward(cell_orientations(space.mesh))
        dofs = reoriented(basis.parts, dofs, basis.orientations[twins.wanted], new)
    function.x.array[places] = twins.route.backward(dofs)
    function.x.scatter_forward()
    return True


def _has_element_of(field: Field, space: FunctionSpace) -> bool:
    functionals = field.dof_map and field.has_dofs and field.dof_map.functionals
    if not functionals or field.element is None:
        return False
    families = {leaf.family for leaf in field.element.leaves()}
    # Any other function that degree= has approximated stands for that approximation.
    is_data = not families.isdisjoint([QUADRATURE, "iso"])
    if CUSTOM in families or not (functionals.is_exact or is_data):
        return False
    return describe_element(space.ufl_element(), space.mesh.ufl_domain()) == field.element
