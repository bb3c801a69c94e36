"""A field's DOFs, copied into a space that has the same element on the same cells.

Nothing is evaluated, so values at nodes and at quadrature points keep their bits.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import FunctionSpace

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.linear import LinearFunction
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh.input_nodes import given_cell_hashes
from dolfinx_mlp.ranks.team import Route
from dolfinx_mlp.ranks.twins import find_twins
from dolfinx_mlp.read.compat import cell_orientations, geometry_dofmap
from dolfinx_mlp.read.descriptions import describe_element
from dolfinx_mlp.read.dofs import cell_dofs
from dolfinx_mlp.read.transfer.target import Target
from dolfinx_mlp.shapes.element import CUSTOM, QUADRATURE
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.dofs import unblock
from dolfinx_mlp.tables.element_basis import ElementBasis, ElementPart, reoriented
from dolfinx_mlp.tables.space import element_rows


@dataclass(frozen=True)
class Copying:
    """Each cell of the target asks the rank of its twin for its DOFs. Its calls are collective.

    Attributes:
        wanted: `(asked, n)`, the places in the field's vector that this rank is asked for.
        chosen: For each owned DOF of the target, a place among those of its cells.
        turns: The element's parts, and the asked cells' old and new orientations, if they matter.
    """

    route: Route
    wanted: Array
    cell_count: int
    chosen: Array
    turns: tuple[tuple[ElementPart, ...], Array, Array] | None

    @property
    def kept(self) -> Array:
        return self.chosen[:0]

    def store(self, function: LinearFunction) -> None:
        """There is no more to work out."""

    def __call__(self, function: LinearFunction) -> Array:
        field = function.result.fields[0]
        assert field.vector is not None and field.dof_map is not None
        dtype = np.complex128 if field.dof_map.is_complex else np.float64
        dofs = field.vector.ravel().take(self.wanted).astype(dtype, copy=False)
        if self.turns:
            parts, old, new = self.turns
            dofs = reoriented(parts, dofs, old, new)
        return self.route.backward(dofs).ravel().take(self.chosen)

    def transposed(self, function: LinearFunction, owned: Array) -> Array:
        in_cells = np.zeros((self.cell_count, self.wanted.shape[1]), owned.dtype)
        in_cells.ravel()[self.chosen] = owned
        dofs = self.route.forward(in_cells)
        if self.turns:
            parts, old, new = self.turns
            dofs = reoriented(parts, dofs, old, new, transposed=True)
        vector = np.zeros(function.size, owned.dtype)
        np.add.at(vector, self.wanted, dofs)
        return vector


def plan_copying(partition: Partition, piecewise: Piecewise, target: Target) -> Copying | None:
    """None unless the `target` can take the network's DOFs as they are. Collective."""
    field = piecewise.fields[0]
    space = target.space
    is_alike = len(piecewise.fields) == 1 and _has_element_of(field, space)
    if not target.team.all(partition.team.all(is_alike)):
        return None
    mesh = piecewise.tables.mesh
    nodes = mesh.input_nodes
    assert nodes is not None and field.dof_map is not None
    sought = given_cell_hashes(space.mesh.geometry.x, geometry_dofmap(space.mesh))
    twins = find_twins(partition.team, sought, given_cell_hashes(nodes.coordinates, nodes.cells))
    if target.team.any(twins is None) or twins is None:
        return None

    places = cell_dofs(space)
    rows = element_rows(field, mesh, twins.wanted)
    wanted = unblock(rows, field.dof_map.block_size).reshape(len(rows), places.shape[1])
    basis = field.dof_map.basis
    turns = None
    # A rank without cells of the network lacks the element's tables, so the sender turns the DOFs.
    if isinstance(basis, ElementBasis) and space.element.needs_dof_transformations:
        new = twins.route.forward(cell_orientations(space.mesh))
        turns = (basis.parts, basis.orientations[twins.wanted], new)
    return Copying(twins.route, wanted, len(places), target.last_places(places), turns)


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
