"""The one way from cells to hidden layers, and from lattice values to tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.conforming import OverlapError, conform
from dolfinx_mlp.construct.constructions import check_suitable, choose_construction
from dolfinx_mlp.construct.local_mesh import prepare_mesh
from dolfinx_mlp.construct.planes import find_planes
from dolfinx_mlp.construct.regions import Request
from dolfinx_mlp.mesh.cells import Cells, check_finite
from dolfinx_mlp.polynomial.bases import choose_basis
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.ordering import Ordering, lattice_ordering
from dolfinx_mlp.tables import Description, Tables


@dataclass(frozen=True)
class HiddenLayers:
    """A rank's hidden layers, ready to take one set of values after another.

    Attributes:
        tables: Without values.
        plane_count: The number of planes on all ranks.
    """

    team: Team
    given: Cells
    tables: Tables
    plane_count: int
    ordering: Ordering
    face_values: Callable[[Array], Array] | None

    def fill(self, values: Array, error: float = 0.0) -> Tables:
        """The tables for `values` `(cells, M, m)` in the `ordering`. Collective."""
        with self.team.together():
            check_finite(self.given, values)
        tables = self.tables
        if error:
            tables = replace(tables, description=replace(tables.description, error=error))
        if self.face_values is None:
            return tables.with_cell_values(values)
        return replace(tables, values=np.concatenate([values, self.face_values(values)]))


def build_hidden_layers(team: Team, given: Cells, request: Request) -> HiddenLayers:
    """Find the facets, merge their planes and choose the regions. Collective."""
    shape = given.shape
    with team.together():
        construction = choose_construction(request)
        basis = choose_basis(request.basis, shape, request.degree, given.nodes is None)
    options = (request.construction, basis, request.skeleton is not None)
    team.check_same(options, "construction, basis and skeleton")

    mesh = prepare_mesh(team, given)
    check_suitable(request.construction, mesh)
    try:
        mesh = conform(mesh) if construction.needs_conforming and not mesh.maps else mesh
    except OverlapError:
        if not (mesh.is_embedded and construction.where_cells_cross):
            raise
        request = request._replace(construction=construction.where_cells_cross)
        construction = choose_construction(request)
    planes, plane_count = find_planes(mesh)
    regions = construction.regions(replace(mesh, planes=planes), request)

    description = Description(
        dim=mesh.dim,
        degree=request.degree,
        value_shape=request.value_shape,
        construction=request.construction,
        skeleton=regions.skeleton,
        basis=basis,
        levels=mesh.extent.levels,
        flatness=mesh.extent.flatness,
        cell_type=shape.name,
        codim=mesh.dim - shape.dim,
        geometry_degree=given.geometry_degree,
        powers=request.powers,
        fields=request.fields,
    )
    tables = Tables(description, mesh.points, mesh.cells, *planes, *regions.listed(), np.empty(0))
    tables = replace(tables, **regions.guards)  # type: ignore[arg-type]
    if mesh.maps:
        tables = replace(tables, nodes=mesh.maps.nodes, zones=mesh.zones)
    ordering = lattice_ordering(shape, mesh.order, request.degree)
    return HiddenLayers(team, given, tables, plane_count, ordering, regions.face_values)
