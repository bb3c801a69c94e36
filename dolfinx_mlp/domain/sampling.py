"""Random points that are uniform over a mesh or some of its facets.

A cell is drawn by a bound on its Jacobian's size, and a point in it by the reference cell. Where
that size varies, the point is kept with the share of the bound that the size has there.
"""

from math import factorial, prod
from typing import NamedTuple, TypeAlias

import numpy as np

from dolfinx_mlp.arrays import Array, as_flag, as_integer, shown
from dolfinx_mlp.domain.boundary import boundary_of, on_own_side
from dolfinx_mlp.domain.facets import FacetChoice, chosen_facets, read_facet_choice
from dolfinx_mlp.domain.rules import area_vectors
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.quotients import Quotients
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.mesh.tags import Tag
from dolfinx_mlp.shapes.nodal import nodal_slopes
from dolfinx_mlp.shapes.shape import Shape

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

CHUNK_POINTS = 2**14
# A bound starts this much above the largest size on a lattice. A point that passes it raises it.
HEADROOM = 1.02


class BoundarySample(NamedTuple):
    """Points `(n, d)` on facets, and the unit `normals` there."""

    points: Array
    normals: Array


class Drawn(NamedTuple):
    """Points `(n, d)` in patches of one kind.

    Attributes:
        forms: `(F, n)`, where they are in their patches.
        shares: `(n,)`, the Jacobian's size there over its bound.
    """

    points: Array
    forms: Array
    shares: Array


class Patches:
    """Cells or facets of one shape, with a bound on each one's Jacobian's size."""

    def __init__(self, maps: Maps, is_affine: bool) -> None:
        shape = maps.shape
        self._maps = maps
        self._is_affine = is_affine or not shape.dim
        self._quotients = Quotients(maps)
        self._bounds = np.ones(len(maps.nodes))
        if shape.dim:
            forms = shape.lattice(0 if is_affine else 2 * maps.degree)
            self._bounds = HEADROOM * maps.measures(forms).max(axis=1)
        self._ends = self._bounds.cumsum()
        self.chance = self._ends[-1] / prod(map(factorial, shape.factors))

    def choose(self, rng: np.random.Generator, count: int) -> Array:
        """Patches `(count,)` by their bounds, ascending, which suits the processor's cache."""
        marks = np.sort(rng.random(count)) * self._ends[-1]
        return np.searchsorted(self._ends[:-1], marks, side="right").astype(np.int32)

    def draw(self, rng: np.random.Generator, patches: Array) -> Drawn:
        """A point in each of the `patches` `(n,)`."""
        count = len(patches)
        if not self._maps.shape.dim:
            return Drawn(self._maps.nodes[patches, 0], np.ones((1, count)), np.ones(count))
        padded = np.append(patches, np.zeros(LANES, np.int32))
        forms = _uniform_forms(rng, self._maps.shape, len(padded))
        points = self._quotients.positions(padded, forms, count)
        shares = np.ones(count)
        if not self._is_affine:
            shares = self._quotients.measures(padded, forms, count) / self._bounds.take(patches)
        return Drawn(points, forms[:, :count], shares)


def _uniform_forms(rng: np.random.Generator, shape: Shape, count: int) -> Array:
    """Forms `(F, count)`. Exponential numbers over their sum are uniform in a simplex."""
    forms = rng.standard_exponential((shape.facet_count, count))
    for factor in range(len(shape.factors)):
        own = np.flatnonzero(shape.factor_of == factor)
        shares = 1 / sum(forms[i] for i in own)
        for i in own:
            forms[i] *= shares
    return forms


class FacetPatches(Patches):
    """The facets at one `place` of some `cells` `(n,)`."""

    def __init__(self, mesh: Mesh, cells: Array, place: int) -> None:
        shape = mesh.shape
        self.cells = cells
        self.place = place
        self._cell_maps = mesh.maps_of(cells)
        self._support = np.arange(shape.facet_count) != place
        degree = self._cell_maps.degree
        nodes = self._cell_maps.nodes.take(shape.face_positions(degree, self._support), axis=1)
        super().__init__(Maps(shape.face(self._support).reduced(), degree, nodes), not mesh.degree)

    def normals(self, patches: Array, forms: Array) -> Array:
        """The unit vectors `(n, d)` out of the cells, at the `forms` of `Drawn`."""
        maps = self._cell_maps
        shape = maps.shape
        in_facet = self._maps.shape.coordinates(forms.T)
        in_cells = np.zeros((len(patches), shape.facet_count))
        in_cells[:, shape.face_forms(self._support)] = shape.face(self._support).forms_at(in_facet)
        slopes = nodal_slopes(shape, maps.degree, in_cells)
        jacobians = np.einsum("ngi,jng->ijn", maps.offsets[patches], slopes)[..., None]
        areas = area_vectors(maps, patches, self.place, list(map(list, jacobians)))[:, 0]
        return areas / np.linalg.norm(areas, axis=1, keepdims=True)


def _patches_of(partition: Partition, choice: FacetChoice | None) -> list[Patches]:
    """The cells, or the chosen facets by their place in their cells."""
    mesh = partition.tables.mesh
    if choice is None:
        return [Patches(mesh.maps, not mesh.degree)] if len(mesh.cells) else []
    groups: list[Patches] = []
    for place, column in enumerate(chosen_facets(partition, choice).is_chosen.T):
        if column.any():
            groups.append(FacetPatches(mesh, np.flatnonzero(column), place))
    return groups


def sample(
    partition: Partition, n: int, boundary: bool, seed: Seed, facets: Tag | None, normals: bool
) -> Array | BoundarySample:
    """See `Network.sample`."""
    n = as_integer(n, "n", 0)
    choice = read_facet_choice(partition, boundary, facets)
    wants_normals = as_flag(normals, "normals")
    if wants_normals and choice is None:
        raise InputError("Only facets have normals. Pass boundary=True or facets=tag as well.")
    dim = partition.tables.description.dim
    check_memory(8 * (4 * dim + 2) * n, f"{n:,} points", "Draw them in several calls")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be an integer of zero or more, or a NumPy Generator, not {shown(seed)}."
        ) from None
    groups = partition.remembered(("patches", choice), lambda: _patches_of(partition, choice))
    if n and not groups:
        lacking = "cells" if choice is None else "boundary, as a closed surface has none"
        raise InputError(f"This mesh has no {lacking}, so there are no points to draw.")

    needs_normals = choice is not None and (wants_normals or boundary_of(partition).may_touch)
    sampler = Sampler(partition, groups, choice if needs_normals else None)
    rows = sampler.rows(rng, n)
    points = np.ascontiguousarray(rows[:, :dim])
    return BoundarySample(points, rows[:, dim:].copy()) if wants_normals else points


class Sampler:
    """One call's draws from the `groups`. A row is a point, and for a `choice` also its normal."""

    def __init__(
        self, partition: Partition, groups: list[Patches], choice: FacetChoice | None
    ) -> None:
        self._partition = partition
        self._groups = groups
        self._choice = choice
        self._width = partition.tables.description.dim * (1 if choice is None else 2)
        # By these the groups' bounds are raised. The groups stay, so a seed gives the same again.
        self._factors = np.ones(len(groups))

    def rows(self, rng: np.random.Generator, n: int) -> Array:
        found = [np.empty((0, self._width))]
        tried = 0
        kept = 0
        while kept < n:
            # The share that is kept is known from the earlier rounds.
            count = min((n - kept) * (tried + 1) // (kept + 1) + LANES, n + CHUNK_POINTS)
            chunks = self._draw(rng, count)
            if chunks is None:
                found = found[:1]
                tried = 0
                kept = 0
                continue
            found += chunks
            tried += count
            kept += sum(map(len, chunks))
        return np.concatenate(found).take(rng.permutation(kept)[:n], axis=0)

    def _draw(self, rng: np.random.Generator, count: int) -> list[Array] | None:
        """What is kept of `count` points; None if a bound was too low."""
        chances = self._factors * [group.chance for group in self._groups]
        counts = rng.multinomial(count, chances / chances.sum())
        chunks = []
        for number, group in enumerate(self._groups):
            all_patches = group.choose(rng, counts[number])
            for start in range(0, len(all_patches), CHUNK_POINTS):
                patches = all_patches[start : start + CHUNK_POINTS]
                points, forms, shares = group.draw(rng, patches)
                if shares.max() > self._factors[number]:
                    self._factors[number] = HEADROOM * shares.max()
                    return None
                if shares.min() < self._factors[number]:
                    is_kept = rng.random(len(patches)) * self._factors[number] < shares
                    patches = patches[is_kept]
                    points = points.compress(is_kept, axis=0)
                    forms = forms.compress(is_kept, axis=1)
                if isinstance(group, FacetPatches) and self._choice is not None:
                    points = self._with_normals(group, self._choice, patches, points, forms)
                chunks.append(points)
        return chunks

    def _with_normals(
        self, group: FacetPatches, choice: FacetChoice, patches: Array, points: Array, forms: Array
    ) -> Array:
        partition = self._partition
        cells = group.cells[patches]
        normals = group.normals(patches, forms)
        outer = np.flatnonzero(boundary_of(partition).is_outer[cells, group.place])
        zones = partition.tables.dead_zones_of(cells[outer], group.place)
        points[outer] = on_own_side(partition, points[outer], normals[outer], zones)
        normals[chosen_facets(partition, choice).has_no_side[cells, group.place]] = np.nan
        return np.hstack([points, normals])
