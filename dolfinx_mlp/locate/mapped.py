"""The index of cells that are not affine: a walk across their tangent planes, and then Newton."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_argmin
from dolfinx_mlp.locate.index import CIRCLING_ROUNDS, Index
from dolfinx_mlp.locate.newton import Effort, InverseMaps
from dolfinx_mlp.locate.rule import Candidates, Hits
from dolfinx_mlp.locate.walk import OUTSIDE, UNDECIDED, Terrain
from dolfinx_mlp.mesh.boxes import unshared
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.mesh.facets import generic_direction
from dolfinx_mlp.mesh.patches import Patches
from dolfinx_mlp.ranks.conformity import Geometry
from dolfinx_mlp.shapes.mapping import dot
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Sizes
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tolerances import BOX_PADDING, ROUGH_WALK

QUICK, PLAIN, THOROUGH = Effort(10, hops=3), Effort(10), Effort(64, is_warm=True)
# A point that no cell seems to hold is tried again from the nearest points of a fine lattice.
RESTARTS = 2
CHUNK_SAMPLES = 2**18


class MappedIndex(Index):
    """On the skeleton, the cell whose centre comes first in a fixed direction takes the point."""

    def __init__(self, tables: Tables) -> None:
        self.maps = tables.maps()
        self._controls = self.maps.control_points()
        super().__init__(tables)

    def _hull_points(self) -> tuple[Array, Array]:
        return unshared(self._controls)

    def _lay_terrain(self, geometry: Geometry, slopes: Array) -> tuple[Sizes, Terrain]:
        self.inverse = InverseMaps(self.maps, geometry.zones, geometry.facets.neighbours)
        self._zones, self._walls = geometry.zones, geometry.facets.normals.reshape(slopes.shape)
        to_centres = self.maps.positions(self.maps.facet_centres) - self.maps.nodes[:, :1]
        thresholds = self._shape.at_vertices[0] + np.einsum("cij,cij->ci", slopes, to_centres)
        terrain = self._pack(geometry, slopes, thresholds - ROUGH_WALK, CIRCLING_ROUNDS // 4)
        return self._shape.sizes(slopes.shape[2])._replace(normals=()), terrain

    def _find_cells(self, x: Array, cells: Array, forms: Array) -> int:
        found = cells[: len(x)]
        if super()._find_cells(x, cells, forms):
            found[:] = np.where(found < OUTSIDE, UNDECIDED - found, found)
        lost = np.flatnonzero(self.inverse.pull_back(x, cells, forms, QUICK) <= 1)
        found[lost] = np.where(found[lost] < 0, OUTSIDE, UNDECIDED - found[lost])
        return len(lost)

    def _apply_rule(self, x: Array, candidates: Candidates, all_incident: bool) -> Hits:
        lists, homes = candidates.lists.take(candidates.chosen), candidates.homes
        rows, cells = np.arange(len(x)).repeat(np.diff(lists.starts)), lists.cells
        forms, at = np.empty((self._shape.facet_count, len(rows))), x.take(rows, axis=0)
        depths = self.inverse.pull_back(at, cells, forms, PLAIN)
        is_held = np.bincount(rows[depths >= -1], minlength=len(x)) > 0
        unsure = (homes < 0)[rows] & (~is_held[rows] | (depths == -np.inf))
        self._restart(at, cells, forms, depths, np.flatnonzero(unsure))

        is_whole, holds = homes < 0, depths >= -1
        is_whole[rows[(depths > 1) | (holds & (cells == homes[rows]))]] = True
        kept = np.flatnonzero(holds & is_whole[rows])
        scores = 1.0 * (depths[kept] <= 1) if self._rule.is_zero else self.priorities[cells[kept]]
        best, misses = group_argmin(rows[kept], len(x), scores), np.where(is_whole, np.inf, np.nan)
        misses[rows[kept[best]]] = scores[best]
        kept = kept if all_incident else kept[best]
        return Hits(rows[kept], cells[kept], np.ascontiguousarray(forms[:, kept].T), misses)

    def _restart(self, x: Array, cells: Array, forms: Array, depths: Array, pairs: Array) -> None:
        """Newton may have found no root, or one outside a cell that has another inside."""
        starts = self._shape.lattice(min(3 * self.maps.degree + 1, 10))
        starts = 0.98 * starts + 0.02 * self._shape.lattice(0)
        step = CHUNK_SAMPLES // len(starts) + 1
        for chunk in np.split(pairs, range(step, len(pairs), step)):
            offsets = x[chunk, None] - self._controls[cells[chunk]]
            inside = (offsets @ self._walls[cells[chunk]].swapaxes(1, 2)).max(axis=1).min(axis=1)
            chunk = chunk[inside >= -BOX_PADDING * self._zones[cells[chunk]]]
            if not len(chunk):
                continue
            gaps = ((self.maps.positions(starts, cells[chunk]) - x[chunk, None]) ** 2).sum(axis=2)
            for nearest in np.argpartition(gaps, RESTARTS, axis=1).T[:RESTARTS]:
                tried = np.ascontiguousarray(starts[nearest].T)
                found = self.inverse.pull_back(x[chunk], cells[chunk], tried, THOROUGH)
                better = found > depths[chunk]
                forms[:, chunk[better]], depths[chunk[better]] = tried[:, better], found[better]

    @cached_property
    def priorities(self) -> Array:
        return cell_priorities(self._tables)

    @cached_property
    def _nearest_on_surface(self) -> Callable[[Array, Array], Array]:
        shape, own, patches = self._shape, self.maps.degree, []
        degree = min(len(shape.factors), 2) * own
        for cells, corners in self._surface():
            nodes, forms = self.maps.nodes[cells], shape.at_vertices[corners]
            basis = nodal_basis(shape, own, simplex(len(corners) - 1).lattice(degree) @ forms)
            # From a node of the patch itself, a coordinate that is constant on it stays exact.
            base = nodes[:, shape.positions(own, own * forms[:1])]
            patches.append(base + basis @ (nodes - base))
        return Patches(len(corners) - 1, degree, np.concatenate(patches)).nearest


def cell_priorities(tables: Tables) -> Array:
    """Of the mapped cells `(cells,)` that share a point, that with the least takes it."""
    centres = centroids(tables.points, tables.cells)
    return dot(centres.T, generic_direction(centres.shape[1]))


def build_index(tables: Tables) -> Index:
    """The index that suits the cells."""
    return Index(tables) if tables.description.has_layers else MappedIndex(tables)
