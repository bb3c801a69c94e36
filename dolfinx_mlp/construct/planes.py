"""The first layer: one hyperplane for all coplanar facets, the same on any number of ranks.

Facets are binned by normal and offset, and each bin meets on one rank. Its plane is accepted if all
its facets lie well inside the dead zone. A bin that fails is tried again in finer bins, and at last
facet by facet. Only maxima and minima cross ranks, so no order of summation leaves a trace.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.fitting import fit_planes
from dolfinx_mlp.construct.part import Part, check_resolved
from dolfinx_mlp.groups import as_keys, group_max, hash_rows, mix
from dolfinx_mlp.jit import axes_of, kernel
from dolfinx_mlp.mesh.facets import generic_direction
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.tolerances import FIT

# Merging may widen a facet's dead zone, as a share of its cell's height, to this many times the
# widest share already on the plane. Past that, far and large cells would blur near and small ones.
WIDENING = 16
# Columns of a bin's statistics, which are all maxima.
ZONE, MINUS_LOWEST, HIGHEST, SHARE, NAME, MINUS_NAME = range(6)


def merge_planes(part: Part) -> tuple[Array, Array, Array, int]:
    """Find the hyperplanes of the part's facets. Collective.

    Returns:
        `planes`, `plane_ids` and `sides` as in `Tables`, and the number of planes on all ranks.
    """
    team, facets = part.team, part.facets
    plane_of = np.empty(len(facets.normals), np.int32)
    pending = np.arange(len(plane_of), dtype=np.int32)
    vertex_names = hash_rows(as_keys(part.points), 0)
    planes: list[Array] = []
    ids, next_id, led = [], 0, 0
    for attempt, width in enumerate(_bin_widths(part)):
        bins = Rendezvous(team, _bin_keys(part, pending, vertex_names, width, attempt))
        fitted, accepted = _try_bins(part, pending, bins, vertex_names)
        numbers = np.cumsum(accepted, dtype=np.int32) + (sum(map(len, planes)) - 1)
        plane_of[pending] = numbers.take(bins.labels)
        pending = pending[~accepted.take(bins.labels)]
        planes.append(fitted if accepted.all() else fitted.compress(accepted, axis=0))
        ids.append(next_id + bins.numbers[accepted])
        next_id += bins.total
        led += int(np.count_nonzero(accepted & bins.leads))
        if not team.any(len(pending)):
            break
    merged = np.concatenate(planes) if len(planes) > 1 else planes[0]
    sides, zones = np.empty_like(part.cells), np.empty(part.cells.shape)
    _orient(
        part.points, part.cells, facets.of_cell, plane_of, merged, sides, zones, axes_of(part.dim)
    )
    with team.together():
        check_resolved(part.given, facets.heights, zones)
    return merged, np.concatenate(ids), sides, team.total(led)


def _bin_widths(part: Part) -> Iterator[float]:
    """Ever finer bins, then zero: a bin for each facet, tried again should two hashes collide."""
    heights = np.minimum.reduce(list(np.abs(part.facets.heights).T))
    blur = float(part.team.allreduce((part.zones / heights).max(initial=0), "max"))
    # The first bins are far wider than rounding, so that equal planes rarely straddle an edge.
    width = min(max(2.0**-18, 2.0**10 * blur), 2.0**-6)
    while width > 2.0**-44:
        yield width
        width *= 2.0**-7
    while True:
        yield 0.0


def _bin_keys(part: Part, pending: Array, vertex_names: Array, width: float, attempt: int) -> Array:
    keys, facets = np.empty((len(pending), 1), np.int64), part.facets
    if not width:
        keys[:, 0] = hash_rows(vertex_names[facets.vertices[pending]].view(np.int64), attempt)
        return keys
    centre, size = part.box.mean(axis=0), np.ptp(part.box, axis=0).max()
    edges = (attempt + 1) * generic_direction(part.dim + 1) % 1
    geometry = (part.points, facets.vertices, facets.normals, centre, size)
    _hash_bins(*geometry, pending, 1 / width, edges, attempt > 0, keys, axes_of(part.dim))
    return keys


@kernel
def _hash_bins(
    points: Array,
    vertices: Array,
    normals: Array,
    centre: Array,
    size: float,
    pending: Array,
    density: float,
    edges: Array,
    by_magnitude: bool,
    keys: Array,
    axes: tuple,
) -> None:
    dim = len(axes)
    for row in range(len(pending)):
        facet, state, offset = pending[row], np.uint64(0), 0.0
        for j in range(dim):
            offset += normals[facet, j] * (points[vertices[facet, 0], j] - centre[j])
            state = mix(state, np.int64(np.floor(normals[facet, j] * density + edges[j])))
        state = mix(state, np.int64(np.floor(offset / size * density + edges[dim])))
        if by_magnitude:
            magnitude = 1e-300
            for k in range(dim):
                for j in range(dim):
                    magnitude = max(magnitude, abs(points[vertices[facet, k], j]))
            state = mix(state, np.int64(np.floor(np.log2(magnitude) / 3 + edges[0])))
        keys[row, 0] = state


def _try_bins(
    part: Part, pending: Array, bins: Rendezvous, vertex_names: Array
) -> tuple[Array, Array]:
    """A plane `(bins, d + 2)` for each bin, and whether it serves all the bin's facets."""
    facets, axes = part.facets, axes_of(part.dim)
    bin_of = np.full(len(facets.normals), -1, np.int32)
    bin_of[pending] = bins.labels
    stats = np.full((bins.count, 6), -np.inf)
    _gather(
        part.cells, facets.of_cell, facets.heights, part.zones, vertex_names, bin_of, stats, axes
    )
    bins.merge(stats, group_max)

    planes = np.empty((bins.count, part.dim + 2))
    _own_planes(part.points, facets.vertices, facets.normals, pending[bins.first], planes, axes)
    accepted = (
        stats[:, NAME] == -stats[:, MINUS_NAME]
    )  # a bin of one facet keeps that facet's plane
    members = np.flatnonzero(~accepted.take(bins.labels))
    member_bins = bins.labels.take(members)
    groups = Rendezvous(part.team, bins.numbers.take(member_bins)[:, None])
    shared = member_bins[groups.first]
    vertices = facets.vertices.take(pending.take(members), axis=0)
    planes[shared, :-1], misfit = fit_planes(part.points, vertices, groups)
    zone, lowest, share = stats[shared, ZONE], -stats[shared, MINUS_LOWEST], stats[shared, SHARE]
    accepted[shared] = (misfit <= FIT * zone) & (zone <= WIDENING * share * lowest)

    # A power of two changes no rounding, and makes t of order one, which the plain MLP needs.
    planes[:, -1] = stats[:, ZONE]
    _, exponent = np.frexp(np.sqrt(-stats[:, MINUS_LOWEST]) * np.sqrt(stats[:, HIGHEST]))
    planes *= np.ldexp(1.0, -exponent)[:, None]
    return planes, accepted


@kernel
def _gather(
    cells: Array,
    of_cell: Array,
    heights: Array,
    zones: Array,
    vertex_names: Array,
    bin_of: Array,
    stats: Array,
    axes: tuple,
) -> None:
    dim = len(axes)
    for cell in range(len(cells)):
        for i in range(dim + 1):
            group, height = bin_of[of_cell[cell, i]], abs(heights[cell, i])
            if group < 0:
                continue
            state = np.uint64(0)
            for k in range(dim):
                state += vertex_names[cells[cell, k + (k >= i)]]
            name = float(np.int64(state >> np.uint64(11)))
            row = (zones[cell], -height, height, zones[cell] / height, name, -name)
            for column in range(6):
                stats[group, column] = max(stats[group, column], row[column])


@kernel
def _own_planes(
    points: Array, vertices: Array, normals: Array, facets: Array, planes: Array, axes: tuple
) -> None:
    dim = len(axes)
    for row in range(len(facets)):
        offset = 0.0
        for j in range(dim):
            planes[row, j] = normals[facets[row], j]
            offset -= planes[row, j] * points[vertices[facets[row], 0], j]
        planes[row, dim] = offset


@kernel
def _orient(
    points: Array,
    cells: Array,
    of_cell: Array,
    plane_of: Array,
    planes: Array,
    sides: Array,
    zones: Array,
    axes: tuple,
) -> None:
    dim = len(axes)
    for cell in range(len(cells)):
        for i in range(dim + 1):
            plane = plane_of[of_cell[cell, i]]
            t, square = planes[plane, dim], 0.0
            for j in range(dim):
                t += planes[plane, j] * points[cells[cell, i], j]
                square += planes[plane, j] ** 2
            sides[cell, i] = 2 * plane + (t < 0)
            zones[cell, i] = planes[plane, dim + 1] / np.sqrt(square)
