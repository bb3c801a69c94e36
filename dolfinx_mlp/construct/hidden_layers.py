"""The one way from cells to hidden layers, and from lattice values to tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.constructions import choose_construction
from dolfinx_mlp.construct.local_mesh import prepare_mesh
from dolfinx_mlp.construct.planes import merge_planes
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

    def fill(self, values: Array) -> Tables:
        """The tables for `values` `(cells, M, m)` in the `ordering`. Collective."""
        with self.team.together():
            check_finite(self.given, values)
        if self.face_values is None:
            return self.tables.with_cell_values(values)
        return replace(self.tables, values=np.concatenate([values, self.face_values(values)]))


def build_hidden_layers(team: Team, given: Cells, request: Request) -> HiddenLayers:
    """Find the facets, merge their planes and choose the regions. Collective."""
    with team.together():
        construction = choose_construction(request)
        basis = choose_basis(request.basis, given.shape.dim, request.degree)
    options = (request.construction, basis, request.skeleton is not None)
    team.check_same(options, "construction, basis and skeleton")

    mesh = prepare_mesh(team, given, conforming=construction.needs_conforming)
    planes, plane_count = merge_planes(mesh)
    regions = construction.regions(mesh, request)

    names = (request.construction, regions.skeleton, basis)
    description = Description(
        mesh.dim, request.degree, request.value_shape, *names, mesh.levels, mesh.flatness
    )
    tables = Tables(description, mesh.points, mesh.cells, *planes, *regions.listed(), np.empty(0))
    ordering = lattice_ordering(mesh.shape, mesh.order, request.degree)
    return HiddenLayers(team, given, tables, plane_count, ordering, regions.face_values)
