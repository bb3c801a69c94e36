"""The points of another mesh's cells among a network's, each on its own cell's side of a jump.

A point is located a little way into its cell, and then its forms are moved back. None of this looks
at the values, so it holds for all that the network may ever have.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import Outside
from dolfinx_mlp.evaluate.quotients import PointsInCells, Quotients
from dolfinx_mlp.evaluate.sites import Sites, find_sites
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.tolerances import (
    FARTHEST_NUDGE,
    LARGEST_BULGE,
    LARGEST_NUDGE,
    NUDGE,
    NUDGE_ZONES,
    SHARED_PLANE_ZONES,
    UNDERFLOW,
    dead_zone,
)

# From this many times its distance to the mesh, a point sees the same side as its cell does.
DISTANCES = 4
CHUNK_POINTS = 2**14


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


def sites_from_inside(
    partition: Partition, approach: Approach, outside: Outside, within: float, may_jump: bool
) -> Sites:
    """Locate the points. Collective.

    Args:
        may_jump: Whether the network's cells may disagree where they meet.
    """
    dim = partition.tables.description.dim
    shares = _nudges(partition, approach)
    nudged = approach.x + shares[:, None] * approach.inward
    sites = find_sites(partition, nudged, np.nan, 0.0, in_cells=True)
    goals = approach.x[:, :dim].copy()
    missing = np.flatnonzero(~sites.is_near)
    if partition.team.any(len(missing)):
        # A DOF that cells share must get the same value from one that only touches the mesh.
        rest = approach.x if approach.is_shared or isinstance(outside, str) else nudged
        dtype = np.float32 if approach.is_single else np.float64
        beside = find_sites(partition, rest[missing].astype(dtype), outside, within, in_cells=True)
        rows = missing[beside.location.inside]
        goals[rows] = beside.sought[beside.location.inside]
        anchors = sites.sought
        anchors[rows] = goals[rows]
        if may_jump and not approach.is_shared:
            anchors[rows] = _on_own_side(partition, goals[rows], approach.take(rows), shares[rows])
        sites = find_sites(partition, anchors, np.nan, 0.0, in_cells=True)
    return _moved(partition, sites, goals)._replace(query=sites.query._replace(outside=outside))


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


def _on_own_side(partition: Partition, nearest: Array, approach: Approach, shares: Array) -> Array:
    """Points of the mesh in whose cells to take the values at the `nearest` ones `(n, d)`.

    Where a jump meets the boundary, the nearest point may be just across it.
    """
    distances = np.linalg.norm(nearest - approach.x[:, : nearest.shape[1]], axis=1)
    reaches = DISTANCES * distances / approach.sizes
    further = approach.x + reaches.clip(shares, FARTHEST_NUDGE)[:, None] * approach.inward
    sides = find_sites(partition, further, "nearest", 0.0, in_cells=True)

    hits = _moved(partition, sides, nearest).location.hits
    is_far = (hits.forms.min(axis=1, keepdims=True) < -LARGEST_BULGE).astype(float)
    is_near = sides.at_points(group_sum(hits.rows, len(hits.misses), is_far))[:, 0] == 0
    is_near &= reaches <= FARTHEST_NUDGE

    # Otherwise the side decides only between the cells that have the nearest point.
    ways = sides.sought - nearest
    lengths = np.linalg.norm(ways, axis=1).clip(min=UNDERFLOW)
    steps = np.where(is_near, 1, np.minimum(shares * approach.sizes, lengths) / lengths)
    return find_sites(partition, nearest + steps[:, None] * ways, "nearest", 0.0, True).sought


def _moved(partition: Partition, sites: Sites, goals: Array) -> Sites:
    """The `sites` with the forms that the nearby `goals` `(n, d)` have in the same cells."""
    location = sites.location
    hits = location.hits
    moves = location.route.forward((goals - sites.sought).take(location.rows, axis=0))
    cells = partition.tables.cells_of(hits.regions)
    quotients = partition.locator.quotients or Quotients(partition.tables.mesh.maps)
    forms = hits.forms.copy()
    for start in range(0, len(cells), CHUNK_POINTS):
        chunk = slice(start, start + CHUNK_POINTS)
        points = PointsInCells.of(cells[chunk], forms[chunk])
        forms[chunk] += quotients.form_changes(moves.take(hits.rows[chunk], axis=0), *points)
    return sites._replace(location=replace(location, hits=hits._replace(forms=forms)))
