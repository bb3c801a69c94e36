"""A rank's cells, made ready for a construction: flat, ordered and resolved."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.cells import Cells
from dolfinx_mlp.mesh.facets import Facets, cell_normals, order_vertices
from dolfinx_mlp.mesh.folds import first_folded
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.conformity import Geometry
from dolfinx_mlp.ranks.extent import Extent, box_around, find_extent
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.ordering import given_forms, lattice_ordering
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Description
from dolfinx_mlp.tolerances import SENSITIVITY, ZONES_PER_GAP, dead_zone, widest_dead_zone


class Planes(NamedTuple):
    """As in `Tables`."""

    planes: Array
    plane_ids: Array
    sides: Array


@dataclass(frozen=True)
class LocalMesh:
    """One rank's share of a mesh. Some of its fields make up a `Geometry`.

    Attributes:
        given: The cells as the user gave them.
        ordered: The same cells, as the tables will hold them.
        zones: `(cells,)`, the dead zone that each cell's coordinates call for.
        order: `(cells, V)`, the place that each vertex has in `given`.
        boundary: `(cells, F)`, the facets that no other cell shares. Those of other ranks count
            once the mesh has been checked to conform.
        planes: Once they have been found.
    """

    team: Team
    given: Cells
    extent: Extent
    ordered: Mesh
    facets: Facets
    zones: Array
    normals: Array
    order: Array
    boundary: Array
    planes: Planes | None = None

    @property
    def points(self) -> Array:
        return self.ordered.points

    @property
    def cells(self) -> Array:
        return self.ordered.cells

    @property
    def maps(self) -> Maps | None:
        """Of the cells, unless they are affine."""
        return self.ordered.maps if self.ordered.degree else None

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def shape(self) -> Shape:
        return self.given.shape

    @property
    def is_embedded(self) -> bool:
        return self.shape.dim < self.dim

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.points, self.cells, self.facets, self.zones, self.normals)


def prepare_mesh(team: Team, given: Cells, within: Description | None = None) -> LocalMesh:
    """Order the vertices and find the facets. Collective.

    Args:
        within: That of a mesh which these cells are part of. They keep its space, though flat.
    """
    if within is None:
        extent = find_extent(team, given)
    else:
        extent = Extent(box_around(team, given.points), within.levels, within.flatness)
    return measure_mesh(team, given, extent, np.ascontiguousarray(given.points[:, : extent.dim]))


def measure_mesh(team: Team, given: Cells, extent: Extent, points: Array) -> LocalMesh:
    """The `given` cells with their vertices at `points`. Collective."""
    shape = given.shape
    cells, order = order_vertices(shape, points, given.vertices)
    vertex_zones = dead_zone(np.maximum.reduce(list(np.abs(points).T)), given.single_precision)
    zones = np.maximum.reduce([vertex_zones.take(vertices) for vertices in cells.T])
    if given.gaps is not None:
        zones = np.maximum(zones, ZONES_PER_GAP * given.gaps)
    nodes = None
    if given.nodes is not None:
        ordering = lattice_ordering(shape, order, given.geometry_degree)
        nodes = ordering.apply(given.nodes[..., : extent.dim])
    facet_tags = None
    if given.facet_tags is not None:
        facet_tags = np.take_along_axis(given.facet_tags, given_forms(shape, order), axis=1)
    mesh = Mesh(
        shape=shape,
        points=points,
        cells=cells,
        degree=given.geometry_degree,
        nodes=nodes,
        cell_numbers=given.names,
        input_nodes=given.input_nodes,
        order=order,
        cell_tags=given.cell_tags,
        facet_tags=facet_tags,
        tag_names=given.tag_names,
    )
    if mesh.degree:
        zones = np.maximum(zones, dead_zone(mesh.maps.sizes))
    facets = mesh.facets()
    with team.together():
        if mesh.degree:
            check_unfolded(given, mesh.maps, zones)
        check_resolved(given, facets.heights, zones[:, None])
    normals = cell_normals(shape, points, cells)
    return LocalMesh(
        team, given, extent, mesh, facets, zones, normals, order, facets.neighbours < 0
    )


def check_unfolded(given: Cells, maps: Maps, zones: Array) -> None:
    """Refuse cells whose `maps` turn over, by more than their dead `zones` explain."""
    cell = first_folded(maps, SENSITIVITY * zones / maps.sizes)
    if cell is not None:
        raise InputError(
            f"{given.name(cell)} is folded or flat: its Jacobian changes sign, so a point may have "
            "two values in it. Check the order of its nodes, or untangle the mesh."
        )


def check_resolved(given: Cells, heights: Array, zones: Array) -> None:
    """Refuse cells whose `heights` `(cells, F)` drown in their facets' dead `zones`."""
    resolved = np.abs(heights) > zones / widest_dead_zone(heights.shape[1])
    if not resolved.all():
        raise InputError(
            f"{given.name(resolved.all(axis=1).argmin())} is degenerate: it has zero volume, or is "
            "too thin for the precision of its coordinates. Remove it, or build the mesh in "
            "float64 and nearer to the origin."
        )
