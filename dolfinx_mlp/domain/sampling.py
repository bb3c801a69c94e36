"""Random points that are uniform over a mesh or its boundary.

A cell is drawn by a bound on its Jacobian's size, and a point in it by the reference cell. Where
that size varies, the point is kept with the share of the bound that the size has there.
"""

from math import factorial, prod
from typing import TypeAlias

import numpy as np

from dolfinx_mlp.arrays import Array, as_integer, shown
from dolfinx_mlp.domain.boundary import as_boundary_flag, boundary_facets
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.quotients import Quotients
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.shape import Shape

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

CHUNK_POINTS = 2**14
# A bound starts this much above the largest size on a lattice. A point that passes it raises it.
HEADROOM = 1.02


class Patches:
    """Cells or facets of one shape, with a bound `(n,)` on each one's Jacobian's size."""

    def __init__(self, maps: Maps, is_affine: bool) -> None:
        self._maps = maps
        self._is_affine = is_affine or not maps.shape.dim
        shape = maps.shape
        self._reference_volume = 1 / prod(map(factorial, shape.factors))
        self._quotients = Quotients(maps, shape.sizes(maps.nodes.shape[2]))
        self.bounds = np.ones(len(maps.nodes))
        if shape.dim:
            forms = shape.lattice(0 if is_affine else 2 * maps.degree)
            self.bounds = HEADROOM * maps.measures(forms).max(axis=1)

    @property
    def chances(self) -> Array:
        return self.bounds * self._reference_volume

    def draw(self, rng: np.random.Generator, cells: Array) -> tuple[Array, Array | None]:
        """A point `(n, d)` in each of the `cells`; which to keep, or None if a bound was low."""
        count = len(cells)
        if not self._maps.shape.dim:
            return self._maps.nodes[cells, 0], np.ones(count, bool)
        padded = np.append(cells, np.zeros(LANES, np.int32))
        forms = _uniform_forms(rng, self._maps.shape, len(padded))
        x = self._quotients.positions(padded, forms, count)
        if self._is_affine:
            return x, np.ones(count, bool)
        sizes = self._quotients.measures(padded, forms, count)
        bounds = self.bounds.take(cells)
        if (sizes > bounds).any():
            self.bounds *= HEADROOM * (sizes / bounds).max()
            return x, None
        return x, rng.random(count) * bounds < sizes


def _uniform_forms(rng: np.random.Generator, shape: Shape, count: int) -> Array:
    """Forms `(F, count)`. Exponential numbers over their sum are uniform in a simplex."""
    forms = rng.standard_exponential((shape.facet_count, count))
    for factor in range(len(shape.factors)):
        own = np.flatnonzero(shape.factor_of == factor)
        shares = 1 / sum(forms[i] for i in own)
        for i in own:
            forms[i] *= shares
    return forms


def patches_of(partition: Partition, boundary: bool) -> list[Patches]:
    """The cells, or the boundary's facets by their place in their cells."""
    maps = partition.tables.mesh.maps
    is_affine = partition.tables.description.has_layers
    if not boundary:
        return [Patches(maps, is_affine)] if len(maps.nodes) else []
    shape = maps.shape
    groups = []
    for facet, chosen in enumerate(boundary_facets(partition).T):
        support = np.arange(shape.facet_count) != facet
        nodes = maps.nodes[chosen].take(shape.face_positions(maps.degree, support), axis=1)
        if len(nodes):
            groups.append(
                Patches(Maps(shape.face(support).reduced(), maps.degree, nodes), is_affine)
            )
    return groups


def sample(partition: Partition, n: int, boundary: bool, seed: Seed) -> Array:
    """See `Network.sample`."""
    n = as_integer(n, "n", 0)
    boundary = as_boundary_flag(boundary)
    dim = partition.tables.description.dim
    check_memory(8 * (2 * dim + 2) * n, f"{n:,} points", "Draw them in several calls")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be an integer of zero or more, or a NumPy Generator, not {shown(seed)}."
        ) from None
    groups = patches_of(partition, boundary)
    if n and not groups:
        lacking = "boundary, as a closed surface has none" if boundary else "cells"
        raise InputError(f"This mesh has no {lacking}, so there are no points to draw.")

    found = [np.empty((0, dim))]
    tried = 0
    kept = 0
    while kept < n:
        # The share that is kept is known from the earlier rounds.
        count = min((n - kept) * (tried + 1) // (kept + 1) + LANES, n + CHUNK_POINTS)
        points = _draw(rng, groups, count, dim)
        if points is None:
            found = found[:1]
            tried = 0
            kept = 0
            continue
        found.append(points)
        tried += count
        kept += len(points)
    return np.concatenate(found)[:n]


def _draw(rng: np.random.Generator, groups: list[Patches], count: int, dim: int) -> Array | None:
    """What is kept of `count` points, in random order; None if a bound was too low."""
    chances = np.concatenate([group.chances for group in groups])
    counts = rng.multinomial(count, chances / chances.sum())
    drawn = np.arange(len(chances), dtype=np.int32).repeat(counts)
    rng.shuffle(drawn)

    points = np.empty((count, dim))
    is_kept = np.empty(count, bool)
    first = 0
    for group in groups:
        last = first + len(group.bounds)
        own = np.flatnonzero((drawn >= first) & (drawn < last))
        for start in range(0, len(own), CHUNK_POINTS):
            rows: Array | slice = own[start : start + CHUNK_POINTS]
            if len(groups) == 1:
                rows = slice(start, start + CHUNK_POINTS)
            points[rows], keeps = group.draw(rng, drawn[rows] - first)
            if keeps is None:
                return None
            is_kept[rows] = keeps
        first = last
    return points if is_kept.all() else points.compress(is_kept, axis=0)
