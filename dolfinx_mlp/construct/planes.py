"""The first layer: one hyperplane for all coplanar facets, the same on any number of ranks.

Facets are binned by normal and offset, and each bin meets on one rank. Its plane is accepted if all
its facets lie well inside the dead zone. A bin that fails is tried again in finer bins, and at last
facet by facet. Only maxima and minima cross ranks, so no order of summation leaves a trace.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.fitting import fit_planes
from dolfinx_mlp.construct.local_mesh import LocalMesh, Planes, check_resolved
from dolfinx_mlp.kernels.groups import as_keys, group_max, hash_rows, mix
from dolfinx_mlp.kernels.jit import axes_of, kernel
from dolfinx_mlp.mesh.frames import generic_direction
from dolfinx_mlp.ranks.conformity import Geometry
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.tolerances import (
    BIN_REFINEMENT,
    BINS_PER_BLUR,
    FIRST_BINS,
    FIT,
    LAST_BIN,
    UNDERFLOW,
    WIDENING,
)

# The columns of a bin's statistics. They are all maxima over its facets: of the dead zone, of minus
# and plus a cell's height, of the zone's share of that height, and of plus and minus a hash.
ZONE, MINUS_LOWEST, HIGHEST, SHARE, NAME, MINUS_NAME = range(6)


class _Bins(NamedTuple):
    """A grid over normals, and over offsets from `centre` in units of `size`, with its `edges`."""

    centre: Array
    size: float
    density: float
    edges: Array
    by_magnitude: bool


def find_planes(mesh: LocalMesh) -> tuple[Planes, int]:
    """The hyperplanes that bound the mesh's cells, and their number on all ranks. Collective."""
    if mesh.maps:
        none = np.empty((len(mesh.cells), 0), np.int32)
        return Planes(np.empty((0, mesh.dim + 2)), np.empty(0, np.int64), none), 0
    return _planes_of_embedded(mesh) if mesh.is_embedded else _merge_planes(mesh)


def _planes_of_embedded(mesh: LocalMesh) -> tuple[Planes, int]:
    """A plane across each facet, and those that the cell lies in. Only equal ones are merged."""
    facets = mesh.facets
    count, codim, dim = mesh.normals.shape
    size = mesh.shape.facet_count
    heights = np.abs(facets.heights)
    normals = np.concatenate([facets.normals.reshape(count, size, dim), mesh.normals], axis=1)
    bases = np.hstack([facets.vertices[:, 0].reshape(count, size), mesh.cells[:, [0] * codim]])
    normals = normals.reshape(-1, dim)
    bases = mesh.points.take(bases.ravel(), axis=0)
    rows = np.column_stack([normals, -sum(normals[:, j] * bases[:, j] for j in range(dim))])
    zones = mesh.zones.repeat(size + codim)
    groups = Rendezvous(mesh.team, np.column_stack([rows, zones]))
    scales = np.hstack([heights, heights[:, [0] * codim]]).reshape(-1, 1)
    scales = groups.merge(group_max(groups.labels, groups.count, scales), group_max)
    planes = np.column_stack([rows, zones])[groups.first] * np.ldexp(1.0, -np.frexp(scales)[1])
    sides = 2 * groups.labels.reshape(count, size + codim)
    sides[:, :size] += facets.heights < 0
    return Planes(planes, groups.numbers, sides), groups.total


def _merge_planes(mesh: LocalMesh) -> tuple[Planes, int]:
    team = mesh.team
    facets = mesh.facets
    plane_of = np.empty(len(facets.normals), np.int32)
    pending = np.arange(len(plane_of), dtype=np.int32)
    vertex_names = hash_rows(as_keys(mesh.points), 0)
    planes: list[Array] = []
    ids = []
    next_id = 0
    # Each plane is counted by the one rank that leads its bin.
    led = 0
    for attempt, width in enumerate(_bin_widths(mesh)):
        bins = Rendezvous(team, _bin_keys(mesh, pending, vertex_names, width, attempt))
        fitted, accepted = _try_bins(mesh, pending, bins, vertex_names)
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
    sides = np.empty_like(facets.of_cell)
    zones = np.empty(facets.of_cell.shape)
    _orient(mesh.geometry, mesh.shape.tops, plane_of, merged, sides, zones, axes_of(mesh.dim))
    with team.together():
        check_resolved(mesh.given, facets.heights, zones)
    return Planes(merged, np.concatenate(ids), sides), team.total(led)


def _bin_widths(mesh: LocalMesh) -> Iterator[float]:
    """Ever finer bins, then zero: a bin for each facet, tried again should two hashes collide."""
    heights = np.minimum.reduce(list(np.abs(mesh.facets.heights).T))
    blur = float(mesh.team.allreduce((mesh.zones / heights).max(initial=0), "max"))
    width = float(np.clip(BINS_PER_BLUR * blur, *FIRST_BINS))
    while True:
        yield width if width > LAST_BIN else 0.0
        width /= BIN_REFINEMENT


def _bin_keys(
    mesh: LocalMesh, pending: Array, vertex_names: Array, width: float, attempt: int
) -> Array:
    keys = np.empty((len(pending), 1), np.int64)
    if not width:
        keys[:, 0] = hash_rows(vertex_names[mesh.facets.vertices[pending]].view(np.int64), attempt)
        return keys
    centre = mesh.extent.box.mean(axis=0)
    size = float(np.ptp(mesh.extent.box, axis=0).max())
    edges = (attempt + 1) * generic_direction(mesh.dim + 1) % 1
    bins = _Bins(centre, size, 1 / width, edges, attempt > 0)
    _hash_bins(mesh.geometry, pending, bins, keys, axes_of(mesh.dim))
    return keys


@kernel
def _hash_bins(geometry: Geometry, pending: Array, bins: _Bins, keys: Array, axes: tuple) -> None:
    points = geometry.points
    vertices = geometry.facets.vertices
    normals = geometry.facets.normals
    dim = len(axes)
    centre, size, density, edges, by_magnitude = bins
    for row in range(len(pending)):
        facet = pending[row]
        state = np.uint64(0)
        offset = 0.0
        for j in range(dim):
            offset += normals[facet, j] * (points[vertices[facet, 0], j] - centre[j])
            state = mix(state, np.int64(np.floor(normals[facet, j] * density + edges[j])))
        state = mix(state, np.int64(np.floor(offset / size * density + edges[dim])))
        if by_magnitude:
            magnitude = UNDERFLOW
            for k in range(vertices.shape[1]):
                for j in range(dim):
                    magnitude = max(magnitude, abs(points[vertices[facet, k], j]))
            state = mix(state, np.int64(np.floor(np.log2(magnitude) / 3 + edges[0])))
        keys[row, 0] = np.int64(state)


def _try_bins(
    mesh: LocalMesh, pending: Array, bins: Rendezvous, vertex_names: Array
) -> tuple[Array, Array]:
    """A plane `(bins, d + 2)` for each bin, and whether it serves all the bin's facets."""
    facets = mesh.facets
    axes = axes_of(mesh.dim)
    bin_of = np.full(len(facets.normals), -1, np.int32)
    bin_of[pending] = bins.labels
    stats = np.full((bins.count, 6), -np.inf)
    _gather(mesh.geometry, vertex_names, bin_of, stats)
    bins.merge(stats, group_max)

    planes = np.empty((bins.count, mesh.dim + 2))
    _own_planes(mesh.points, facets.vertices, facets.normals, pending[bins.first], planes, axes)
    # A bin of one facet keeps that facet's plane.
    accepted = stats[:, NAME] == -stats[:, MINUS_NAME]
    members = np.flatnonzero(~accepted.take(bins.labels))
    member_bins = bins.labels.take(members)
    groups = Rendezvous(mesh.team, bins.numbers.take(member_bins)[:, None])
    shared = member_bins[groups.first]
    vertices = facets.vertices.take(pending.take(members), axis=0)
    planes[shared, :-1], misfit = fit_planes(mesh.points, vertices, groups)
    zone = stats[shared, ZONE]
    lowest = -stats[shared, MINUS_LOWEST]
    share = stats[shared, SHARE]
    accepted[shared] = (misfit <= FIT * zone) & (zone <= WIDENING * share * lowest)

    # A power of two changes no rounding, and makes t of order one, which the plain MLP needs.
    planes[:, -1] = stats[:, ZONE]
    _, exponent = np.frexp(np.sqrt(-stats[:, MINUS_LOWEST]) * np.sqrt(stats[:, HIGHEST]))
    planes *= np.ldexp(1.0, -exponent)[:, None]
    return planes, accepted


@kernel
def _gather(geometry: Geometry, vertex_names: Array, bin_of: Array, stats: Array) -> None:
    """Raise the `stats` of each facet's bin to that facet's."""
    of_cell = geometry.facets.of_cell
    vertices = geometry.facets.vertices
    heights = geometry.facets.heights
    zones = geometry.zones
    for cell in range(len(of_cell)):
        for i in range(of_cell.shape[1]):
            facet = np.uint32(of_cell[cell, i])
            height = abs(heights[cell, i])
            if bin_of[facet] < 0:
                continue
            group = np.uint32(bin_of[facet])
            state = np.uint64(0)
            for k in range(vertices.shape[1]):
                state += vertex_names[np.uint32(vertices[facet, k])]
            # A float holds 53 of the hash's bits exactly.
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
    geometry: Geometry,
    tops: Array,
    plane_of: Array,
    planes: Array,
    sides: Array,
    zones: Array,
    axes: tuple,
) -> None:
    """Set each cell's `sides`, as in `Tables`, and the `zones` of its planes as distances."""
    dim = len(axes)
    points = geometry.points
    cells = geometry.cells
    of_cell = geometry.facets.of_cell
    for cell in range(len(cells)):
        for i in range(len(tops)):
            plane = np.uint32(plane_of[of_cell[cell, i]])
            top = np.uint32(cells[cell, tops[i]])
            t = planes[plane, dim]
            square = 0.0
            for j in range(dim):
                t += planes[plane, j] * points[top, j]
                square += planes[plane, j] ** 2
            sides[cell, i] = 2 * plane + (t < 0)
            zones[cell, i] = planes[plane, dim + 1] / np.sqrt(square)
