"""A rank's cells, made ready for a construction: flat, ordered, resolved and conforming."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.cells import Cells
from dolfinx_mlp.mesh.facets import Facets, find_facets, sort_vertices
from dolfinx_mlp.ranks.conformity import Geometry, find_boundary, find_contacts, find_crossed
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import dead_zone, widest_dead_zone


@dataclass(frozen=True)
class LocalMesh:
    """One rank's share of a mesh.

    Attributes:
        given: The cells as the user gave them.
        points: `(vertices, d)`.
        cells: `(cells, V)`, in `sort_vertices` order.
        zones: `(cells,)`, the dead zone that each cell's coordinates call for.
        order: `(cells, V)`, the place that each vertex has in `given`.
        boundary: `(cells, F)`, the facets that no cell of any rank shares.
        box: `(2, d)`, the lowest and highest coordinates on all ranks.
        levels, flatness: As in `Description`.
    """

    team: Team
    given: Cells
    points: Array
    cells: Array
    facets: Facets
    zones: Array
    order: Array
    boundary: Array
    box: Array
    levels: tuple[float, ...]
    flatness: float

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def shape(self) -> Shape:
        return self.given.shape

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.points, self.cells, self.facets, self.zones)


def prepare_mesh(team: Team, given: Cells, *, conforming: bool) -> LocalMesh:
    """Find the facets, and check that the cells meet face to face if `conforming`. Collective."""
    dim = given.shape.dim
    if not team.any(len(given.vertices)):
        raise InputError("The mesh has no cells.")
    box = _bounding_box(team, given.points)
    flatness = float(dead_zone(np.abs(box).max(), given.single_precision))
    if (box[1, dim:] - box[0, dim:] > flatness).any():
        raise InputError(
            f"The mesh is a surface or curve: its cells have dimension {dim} in a space of "
            f"dimension {box.shape[1]}. Only flat meshes convert: if it is flat, rotate it so that "
            f"all coordinates after the first {dim} are constant."
        )
    geometry, order = _measure(team, given, np.ascontiguousarray(given.points[:, :dim]))
    boundary, levels = np.zeros(geometry.facets.heights.shape, bool), box[:, dim:].mean(axis=0)
    mesh = LocalMesh(
        team, given, *geometry, order, boundary, box[:, :dim], tuple(levels.tolist()), flatness
    )
    return _conform(mesh) if conforming else mesh


def _bounding_box(team: Team, points: Array) -> Array:
    extremes = [(-x.min(initial=np.inf), x.max(initial=-np.inf)) for x in points.T]
    return team.allreduce(extremes, "max").T * [[-1], [1]] + 0.0


def _measure(team: Team, given: Cells, points: Array) -> tuple[Geometry, Array]:
    cells, order = sort_vertices(points, given.vertices)
    facets = find_facets(given.shape, points, cells)
    vertex_zones = dead_zone(np.maximum.reduce(list(np.abs(points).T)), given.single_precision)
    zones = np.maximum.reduce([vertex_zones.take(vertices) for vertices in cells.T])
    with team.together():
        check_resolved(given, facets.heights, zones[:, None])
    return Geometry(points, cells, facets, zones), order


def check_resolved(given: Cells, heights: Array, zones: Array) -> None:
    """Refuse cells whose `heights` `(cells, F)` drown in their facets' dead `zones`."""
    resolved = np.abs(heights) > zones / widest_dead_zone(heights.shape[1])
    if not resolved.all():
        raise InputError(
            f"{given.name(resolved.all(axis=1).argmin())} is degenerate: it has zero volume, or is "
            "too thin for the precision of its coordinates. Remove it, or build the mesh in "
            "float64 and nearer to the origin."
        )


def _conform(mesh: LocalMesh) -> LocalMesh:
    team, given = mesh.team, mesh.given
    welded, intruded = find_contacts(team, mesh.geometry)
    if team.any((welded != mesh.points).any()):
        geometry, order = _measure(team, given, welded)
        mesh = replace(mesh, order=order, **geometry._asdict())
        _, intruded = find_contacts(team, geometry)
    boundary, folded = find_boundary(team, mesh.geometry)
    crossed = find_crossed(team, mesh.geometry, boundary)
    with team.together():
        for faulty, fault in (
            (folded, "overlaps a cell that it shares a facet with: one is doubled or inverted"),
            (intruded, "overlaps another cell, or meets it at a hanging node or unmatched facet"),
            (crossed, "overlaps another cell, whose edge crosses it"),
        ):
            if len(faulty):
                raise InputError(
                    f"{given.name(faulty[0])} {fault}. Make the mesh conforming, or use "
                    'construction="averaged", which takes the mean where cells overlap.'
                )
    return replace(mesh, boundary=boundary)
