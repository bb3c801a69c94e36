"""The one way from cells to hidden layers, and from those and some fields to a network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.constructions import check_suitable, choose_construction
from dolfinx_mlp.construct.local_mesh import LocalMesh, measure_mesh, prepare_mesh
from dolfinx_mlp.construct.planes import find_planes
from dolfinx_mlp.construct.regions import FaceValues, Request
from dolfinx_mlp.construct.star import surrounds_its_middle_once
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.cells import Cells
from dolfinx_mlp.polynomial.bases import choose_basis
from dolfinx_mlp.ranks.conformity import find_boundary, find_contacts, find_crossed
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.ordering import lattice_ordering
from dolfinx_mlp.tables import Description, Field, Piecewise, Tables
from dolfinx_mlp.tables.fields import spans


@dataclass(frozen=True)
class HiddenLayers:
    """A rank's hidden layers, ready to take one set of fields after another.

    Attributes:
        plane_count: The number of planes on all ranks.
        order: `(cells, V)`, the place that each vertex had in the cell as it was given.
    """

    tables: Tables
    plane_count: int
    order: Array
    value_shape: tuple[int, ...]
    face_values: FaceValues | None

    def reordered(self, values: Array) -> Array:
        """Lattice `values` `(cells, M, ...)` of the given cells, as those of the tables' cells."""
        description = self.tables.description
        return lattice_ordering(description.shape, self.order, description.degree).apply(values)

    def fill(self, fields: Sequence[Field]) -> Piecewise:
        """The network of the `fields`. Collective.

        Where faces have values of their own, every field must have the layers' degree.
        """
        piecewise = Piecewise(self.tables, tuple(fields), self.value_shape)
        if self.face_values is None:
            return piecewise
        in_cells = piecewise.region_values(self.tables.without_faces())
        values = np.concatenate([in_cells, self.face_values(in_cells, piecewise.parts)])
        with_faces = []
        for field, own in zip(fields, spans([field.value_size for field in fields]), strict=True):
            table = np.ascontiguousarray(values[:, :, own])
            with_faces.append(replace(field, table=table, is_complex=table.dtype.kind == "c"))
        return replace(piecewise, fields=tuple(with_faces))


def build_hidden_layers(
    team: Team, given: Cells, request: Request, within: Description | None = None
) -> HiddenLayers:
    """Find the facets, merge their planes and choose the regions. Collective.

    Args:
        within: As for `prepare_mesh`.
    """
    shape = given.shape
    with team.together():
        construction = choose_construction(request)
        basis = choose_basis(request.basis, shape, request.degree, given.nodes is None)
    options = (request.construction, basis, request.skeleton is not None)
    team.check_same(options, "construction, basis and skeleton")

    mesh = prepare_mesh(team, given, within)
    check_suitable(request.construction, mesh)
    try:
        if construction.needs_conforming and not mesh.maps:
            mesh = conform(mesh)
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
        construction=request.construction,
        skeleton=regions.skeleton,
        basis=basis,
        levels=mesh.extent.levels,
        flatness=mesh.extent.flatness,
        cell_type=shape.name,
        codim=mesh.dim - shape.dim,
        geometry_degree=given.geometry_degree,
    )
    face_cells, tests = regions.listed()
    tables = Tables(
        description=description,
        mesh=mesh.ordered,
        planes=planes.planes,
        plane_ids=planes.plane_ids,
        sides=planes.sides,
        face_cells=face_cells,
        tests=tests,
        zones=mesh.zones if mesh.maps else None,
        radii=regions.radii,
        owns=regions.owns,
    )
    return HiddenLayers(tables, plane_count, mesh.order, request.value_shape, regions.face_values)


class OverlapError(InputError):
    """Cells do not meet face to face."""


def conform(mesh: LocalMesh) -> LocalMesh:
    """Weld doubled nodes, and check that the cells meet face to face. Collective."""
    team = mesh.team
    given = mesh.given
    boundary, folded = find_boundary(team, mesh.geometry)
    mesh = replace(mesh, boundary=boundary)
    if not (mesh.is_embedded or team.any(len(folded))) and surrounds_its_middle_once(mesh):
        return mesh
    welded, intruded = find_contacts(team, mesh.geometry)
    if team.any((welded != mesh.points).any()):
        mesh = measure_mesh(team, given, mesh.extent, welded)
        _, intruded = find_contacts(team, mesh.geometry)
        boundary, folded = find_boundary(team, mesh.geometry)
    crossed = find_crossed(team, mesh.geometry, boundary)
    with team.together():
        for faulty, fault in (
            (folded, "overlaps a cell that it shares a facet with: one is doubled or inverted"),
            (intruded, "overlaps another cell, or meets it at a hanging node or unmatched facet"),
            (crossed, "overlaps another cell, whose edge crosses it"),
        ):
            if len(faulty):
                raise OverlapError(
                    f"{given.name(faulty[0])} {fault}. Make the mesh conforming, or use "
                    'construction="averaged", which takes the mean where cells overlap.'
                )
    return replace(mesh, boundary=boundary)
