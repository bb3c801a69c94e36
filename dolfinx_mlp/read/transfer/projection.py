"""The L² projection into a space: the loads from the cuts of two meshes, and a solve."""

import basix
import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.local_mesh import check_unfolded
from dolfinx_mlp.domain.projection import projection_matrices
from dolfinx_mlp.domain.rules import simplex_rule
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.linear import LinearFunction
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.extent import find_extent
from dolfinx_mlp.ranks.team import larger
from dolfinx_mlp.read.elements import is_one_point, parts, unblocked
from dolfinx_mlp.read.reader import Reader
from dolfinx_mlp.read.survey import survey_of
from dolfinx_mlp.read.transfer.components import check_symmetry, is_symmetric
from dolfinx_mlp.read.transfer.mass import MassSolver
from dolfinx_mlp.read.transfer.target import Target
from dolfinx_mlp.shapes.shape import SIMPLEX_NAMES
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tables import Description, Piecewise
from dolfinx_mlp.tables.factored import without_layers
from dolfinx_mlp.tables.fields import side_by_side

# By the dimension, the highest degree for which Basix has such a rule.
SHORT_RULES_UP_TO = {2: 30, 3: 15}


class Projection:
    """The plan of `conserve=True`. All is collective.

    On mapped cells the cuts are not exact. There the result is the nearest function among those
    that have the right integrals, which adds a multiple of one function for each component.
    """

    kept = np.empty(0, np.int64)

    def __init__(
        self, partition: Partition, function: LinearFunction, target: Target, may_differ: bool
    ) -> None:
        self._team = partition.team
        self._target = target
        self._loads, mass, integrals = projection_matrices(
            partition, function, target.team, _basis_of(target), may_differ, _short_rule
        )
        self._solve = MassSolver(target, mass)

        self._integrals = integrals
        if integrals is not None:
            self._moments = np.array([target.ghosts.summed(row) for row in integrals.new.toarray()])
            shifts = np.array([self._solve(row) for row in self._moments])
            effects = target.team.allreduce(self._moments @ shifts.T, "sum")
            # A symmetric tensor has some components twice. Fields must not share their rounding.
            self._shifts = (np.linalg.pinv(effects, hermitian=True) * (effects != 0)) @ shifts

    def store(self, function: LinearFunction) -> None:
        """There is no more to work out."""

    def __call__(self, function: LinearFunction) -> Array:
        self._check_symmetry(function.result)
        vector = function.vector()
        dofs = self._solve(self._target.ghosts.summed(self._loads(vector)))
        if self._integrals is None:
            return dofs
        wanted = self._team.allreduce(self._integrals.old @ vector, "sum")
        found = self._target.team.allreduce(self._moments @ dofs, "sum")
        return dofs + (wanted - found) @ self._shifts

    def transposed(self, function: LinearFunction, owned: Array) -> Array:
        from_integrals = 0
        if self._integrals is not None:
            weights = self._shifts @ owned
            owned = owned - self._target.team.allreduce(weights, "sum") @ self._moments
            from_integrals = self._team.allreduce(weights, "sum") @ self._integrals.old
        loads = self._target.ghosts.spread(self._solve(owned))
        return self._loads.transposed(loads) + from_integrals

    def _check_symmetry(self, result: Piecewise) -> None:
        target = self._target
        for part, outputs in zip(target.parts, target.outputs, strict=True):
            if is_symmetric(part.ufl_element()):
                cells = np.arange(len(result.tables.cells), dtype=np.int32)
                degree = max(field.degree for field in result.fields)
                values = side_by_side(result.fields, result.tables, cells, degree)[:, :, outputs]
                check_symmetry(larger(self._team, target.team), part, values)


def _short_rule(dim: int, degree: int) -> tuple[Array, Array]:
    """As `simplex_rule`. Xiao and Gimbutas' rules, which Basix has, take about half the points."""
    if not 0 < degree <= SHORT_RULES_UP_TO.get(dim, 0):
        return simplex_rule(dim, degree)
    cell = basix.CellType[SIMPLEX_NAMES[dim]]
    points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.xiao_gimbutas)
    return simplex(dim).forms_at(np.asarray(points)), np.divide(weights, np.sum(weights))


def _basis_of(target: Target) -> Piecewise:
    """The target's space as a field on its cells, which need no hidden layers."""
    for element in map(unblocked, parts(target.space.ufl_element())):
        if element.is_quadrature and not is_one_point(element):
            raise InputError(
                "conserve=True needs a space of functions, and a quadrature element has values at "
                "points alone. Project into a DG space, and interpolate that."
            )
    function = target.new_function(is_complex=False)
    survey = survey_of(function)
    cells = survey.cells
    extent = find_extent(target.team, cells)
    nodes = None if cells.nodes is None else np.ascontiguousarray(cells.nodes[..., : extent.dim])
    points = np.ascontiguousarray(cells.points[:, : extent.dim])
    mesh = Mesh(cells.shape, points, cells.vertices, cells.geometry_degree, nodes)
    description = Description(
        dim=extent.dim,
        degree=survey.degree,
        construction="auto",
        skeleton="cell",
        basis="lattice",
        levels=extent.levels,
        flatness=extent.flatness,
        cell_type=cells.shape.name,
        codim=extent.dim - cells.shape.dim,
        geometry_degree=cells.geometry_degree,
    )
    tables = without_layers(description, mesh)
    with target.team.together():
        if mesh.degree:
            check_unfolded(cells, mesh.maps, np.full(len(mesh.cells), extent.flatness))

    given_order = np.tile(np.arange(mesh.cells.shape[1], dtype=np.int8), (len(mesh.cells), 1))
    field = Reader(survey, tables, given_order).read(function)[""]
    if not field.has_dofs:
        raise InputError(
            "conserve=True does not know how this DOLFINx maps the element of V. Project into a "
            "Lagrange or DG space."
        )
    return Piecewise(tables, (field,), field.value_shape)
