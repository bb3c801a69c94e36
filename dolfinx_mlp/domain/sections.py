"""Points and weights on the part of a plane or of a segment that lies in the mesh.

The tree of the cells' boxes names those that may be met, so the others cost nothing.
"""

from collections.abc import Callable, Sequence
from math import factorial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, as_numbers
from dolfinx_mlp.cuts.clip import clip_all
from dolfinx_mlp.cuts.straight import (
    check_cuttable,
    convex_pieces,
    largest_bulge,
    section_divisions,
    simplex_pieces,
)
from dolfinx_mlp.domain.boundary import has_cell_beyond
from dolfinx_mlp.domain.rules import check_rule_size, points_per_axis, reference_rule
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import off_plane
from dolfinx_mlp.evaluate.sites import find_sites
from dolfinx_mlp.limits import MAX_COORDINATE, check_memory
from dolfinx_mlp.mesh.boxes import items_where
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tolerances import SIDE_ROUNDING, dead_zone

# What one straight piece takes while it is being cut.
BYTES_PER_PIECE = 600


def on_plane(partition: Partition, degree: int, plane: ArrayLike) -> tuple[Array, Array, Array]:
    """The points, weights and unit normals of `Network.quadrature`. Collective."""
    tables = partition.tables
    description = tables.description
    dim = description.dim
    point, normal = _read_pair(partition, plane, "plane", "a point and a normal")
    if not normal[:dim].any():
        raise InputError(
            f"The plane's normal {normal.tolist()} has no part along the mesh's {dim} axes. Pass "
            "one that has."
        )
    normal = normal / np.abs(normal[:dim]).max()
    normal /= np.linalg.norm(normal[:dim])
    # Where the mesh is flat, a tilted plane meets it beside the given point.
    level = (description.padding[: len(point) - dim] - point[dim:]) @ normal[dim:]
    normal = normal[:dim]
    point = point[:dim] - level * normal
    zone = max(description.flatness, float(dead_zone(np.abs(point) @ np.abs(normal))))

    def may_meet(boxes: Array) -> Array:
        heights = (boxes.reshape(-1, 2, dim) - point) * normal
        return (heights.min(axis=1).sum(axis=1) <= zone) & (
            heights.max(axis=1).sum(axis=1) >= -zone
        )

    cells, divisions = _cells_met(partition, degree, may_meet)
    vertices = simplex_pieces(tables.mesh, cells, divisions).vertices
    # Each vertex has one height in all its cells, so their cuts fit together.
    depths = sum((point[j] - vertices[..., j]) * normal[j] for j in range(dim))
    depths = np.where(np.abs(depths) <= zone, 0, depths)
    is_met = (depths.min(axis=1) <= 0) & (depths.max(axis=1) >= 0)
    origins = vertices[is_met, :1]
    rows = np.concatenate([depths[is_met, :, None], vertices[is_met] - origins], axis=2)

    below = clip_all(rows, 1)
    rule = reference_rule(simplex(dim - 1), points_per_axis(tables.mesh, degree))
    with partition.team.together():
        check_rule_size(len(below.owners), len(rule[1]), 2 * dim, degree)
    points, weights = _on_faces(below.corners.transpose(1, 2, 0), origins[below.owners], rule)

    # A cell above the plane gives a facet in it only where no cell below does.
    is_above = rows[:, :, 0].max(axis=1) == 0
    more_points, more_weights = _on_faces(rows[is_above], origins[is_above], rule)
    if partition.team.any(len(more_points)):
        zones = np.full(len(more_points), zone)
        is_new = ~has_cell_beyond(partition, more_points, -normal, zones)
        points = np.concatenate([points, more_points[is_new]])
        weights = np.concatenate([weights, more_weights[is_new]])
    return _in_the_mesh(partition, points), weights, np.tile(normal, (len(points), 1))


def _on_faces(rows: Array, origins: Array, rule: tuple[Array, Array]) -> tuple[Array, Array]:
    """The `rule` on those facets of some simplices whose vertices all have the depth zero.

    Args:
        rows: `(n, d + 1, 1 + d)`, each vertex's depth and its way from the `origins` `(n, 1, d)`.
    """
    dim = origins.shape[2]
    is_in_plane = rows[:, :, 0] == 0
    has_face = is_in_plane.sum(axis=1) == dim
    faces = rows[is_in_plane & has_face[:, None]].reshape(-1, dim, 1 + dim)[:, :, 1:]
    edges = faces[:, 1:] - faces[:, :1]
    if dim == 3:
        areas = np.hypot.reduce(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    else:
        areas = np.hypot.reduce(edges, axis=2, initial=0).prod(axis=1)
    points = origins[has_face] + rule[0] @ faces
    return points.reshape(-1, dim), np.outer(areas, rule[1]).ravel()


def on_segment(partition: Partition, degree: int, segment: ArrayLike) -> tuple[Array, Array]:
    """The points and weights of `Network.quadrature`. Collective."""
    tables = partition.tables
    description = tables.description
    dim = description.dim
    ends = np.array(_read_pair(partition, segment, "segment", "two points"))
    if (ends[0] == ends[1]).all():
        raise InputError(f"Both ends of the segment are {ends[0].tolist()}. Pass two points.")
    if off_plane(ends, description).any():
        raise InputError(
            "The segment leaves the plane of this flat mesh, and so has no length in it. Pass "
            f"its ends with {dim} coordinates."
        )
    ends = _near_the_mesh(partition, ends[:, :dim])
    way = ends[1] - ends[0]

    def may_meet(boxes: Array) -> Array:
        enter, leave = _passage(ends, boxes)
        return enter <= leave

    cells, divisions = _cells_met(partition, degree, may_meet)
    straight = convex_pieces(tables.mesh, cells, divisions)
    volumes, gradients = straight.measured
    gradients = gradients[volumes > 0].swapaxes(1, 2)
    ways = ends - straight.vertices[volumes > 0, :1]
    forms = straight.shape.at_vertices[0] + ways @ gradients
    # A segment that runs along a facet is in the cells on both sides, as a point on it would be.
    zones = description.flatness / 2 * np.abs(gradients).sum(axis=1, keepdims=True)
    forms *= (np.abs(forms) > zones).any(axis=1, keepdims=True)
    # Neighbours find their common facet a little apart, and must leave no gap between them.
    forms += SIDE_ROUNDING * (1 + np.abs(ways) @ np.abs(gradients))
    times = np.broadcast_to([[0.0], [1.0]], (len(forms), 2, 1))
    clipped = clip_all(np.concatenate([forms, times], axis=2), straight.shape.facet_count)
    starts, stops = _each_once(partition, np.sort(clipped.corners[-1], axis=1))

    per_axis = points_per_axis(tables.mesh, degree)
    with partition.team.together():
        check_rule_size(len(starts), per_axis, dim, degree)
    mixes, shares = reference_rule(simplex(1), per_axis)
    times = np.column_stack([starts, stops]) @ mixes.T
    points = ends[0] + times.reshape(-1, 1) * way
    weights = np.outer((stops - starts) * np.hypot.reduce(way, initial=0), shares).ravel()
    return _in_the_mesh(partition, points), weights


def _passage(ends: Array, boxes: Array) -> tuple[Array, Array]:
    """The shares `(n,)` of a segment at which it enters and leaves each of the `boxes`."""
    way = ends[1] - ends[0]
    low, high = (boxes.reshape(-1, 2, len(way)) - ends[0]).swapaxes(0, 1)
    is_along = way == 0
    with np.errstate(over="ignore"):
        crossings = np.stack([low, high])[:, :, ~is_along] / way[~is_along]
    is_beside = ((low > 0) | (high < 0))[:, is_along].any(axis=1) | (low > high).any(axis=1)
    enter = crossings.min(axis=0).max(axis=1, initial=0)
    return np.where(is_beside, np.inf, enter), crossings.max(axis=0).min(axis=1, initial=1)


def _near_the_mesh(partition: Partition, ends: Array) -> Array:
    """The segment without what lies far from the mesh, which would cost its cuts their digits."""
    low, high = partition.bounds
    margin = (high - low).max()
    (enter,), (leave,) = _passage(ends, np.concatenate([low - margin, high + margin])[None])
    if enter >= leave:
        return ends
    way = ends[1] - ends[0]
    return np.array([ends[0] + enter * way, ends[1] - (1 - leave) * way])


def _each_once(partition: Partition, intervals: Array) -> tuple[Array, Array]:
    """This rank's `intervals` `(n, 2)`, less what earlier ones of any rank have. Collective."""
    team = partition.team
    gathered = team.gather(intervals, None)
    ranks = np.repeat(np.arange(team.size), [len(own) for own in gathered])
    starts, stops = np.concatenate(gathered).T
    order = np.lexsort([-stops, starts])
    reached = np.maximum.accumulate(np.concatenate([[0], stops[order]]))[:-1]
    starts = np.maximum(starts[order], reached)
    is_own = (ranks[order] == team.rank) & (starts < stops[order])
    return starts[is_own], stops[order][is_own]


def _read_pair(
    partition: Partition, pair: ArrayLike, name: str, meaning: str
) -> tuple[Array, Array]:
    """A user's two vectors, with the same number of coordinates. Collective."""
    description = partition.tables.description
    check_cuttable(description, f"quadrature({name}=...)")
    with partition.team.together():
        try:
            first, second = cast(Sequence[ArrayLike], pair)
        except (TypeError, ValueError):
            raise InputTypeError(f"{name} must be a pair: {meaning}.") from None
        vectors = [np.atleast_1d(as_numbers(vector, name)) for vector in (first, second)]
        if vectors[0].shape != vectors[1].shape or vectors[0].shape not in zip(description.columns):
            raise InputError(
                f"{name} must be {meaning}, with {description.dim} coordinates each, and they have "
                f"the shapes {vectors[0].shape} and {vectors[1].shape}."
            )
        if not (np.abs(vectors) <= MAX_COORDINATE).all():
            raise InputError(f"{name} has a coordinate that is NaN or too large. Pass {meaning}.")
    partition.team.check_same(np.array(vectors).tolist(), name)
    return vectors[0], vectors[1]


def _cells_met(
    partition: Partition, degree: int, may_meet: Callable[[Array], Array]
) -> tuple[Array, int]:
    """The cells whose boxes pass a test, and how finely they are to be divided. Collective."""
    mesh = partition.tables.mesh
    cells = items_where(partition.tables.box_tree, may_meet)
    bulge = partition.remembered("bulge", lambda: largest_bulge(partition.team, mesh))
    divisions = section_divisions(bulge, mesh.shape.dim, degree)
    with partition.team.together():
        count = max(len(cells), 1) * factorial(mesh.shape.dim) * divisions**mesh.shape.dim
        check_memory(BYTES_PER_PIECE * count, f"A section of degree {degree}", "Lower the degree")
    return cells, divisions


def _in_the_mesh(partition: Partition, points: Array) -> Array:
    """Beside a curved or rounded boundary, a straight piece has points just outside. Collective."""
    return find_sites(partition, points, "nearest", 0.0).sought
