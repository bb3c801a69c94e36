"""The index of cells that are not affine: a walk across their tangent planes, and then Newton."""

from functools import cached_property

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_argmin
from dolfinx_mlp.locate.halving import search_by_halving
from dolfinx_mlp.locate.index import CIRCLING_ROUNDS, Index
from dolfinx_mlp.locate.newton import Effort, InverseMaps
from dolfinx_mlp.locate.rule import Candidates, Hits
from dolfinx_mlp.locate.walk import OUTSIDE, UNDECIDED, Terrain
from dolfinx_mlp.mesh.boxes import unshared
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.mesh.frames import generic_direction
from dolfinx_mlp.ranks.conformity import Geometry
from dolfinx_mlp.shapes.mapping import dot
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Sizes
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tolerances import ROUGH_WALK, VERTEX_WEIGHT

# From the walk's cell, a point may move on to a neighbour. Among listed cells it stays.
QUICK = Effort(10, hops=3)
PLAIN = Effort(10)


class MappedIndex(Index):
    """On the skeleton, the cell whose centre comes first in a fixed direction takes the point."""

    def __init__(self, tables: Tables) -> None:
        self.maps = tables.mesh.maps
        super().__init__(tables)

    def _hull_points(self) -> tuple[Array, Array]:
        return unshared(self.maps.control_points())

    def _lay_terrain(self, geometry: Geometry, slopes: Array) -> tuple[Sizes, Terrain]:
        self.inverse = InverseMaps(self.maps, geometry.zones, geometry.facets.neighbours)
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
        lists = candidates.lists.take(candidates.chosen)
        rows = np.arange(len(x)).repeat(np.diff(lists.starts))
        cells = lists.cells
        is_whole = candidates.homes < 0
        forms, depths = self._pull_back_all(x, rows, cells, is_whole)

        holds = depths >= -1
        is_whole[rows[(depths > 1) | (holds & (cells == candidates.homes[rows]))]] = True
        kept = np.flatnonzero(holds & is_whole[rows])
        if self._rule.is_zero and not all_incident:
            scores = np.where(depths[kept] > 1, 0.0, 1.0)
        else:
            scores = self.priorities[cells[kept]]
        best = group_argmin(rows[kept], len(x), scores)
        misses = np.where(is_whole, np.inf, np.nan)
        misses[rows[kept[best]]] = 0 if all_incident else scores[best]
        if not all_incident:
            kept = kept[best]
        return Hits(rows[kept], cells[kept], np.ascontiguousarray(forms[:, kept].T), misses)

    def _pull_back_all(
        self, x: Array, rows: Array, cells: Array, is_whole: Array
    ) -> tuple[Array, Array]:
        """The forms and depths of the `rows` of `x` in the `cells`. See `Candidates`."""
        points = x.take(rows, axis=0)
        forms = np.empty((self._shape.facet_count, len(rows)))
        depths = self.inverse.pull_back(points, cells, forms, PLAIN)

        unsure = self._unsure(rows, cells, is_whole, forms, depths)
        if len(unsure):
            tried = np.tile(self._shape.lattice(0).T, len(unsure))
            depths[unsure] = self.inverse.pull_back_carefully(points[unsure], cells[unsure], tried)
            forms[:, unsure] = tried
            unsure = self._unsure(rows, cells, is_whole, forms, depths)
        if len(unsure):
            found = search_by_halving(self.maps, self.inverse, points[unsure], cells[unsure])
            forms[:, unsure], depths[unsure] = found
        return forms, depths

    def _unsure(
        self, rows: Array, cells: Array, is_whole: Array, forms: Array, depths: Array
    ) -> Array:
        """The pairs of a point and a cell in which Newton's method may have missed the point.

        It may have found no root, or one outside a cell that has another inside.
        """
        holders = np.full(len(is_whole), -1)
        holding = np.flatnonzero(depths >= -1)
        holders[rows[holding]] = holding
        seems_outside = (is_whole & (holders < 0))[rows]

        # A point that one cell holds is in another only if that has the vertices of its face.
        failed = np.flatnonzero((holders[rows] >= 0) & (depths == -np.inf))
        own = holders[rows[failed]]
        is_off_face = nodal_basis(self._shape, 1, forms[:, own].T) <= VERTEX_WEIGHT
        vertices = self._stars[1]
        is_shared = (vertices[cells[own], :, None] == vertices[cells[failed], None]).any(axis=2)
        may_share = failed[(is_shared | is_off_face).all(axis=1)]
        return np.concatenate([np.flatnonzero(seems_outside), may_share])

    @cached_property
    def priorities(self) -> Array:
        return cell_priorities(self._tables)


def cell_priorities(tables: Tables) -> Array:
    """Of the mapped cells `(cells,)` that share a point, that with the least takes it."""
    centres = centroids(tables.points, tables.cells)
    return dot(centres.T, generic_direction(centres.shape[1]))


def build_index(tables: Tables) -> Index:
    """The index that suits the cells."""
    return Index(tables) if tables.description.has_layers else MappedIndex(tables)
