"""Functions and Constants in place of those that DOLFINx cannot evaluate on a mesh.

It knows nothing of another mesh's. And it evaluates a quadrature element at its own points only,
even if there is just one.
"""

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Constant, Function
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.classes import Expr, GeometricQuantity

from dolfinx_mlp.read.compat import cell_orientations
from dolfinx_mlp.read.dofs import cell_dofs
from dolfinx_mlp.read.elements import (
    is_one_point,
    parts,
    parts_at_own_points,
    unblocked,
    with_constants,
)
from dolfinx_mlp.read.mesh_expression import MeshExpression
from dolfinx_mlp.read.meshes import mesh_identity
from dolfinx_mlp.tables.element_basis import reoriented


class StandIns:
    """An `expression` in the terminals of `source`, rewritten for its mesh alone. Collective."""

    def __init__(self, source: MeshExpression, expression: Expr) -> None:
        self._source = source
        mesh = source.mesh
        domain = mesh.ufl_domain()

        self._functions = {}
        for function in source.functions:
            element = function.ufl_element()
            has_one_point = any(is_one_point(unblocked(part)) for part in parts(element))
            if has_one_point:
                element = with_constants(element, mesh.geometry.x.dtype)
            if has_one_point or mesh_identity(function.function_space.mesh) in source.parent_cells:
                space = dolfinx.fem.functionspace(mesh, element)
                self._functions[function] = Function(space, dtype=function.dtype)

        self._constants = {}
        for constant in extract_constants(expression):
            if ufl.domain.extract_unique_domain(constant) != domain:
                self._constants[constant] = Constant(mesh, np.array(constant.value))

        replacements = self._functions | self._constants
        for quantity in extract_type(expression, GeometricQuantity):
            if ufl.domain.extract_unique_domain(quantity) != domain:
                replacements[quantity] = type(quantity)(domain)
        self.expression = ufl.replace(expression, replacements) if replacements else expression

    def refresh(self) -> None:
        """Give each stand-in its original's present values. Collective."""
        for constant, own_constant in self._constants.items():
            own_constant.value[...] = constant.value
        for function, own in self._functions.items():
            dofs = function.x.array[cell_dofs(function.function_space)]
            parent = function.function_space.mesh
            cells = self._source.parent_cells.get(mesh_identity(parent))
            if cells is not None:
                dofs = dofs[cells]
            if cells is not None and own.function_space.element.needs_dof_transformations:
                # A submesh numbers its vertices anew, and so turns some edges and faces.
                theirs = cell_orientations(parent)[cells]
                ours = cell_orientations(self._source.mesh)
                dofs = reoriented(parts_at_own_points(function.ufl_element()), dofs, theirs, ours)
            own.x.array[cell_dofs(own.function_space)] = dofs
