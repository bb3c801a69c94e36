"""A rank's cells, made ready for a construction: flat, ordered, resolved and conforming."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.jit import kernel
from dolfinx_mlp.mesh.facets import Facets, find_facets, sort_vertices
from dolfinx_mlp.piecewise import Cells
from dolfinx_mlp.ranks.conformity import find_boundary, find_contacts
from dolfinx_mlp.ranks.crossings import find_crossed
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tolerances import dead_zone, widest_dead_zone


@dataclass(frozen=True)
class Part:
    """One rank's share of a mesh.

    Attributes:
        given: The cells as the user gave them.
        points: `(vertices, d)`.
        cells: `(cells, d + 1)`, in `sort_vertices` order.
        order: `(cells, d + 1)`, the place that each vertex has in `given`.
        zones: `(cells,)`, the dead zone that each cell's coordinates call for.
        boundary: `(cells, d + 1)`, the facets that no cell of any rank shares.
        box: `(2, d)`, the lowest and highest coordinates on all ranks.
        levels, flatness: As in `Description`.
    """

    team: Team
    given: Cells
    points: Array
    cells: Array
    order: Array
    facets: Facets
    zones: Array
    boundary: Array
    box: Array
    levels: tuple[float, ...]
    flatness: float

    @property
    def dim(self) -> int:
        return self.points.shape[1]


def prepare(team: Team, given: Cells, *, conforming: bool) -> Part:
    """Check the cells, and that they meet face to face if `conforming`. Collective."""
    dim = given.vertices.shape[1] - 1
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
    points = np.ascontiguousarray(given.points[:, :dim])
    part = Part(
        team,
        given,
        points,
        *_measure(team, given, points),
        boundary=np.zeros(given.vertices.shape, bool),
        box=box[:, :dim].copy(),
        levels=tuple(box[:, dim:].mean(axis=0).tolist()),
        flatness=flatness,
    )
    return _conform(part) if conforming else part


def _bounding_box(team: Team, points: Array) -> Array:
    extremes = [(-x.min(initial=np.inf), x.max(initial=-np.inf)) for x in points.T]
    return team.allreduce(extremes, "max").T * [[-1], [1]] + 0.0


def _measure(team: Team, given: Cells, points: Array) -> tuple[Array, Array, Facets, Array]:
    cells, order = sort_vertices(points, given.vertices)
    facets = find_facets(points, cells)
    vertex_zones = dead_zone(np.maximum.reduce(list(np.abs(points).T)), given.single_precision)
    zones = np.maximum.reduce([vertex_zones.take(vertices) for vertices in cells.T])
    with team.together():
        check_resolved(given, facets.heights, zones.reshape(-1, 1))
    return cells, order, facets, zones


def check_resolved(given: Cells, heights: Array, zones: Array) -> None:
    """Refuse cells whose `heights` `(cells, d + 1)` drown in their facets' dead `zones`."""
    cell = _first_unresolved(heights, zones, 1 / widest_dead_zone(heights.shape[1] - 1))
    if cell >= 0:
        raise InputError(
            f"{given.name(cell)} is degenerate: it has zero volume, or is too thin for the "
            "precision of its coordinates. Remove it, or build the mesh in float64 and nearer to "
            "the origin."
        )


@kernel
def _first_unresolved(heights: Array, zones: Array, zones_per_height: float) -> int:
    """`zones` has a column for each facet, or one for all."""
    for cell in range(len(heights)):
        for i in range(heights.shape[1]):
            zone = zones[cell, min(i, zones.shape[1] - 1)]
            if not abs(heights[cell, i]) > zones_per_height * zone:
                return cell
    return -1


def _conform(part: Part) -> Part:
    team, given = part.team, part.given
    welded, intruded = find_contacts(team, part.points, part.cells, part.facets, part.zones)
    if team.any((welded != part.points).any()):
        cells, order, facets, zones = _measure(team, given, welded)
        part = replace(part, points=welded, cells=cells, order=order, facets=facets, zones=zones)
        _, intruded = find_contacts(team, welded, cells, facets, zones)
    boundary, folded = find_boundary(team, part.points, part.cells, part.facets)
    crossed = find_crossed(team, part.points, part.cells, part.facets, part.zones, boundary)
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
    return replace(part, boundary=boundary)
