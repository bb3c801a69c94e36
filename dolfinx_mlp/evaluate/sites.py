"""A user's points among the cells of all ranks, and the values there."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.evaluator import Evaluator, Polynomials
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import Outside, Query, off_plane, read_query
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.locate.bins import Bins
from dolfinx_mlp.locate.location import Location, locate, nearest_on_any_rank
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.ranks.extent import box_around
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tables import Piecewise, Tables

# For fewer points on all ranks, a second trip costs more than the first saves.
SHORTCUT_POINTS = 2**12
# Every rank holds all the bins of the shortcut.
MAX_BINS = 2**18
CELLS_PER_BIN = 4


class Sites(NamedTuple):
    """Points that have been located.

    Attributes:
        sought: `(n, d)`, where they were looked for. Some have been moved onto the mesh.
        is_near: `(n,)`, which are in the mesh, or near enough to count as that. With
            outside="nearest", the `location` has found the others too.
    """

    query: Query
    sought: Array
    location: Location
    is_near: Array

    def values(self, evaluator: Evaluator, gradient: bool) -> Array:
        """The values or gradients there. Collective."""
        sums = Polynomials(evaluator, gradient).sum_hits(self.location.hits)
        return self.from_sums(sums, evaluator.piecewise, gradient)

    def from_sums(self, sums: Array, piecewise: Piecewise, gradient: bool) -> Array:
        """The same, from the `sums` of the hits that this rank has. Collective."""
        axes = (piecewise.description.dim,) if gradient else ()
        return self.finished(self.at_points(sums), piecewise.value_shape + axes)

    def at_points(self, sums: Array) -> Array:
        """What the `sums` `(queries, m)` of all ranks give the points `(n, m)`. Collective."""
        location = self.location
        shares = location.route.backward(sums) * location.weights[:, None]
        return group_sum(location.rows, len(self.query.points), shares)

    def at_queries(self, values: Array) -> Array:
        """`at_points` transposed. Collective."""
        location = self.location
        return location.route.forward(values[location.rows] * location.weights[:, None])

    def finished(self, out: Array, value_shape: tuple[int, ...]) -> Array:
        """The results `(n, m)` as a user gets them."""
        out = self.query.filled(out, np.flatnonzero(~self.location.inside))
        return out.reshape(self.query.leading + value_shape)


def locate_among(partition: Partition, x: Array, mean: bool) -> Location:
    """Find `x` `(n, d)` in one region each, or for a `mean` in all incident cells. Collective."""
    return locate(partition.team, partition.directory, partition.locator.index, x, mean)


def query_among(partition: Partition, x: ArrayLike, outside: Outside, within: float) -> Query:
    """Check a user's points and options, and raise on all ranks if some are bad. Collective."""
    description = partition.tables.description
    # The block below would add a tenth to the time of a call with one point.
    if partition.team.size == 1:
        return read_query(x, description, outside, within)
    with partition.team.together():
        return read_query(x, description, outside, within)


def find_sites(
    partition: Partition, x: ArrayLike, outside: Outside, within: float, in_cells: bool = False
) -> Sites:
    """Locate a user's points. Collective.

    Args:
        in_cells: Take the cells' own values, even where the skeleton has others.
    """
    query = query_among(partition, x, outside, within)
    # Sites are kept, and the user may change the array.
    return sites_of(partition, query._replace(points=query.points.copy()), in_cells)


def sites_of(partition: Partition, query: Query, in_cells: bool = False) -> Sites:
    """`find_sites` for points that have been checked. Collective."""
    team = partition.team
    description = partition.tables.description
    points = query.points
    sought = points[:, : description.dim].copy()
    sought[off_plane(points, description)] = np.inf
    rule = description.rule
    mean = rule.divides or (in_cells and (rule.is_zero or rule.has_face_values))
    location = locate_among(partition, sought, mean)
    is_near = location.inside.copy()

    missing = np.flatnonzero(~is_near) if query.may_move else np.empty(0, int)
    if team.any(len(missing)):
        index = partition.locator.index
        find_nearest = partial(nearest_on_any_rank, team, partition.directory, index.nearest)
        sought[missing], is_near[missing] = query.pull_in(missing, description, find_nearest)
        location = locate_among(partition, sought, mean)
    with team.together():
        query.refuse(np.flatnonzero(~location.inside))
    return Sites(query, sought, location, is_near)


def values_among(partition: Partition, evaluator: Evaluator, query: Query, gradient: bool) -> Array:
    """The values or gradients at a user's points, on any number of ranks. Collective."""
    team = partition.team
    if team.size == 1:
        return evaluator.at(query, gradient)
    description = partition.tables.description
    points = query.points
    # A cell that overlaps another rank's does not have its points to itself.
    if description.rule.divides or team.total(len(points)) < SHORTCUT_POINTS:
        return sites_of(partition, query).values(evaluator, gradient)

    shortcut = partition.remembered(Shortcut, partial(Shortcut, team, partition.tables))
    out = shortcut.values(evaluator, points[:, : description.dim], gradient)
    rest = np.flatnonzero(np.isnan(out[:, 0]) | off_plane(points, description))
    sites = sites_of(partition, query.unfilled(rest))
    missing = rest[~sites.location.inside]
    with team.together():
        query.refuse(missing)
    found = sites.values(evaluator, gradient)
    out = out.astype(found.dtype, copy=False)
    out[rest] = found.reshape(len(rest), out.shape[1])
    return query.filled(out, missing).reshape(query.leading + found.shape[1:])


class Shortcut:
    """Most points need one trip, to the rank with most cells around them. All is collective."""

    def __init__(self, team: Team, tables: Tables) -> None:
        wanted = min(team.total(len(tables.cells)) // CELLS_PER_BIN + 1, MAX_BINS)
        self._team = team
        self._bins = Bins.over(box_around(team, tables.points), wanted)
        centres = self._bins.of(centroids(tables.points, tables.cells))
        votes = np.bincount(centres, minlength=self._bins.size) * team.size + team.rank
        self._ranks = (team.allreduce(votes, "max") % team.size).astype(np.int32)

    def values(self, evaluator: Evaluator, x: Array, gradient: bool) -> Array:
        """The results `(n, m)` at `x` `(n, d)`; NaN unless plainly in a cell of the likely rank."""
        route = self._team.route(self._ranks.take(self._bins.of(x)))
        results, missing = Polynomials(evaluator, gradient).at_points(route.forward(x), True)
        if missing is not None:
            results[missing] = np.nan
        return route.backward(results)
