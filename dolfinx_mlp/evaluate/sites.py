"""A user's points among the cells of all ranks, and the values there."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, as_points
from dolfinx_mlp.evaluate.evaluator import Evaluator, Polynomials
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import (
    Outside,
    Reach,
    check_outside,
    fill_outside,
    off_plane,
    pull_in,
    refuse_outside,
    rounding_of,
)
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.locate.location import Location, locate, nearest_on_any_rank
from dolfinx_mlp.tables import Piecewise

# For fewer points on all ranks, a second trip costs more than the first saves.
SHORTCUT_POINTS = 2**12


class Sites(NamedTuple):
    """Points that have been located.

    Attributes:
        points: `(n, columns)`, as the user gave them.
        leading: The shape that they had, without the coordinates.
        sought: `(n, d)`, where they were looked for. Some have been moved onto the mesh.
        inside: `(n,)`, which are in the mesh, or near enough to count as that.
    """

    points: Array
    leading: tuple[int, ...]
    outside: Outside
    sought: Array
    location: Location
    inside: Array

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
        return group_sum(location.rows, len(self.points), shares)

    def at_queries(self, values: Array) -> Array:
        """`at_points` transposed. Collective."""
        location = self.location
        return location.route.forward(values[location.rows] * location.weights[:, None])

    def finished(self, out: Array, value_shape: tuple[int, ...]) -> Array:
        """The results `(n, m)` as a user gets them."""
        if not self.location.inside.all():
            missing = np.flatnonzero(~self.location.inside)
            out = fill_outside(out, self.points, missing, self.outside)
        elif isinstance(self.outside, complex | np.complexfloating):
            out = out.astype(complex, copy=False)
        return out.reshape(self.leading + value_shape)


def locate_among(partition: Partition, x: Array, mean: bool) -> Location:
    """Find `x` `(n, d)` in one region each, or for a `mean` in all incident cells. Collective."""
    return locate(partition.team, partition.directory, partition.locator.index, x, mean)


def find_sites(
    partition: Partition, x: ArrayLike, outside: Outside, within: float, in_cells: bool = False
) -> Sites:
    """Locate a user's points. Collective.

    Args:
        in_cells: Take the cells' own values, even where the skeleton has others.
    """
    team = partition.team
    description = partition.tables.description
    with team.together():
        check_outside(outside, within)
        points, leading = as_points(x, description.columns)
    points = points.copy()
    sought = points[:, : description.dim].copy()
    sought[off_plane(points, description)] = np.inf
    rule = description.rule
    mean = rule.divides or (in_cells and (rule.is_zero or rule.has_face_values))
    location = locate_among(partition, sought, mean)
    inside = location.inside.copy()

    reach = Reach(rounding_of(x), within, outside == "nearest")
    missing = np.flatnonzero(~inside) if any(reach) else np.empty(0, int)
    if team.any(len(missing)):
        index = partition.locator.index
        find_nearest = partial(nearest_on_any_rank, team, partition.directory, index.nearest)
        moved, is_near = pull_in(points[missing], description, reach, find_nearest)
        sought[missing] = moved
        inside[missing] = is_near
        location = locate_among(partition, sought, mean)
    with team.together():
        if outside == "raise":
            refuse_outside(points, np.flatnonzero(~location.inside))
    return Sites(points, leading, outside, sought, location, inside)


def values_among(
    partition: Partition,
    evaluator: Evaluator,
    x: ArrayLike,
    outside: Outside,
    within: float,
    gradient: bool,
) -> Array:
    """The values or gradients at a user's points, on any number of ranks. Collective."""
    team = partition.team
    if team.size == 1:
        return evaluator.at(x, outside, gradient, within)
    description = partition.tables.description
    with team.together():
        check_outside(outside, within)
        points, leading = as_points(x, description.columns)
    # A cell that overlaps another rank's does not have its points to itself.
    if description.rule.divides or team.total(len(points)) < SHORTCUT_POINTS:
        return find_sites(partition, x, outside, within).values(evaluator, gradient)

    out = partition.shortcut.values(evaluator, points[:, : description.dim], gradient)
    rest = np.flatnonzero(np.isnan(out[:, 0]) | off_plane(points, description))
    # The points' own type says how far rounding may have moved them.
    others = points[rest].astype(np.asarray(x).dtype if rounding_of(x) else float)
    is_strict = outside == "raise"
    sites = find_sites(partition, others, np.nan if is_strict else outside, within)
    with team.together():
        if is_strict:
            refuse_outside(points, rest[~sites.inside])
    found = sites.values(evaluator, gradient)
    out = out.astype(found.dtype, copy=False)
    out[rest] = found.reshape(len(rest), out.shape[1])
    return out.reshape(leading + found.shape[1:])
