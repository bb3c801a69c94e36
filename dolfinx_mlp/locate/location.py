"""Finding points among the cells of all ranks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_argmin
from dolfinx_mlp.locate.index import Index
from dolfinx_mlp.locate.rule import Hits
from dolfinx_mlp.mesh.boxes import point_boxes
from dolfinx_mlp.mesh.nearest import nearest_of
from dolfinx_mlp.ranks.directory import Directory
from dolfinx_mlp.ranks.team import Route, Team
from dolfinx_mlp.tolerances import BOUND_MARGIN


@dataclass(frozen=True)
class Location:
    """Where a rank's points were found. A query is a point on its way to one rank.

    Attributes:
        rows: `(queries,)`, the point of each query.
        weights: `(queries,)`, the share of each answer in its point's value.
        hits: Of the queries that came to this rank.
        inside: `(points,)`.
    """

    route: Route
    rows: Array
    weights: Array
    hits: Hits
    inside: Array


def locate(team: Team, directory: Directory, index: Index, x: Array, mean: bool) -> Location:
    """Find `x` `(n, d)` in one region each, or for a `mean` in all incident cells. Collective."""
    rows, ranks = directory.holders(point_boxes(x))
    route = team.route(ranks)
    hits = index.locate(route.forward(x.take(rows, axis=0)), all_incident=mean)
    counts = np.bincount(hits.rows, minlength=len(hits.misses))
    misses, counts = route.backward(np.column_stack([hits.misses, counts])).T
    inside = np.zeros(len(x), bool)
    inside[rows[misses < np.inf]] = True
    if mean:
        weights = 1 / np.bincount(rows, counts, minlength=len(x)).clip(min=1)[rows]
    else:
        weights = np.zeros(len(rows))
        weights[group_argmin(rows, len(x), misses)] = 1
    return Location(route, rows, weights, hits, inside)


def nearest_on_any_rank(
    team: Team,
    directory: Directory,
    search: Callable[[Array, Array], Array],
    x: Array,
    reach: Array,
) -> Array:
    """The best of what a `search` like `Surface.nearest` finds on each rank. Collective."""

    def ask(rows: Array, ranks: Array) -> Array:
        route = team.route(ranks)
        points = route.forward(x[rows])
        reaches = route.forward(reach[rows])
        with team.together():
            answers = search(points, reaches)
        return nearest_of(x, rows, route.backward(answers))

    if team.size == 1:
        return search(x, reach)
    # One rank's answer bounds the distance; only ranks within that bound can do better.
    first = ask(np.arange(len(x), dtype=np.int32), directory.near_rank(x))[:, 1:]
    bound = np.fmin(np.hypot.reduce(first - x, axis=1, initial=0), reach)[:, None]
    bound *= 1 + BOUND_MARGIN
    return ask(*directory.holders(np.hstack([x - bound, x + bound])))
