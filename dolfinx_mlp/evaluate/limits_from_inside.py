"""A network's values at the points of another mesh's cells, each from its own cell's side.

A point is located a little way into its cell, and the gradient there carries the value back.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import Outside
from dolfinx_mlp.evaluate.sites import Sites, find_sites, values_among
from dolfinx_mlp.tolerances import (
    FARTHEST_NUDGE,
    INVISIBLE,
    LARGEST_NUDGE,
    NUDGE,
    NUDGE_ZONES,
    SHARED_PLANE_ZONES,
    dead_zone,
)

# From this many times its distance to the mesh, a point sees the same side as its cell does.
DISTANCES = 4


class Approach(NamedTuple):
    """Points `x` `(n, columns)`, and the ways `inward` from them to the middle of their cells.

    Attributes:
        magnitudes, sizes: `(n,)`, the largest coordinate and the size of each one's cell.
        is_single: Whether those cells' coordinates are in float32.
        is_shared: Whether the cells that have a point must agree on its value.
    """

    x: Array
    inward: Array
    magnitudes: Array
    sizes: Array
    is_single: bool
    is_shared: bool

    def take(self, rows: Array) -> "Approach":
        return self._replace(
            x=self.x[rows],
            inward=self.inward[rows],
            magnitudes=self.magnitudes[rows],
            sizes=self.sizes[rows],
        )


def limits_from_inside(
    partition: Partition, evaluator: Evaluator, approach: Approach, outside: Outside, within: float
) -> Array:
    """The values `(n, m)`. Collective."""
    description = evaluator.piecewise.description
    size = evaluator.piecewise.value_size
    shares = _nudges(partition, approach)
    nudged = approach.x + shares[:, None] * approach.inward

    values = values_among(partition, evaluator, nudged, np.nan, 0.0, gradient=False)
    gradients = values_among(partition, evaluator, nudged, np.nan, 0.0, gradient=True)
    moves = (approach.x - nudged)[:, : description.dim]
    values = values.reshape(-1, size) + _rises(gradients.reshape(-1, size, description.dim), moves)
    missing = np.flatnonzero(np.isnan(values[:, 0]))

    # A DOF that cells share must get the same value from one that only touches the network's mesh.
    rest = approach.x if approach.is_shared or isinstance(outside, str) else nudged
    dtype = np.float32 if approach.is_single else np.float64
    sites = find_sites(partition, rest[missing].astype(dtype), outside, within, in_cells=True)
    found = _beside_the_mesh(partition, evaluator, sites, approach.take(missing), shares[missing])
    values = values.astype(np.result_type(values, found), copy=False)
    values[missing] = found
    return values


def _nudges(partition: Partition, approach: Approach) -> Array:
    """The share `(n,)` of the way inward that takes each point out of both meshes' dead zones."""
    tables = partition.tables
    largest = [tables.dead_zones().max(initial=0), np.abs(tables.points).max(initial=0)]
    widest_zone, extent = partition.team.allreduce(largest, "max")
    is_single = approach.is_single or widest_zone > SHARED_PLANE_ZONES * dead_zone(extent)
    zones = dead_zone(approach.magnitudes, is_single)
    # Near the origin, a plane has the dead zone of its farthest facet.
    zones = np.maximum(zones, np.minimum(widest_zone, SHARED_PLANE_ZONES * zones))
    return (NUDGE_ZONES * zones / approach.sizes).clip(NUDGE, LARGEST_NUDGE)


def _beside_the_mesh(
    partition: Partition, evaluator: Evaluator, sites: Sites, approach: Approach, shares: Array
) -> Array:
    """The values `(n, m)` at `sites` on the boundary, or those from their cells' side of a jump."""
    dim = evaluator.piecewise.description.dim
    size = evaluator.piecewise.value_size
    values = sites.values(evaluator, gradient=False).reshape(-1, size)
    slopes = sites.values(evaluator, gradient=True).reshape(-1, size, dim)

    rows = np.flatnonzero(sites.location.inside)
    distances = np.linalg.norm(sites.sought[rows] - approach.x[rows, :dim], axis=1)
    shares = (DISTANCES * distances / approach.sizes[rows]).clip(shares[rows], FARTHEST_NUDGE)
    further = approach.x[rows] + shares[:, None] * approach.inward[rows]
    sides = find_sites(partition, further, "nearest", 0.0, in_cells=True)
    side_values = sides.values(evaluator, gradient=False).reshape(-1, size)
    side_slopes = sides.values(evaluator, gradient=True).reshape(-1, size, dim)

    moves = sites.sought[rows] - sides.sought
    steepness = np.linalg.norm(slopes[rows], axis=2) + np.linalg.norm(side_slopes, axis=2)
    explained = 2 * steepness * np.linalg.norm(moves, axis=1)[:, None]
    explained += INVISIBLE * np.abs(side_values)
    has_jump = np.abs(side_values - values[rows]) > explained
    values[rows] = np.where(has_jump, side_values + _rises(side_slopes, moves), values[rows])
    return values


def _rises(gradients: Array, moves: Array) -> Array:
    return np.einsum("nmj,nj->nm", gradients, moves)
