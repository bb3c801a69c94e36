"""The spatial index of a rank's regions. It depends on the hidden layers alone."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import as_keys, group_order, hash_rows, label_rows
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.kernels.threads import in_pieces
from dolfinx_mlp.locate.bins import Bins
from dolfinx_mlp.locate.grids import Lists
from dolfinx_mlp.locate.records import pack_records
from dolfinx_mlp.locate.rule import Candidates, Hits, Tests, apply_rule
from dolfinx_mlp.locate.seeds import build_seeds
from dolfinx_mlp.locate.walk import BLOCK, OUTSIDE, UNDECIDED, Terrain, find_cells
from dolfinx_mlp.mesh.boxes import BoxTree, build_tree, overlaps, point_boxes
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.mesh.nearest import Simplices, nearest_points
from dolfinx_mlp.ranks.conformity import Geometry, geometry_of, insides_overlap, meet_face_to_face
from dolfinx_mlp.shapes.shape import Sizes
from dolfinx_mlp.tables import OPEN, Tables
from dolfinx_mlp.tolerances import BOX_PADDING, TIE

# Going round a vertex to the cell that owns it rarely takes more steps than this.
CIRCLING_ROUNDS = 24
# The points whose cells and forms stay in the processor's cache until they are used.
CHUNK = 2**13
CACHE_BYTES, SORTING_BINS = 2**23, 512
# A nearest point takes about as long as locating this many.
NEAREST_COST = 32
# Fine grids cost about as much to build as they save on a point for every few cells.
CELLS_PER_POINT, FEW_POINTS = 8, 1000

# Takes some rows of the points, their cells `(n,)` and their forms `(F, n)`. Both arrays go on to a
# multiple of LANES, and a negative cell means that the point has none so far.
TakeCells = Callable[[slice, Array, Array], None]
# Takes the rows `(n,)` of the points that had no cell, and their hits.
TakeHits = Callable[[Array, Hits], None]


class Index:
    """Finds the regions of points: by a walk, then among the cells at a vertex, then by a tree."""

    def __init__(self, tables: Tables) -> None:
        description = tables.description
        self._tables = tables
        self._shape, self._rule = description.shape, description.rule
        facets = tables.facets()
        geometry, slopes = geometry_of(tables, facets), facets.gradients()
        self._is_conforming = not self._rule.divides or meet_face_to_face(geometry)
        self.is_tangled = not self._is_conforming and insides_overlap(geometry)
        self._rim = facets.neighbours < 0
        self.sizes, self._terrain = self._lay_terrain(geometry, slopes)
        self.words = self._terrain.words
        if description.codim:  # as steep as the other walls, which say how deep a point is
            normals = np.nan_to_num(geometry.normals) / np.abs(facets.heights[:, :1, None])
            slopes = np.concatenate([slopes, normals, -normals], axis=1)
        self._hulls: tuple[Array, Array, Array, Array] | None
        self._hulls = (*self._hull_points(), slopes, BOX_PADDING * geometry.zones)
        self._served = 0

    def prepare_for(self, count: int) -> None:
        """The grids are coarse until enough points have come to repay fine ones."""
        is_first, self._served = not hasattr(self, "_seeds"), self._served + count
        if (hulls := self._hulls) is not None:
            is_fine = self._served > max(len(self._rim) // CELLS_PER_POINT, FEW_POINTS)
            if is_first or is_fine:
                self._seeds = build_seeds(*hulls, is_fine)
            self._hulls = None if is_fine else hulls

    def _hull_points(self) -> tuple[Array, Array]:
        """Points, and for each cell those whose hull holds it."""
        return self._tables.points, self._tables.cells

    def _lay_terrain(self, geometry: Geometry, slopes: Array) -> tuple[Sizes, Terrain]:
        tables, size = self._tables, self._shape.facet_count
        zones, across = np.split(tables.gate_zones(), [size], axis=1)
        # Where cells overlap, a walk may end only in a cell that has the point to itself.
        strict = (tables.tests[: len(zones)] == OPEN) | self._rule.divides
        thresholds = np.where(strict, zones, -zones) / np.abs(geometry.facets.heights)
        if across.shape[1]:
            slopes = np.concatenate([slopes, geometry.normals / across[..., None]], axis=1)
        rounds = 2 if strict.all() else CIRCLING_ROUNDS
        return self._shape.sizes(slopes.shape[2]), self._pack(geometry, slopes, thresholds, rounds)

    def _pack(self, geometry: Geometry, slopes: Array, thresholds: Array, rounds: int) -> Terrain:
        description = self._tables.description
        origins = geometry.points.take(geometry.cells[:, 0], axis=0)
        words = pack_records(origins, slopes, thresholds, geometry.facets.neighbours)
        # Off a surface or among tangent planes, a walk may go to and fro.
        is_plain = description.has_layers and not description.codim
        longest = 64 + 4 * int(np.sqrt(len(origins))) if is_plain else CIRCLING_ROUNDS
        padding = np.array([description.flatness, *description.padding])
        return Terrain(words, padding, rounds, longest)

    def walk_arguments(self, x: Array, cells: Array, forms: Array) -> tuple[Any, ...]:
        """Those of `find_cells`."""
        scratch = np.empty((2, BLOCK + 1), np.uint32)
        return self._seeds, self._terrain, x, cells, forms, scratch, self.sizes

    def _find_cells(self, x: Array, cells: Array, forms: Array) -> int:
        return find_cells(*self.walk_arguments(x, cells, forms))

    def _apply_rule(self, x: Array, candidates: Candidates, all_incident: bool) -> Hits:
        return apply_rule(self._tests, x, candidates, all_incident, self.sizes)

    @cached_property
    def _tests(self) -> Tests:
        count, tables = len(self._tables.cells), self._tables
        face_starts = count + np.bincount(tables.face_cells + 1, minlength=count + 1).cumsum()
        lots = hash_rows(as_keys(centroids(tables.points, tables.cells)), 0) / 2.0**64
        return Tests(self.words, tables.tests, face_starts, TIE * lots)

    @cached_property
    def _stars(self) -> tuple[Lists, Array]:
        """The cells around each vertex, on both sides of a crack; and each cell's lists."""
        labels, first = label_rows(self._tables.points)
        stars = labels.take(self._tables.cells)
        places, sizes = group_order(stars.ravel(), len(first))
        return Lists.of(sizes, places // stars.shape[1]), stars

    @cached_property
    def _tree(self) -> BoxTree:
        return build_tree(self._tables.cell_boxes())

    def visit(
        self,
        x: Array,
        all_incident: bool,
        cells: TakeCells,
        hits: TakeHits | None,
        threaded: bool = True,
    ) -> list[Array]:
        """Hand the regions of `x` `(n, columns)` on, chunk by chunk and on several threads.

        Returns:
            Arrays of the rows that are outside the mesh; without `hits`, of all with no cell yet.
        """
        self.prepare_for(len(x))
        all_incident, size = all_incident or self._rule.divides, len(self.sizes.facets)

        def work(piece: slice) -> list[Array]:
            room, outside, stops = min(CHUNK, piece.stop - piece.start) + LANES, [], []
            held, forms = np.zeros(room, np.int32), np.zeros((max(size, x.shape[1]), room))
            for start in range(piece.start, piece.stop, CHUNK):
                chunk = slice(start, min(start + CHUNK, piece.stop))
                lost = self._find_cells(x[chunk], held, forms)
                if lost and hits is None:
                    outside.append(start + np.flatnonzero(held[: chunk.stop - start] < 0))
                elif lost or self.is_tangled:  # there a second cell may hold any point
                    found = held[: chunk.stop - start]
                    outside.append(start + np.flatnonzero(found == OUTSIDE))
                    rows = np.flatnonzero(found != OUTSIDE if self.is_tangled else found < OUTSIDE)
                    if len(rows):
                        corners = (self._shape.at_vertices @ forms[:size].take(rows, 1)).argmax(
                            axis=0
                        )
                        stops.append((start + rows, UNDECIDED - found[rows], corners))
                        found[rows] = UNDECIDED
                cells(chunk, held, forms)
                if (
                    hits
                    and stops
                    and (chunk.stop == piece.stop or sum(len(s[0]) for s in stops) >= CHUNK)
                ):
                    rows, homes, corners = map(np.concatenate, zip(*stops, strict=True))
                    decided, stops = self._decide(x.take(rows, 0), homes, corners, all_incident), []
                    outside.append(rows[decided.misses == np.inf])
                    hits(rows, decided)
            return outside

        pieces = in_pieces(work, len(x)) if threaded else [work(slice(0, len(x)))]
        return [rows for piece in pieces for rows in piece]

    @cached_property
    def bins(self) -> Bins | None:
        """Where the tables are beyond the caches, sorting the points by these repays its cost."""
        points = self._tables.points
        if self.words.nbytes < CACHE_BYTES:
            return None
        return Bins.over(
            np.array([[f(axis) for axis in points.T] for f in (np.min, np.max)]), SORTING_BINS
        )

    def locate(self, x: Array, *, all_incident: bool = False) -> Hits:
        """The hits of `x` `(n, d)`: by the construction's rule, or in all incident cells."""
        regions, forms = np.empty(len(x), np.int32), np.empty((len(x), len(self.sizes.facets)))
        later: list[tuple[Array, Hits]] = []

        def keep(chunk: slice, cells: Array, at: Array) -> None:
            count = chunk.stop - chunk.start
            regions[chunk], forms[chunk] = cells[:count], at[: forms.shape[1], :count].T

        self.visit(x, all_incident, keep, lambda *found: later.append(found))
        found = np.flatnonzero(regions >= 0)
        misses = np.where(regions >= 0, 0.0, np.inf)
        return _amended(Hits(found, regions[found], forms.take(found, axis=0), misses), later)

    def nearest(self, x: Array, reach: Array) -> Array:
        """The candidates of `mesh.nearest` for `x` `(n, d)`, looking as far as `reach` `(n,)`."""
        search, description = self._nearest_on_surface, self._tables.description
        best = np.concatenate(in_pieces(lambda at: search(x[at], reach[at]), len(x), NEAREST_COST))
        if len(description.columns) > 1 and not description.codim:  # it may be off by its padding
            inside = self.locate(x).misses < np.inf
            best[inside, 0], best[inside, 1:] = description.dim + 1, x[inside]
        return best

    def _surface(self) -> Iterator[tuple[Array, Array]]:
        """Cells, and the vertices `(w,)` of a simplex in them that may be nearest to a point."""
        shape, is_solid = self._shape, not self._tables.description.codim
        for i in range(shape.facet_count if is_solid else 1):
            support = (np.arange(shape.facet_count) != i) | (not is_solid)
            cells = np.flatnonzero(self._rim[:, i] | (not is_solid))
            for corners in shape.face(support).simplices(shape.face_positions(1, support)[None]):
                yield cells, corners

    @cached_property
    def _nearest_on_surface(self) -> Callable[[Array, Array], Array]:
        points, cells = self._tables.points, self._tables.cells
        vertices = np.concatenate(
            [cells[rows[:, None], corners] for rows, corners in self._surface()]
        )
        self.prepare_for(0)
        simplices = Simplices.in_frame(points, vertices, self._seeds.frame)
        return lambda x, reach: nearest_points(simplices, x, reach)[0]

    def _decide(self, x: Array, homes: Array, corners: Array, all_incident: bool) -> Hits:
        """The hits of `x`, whose walks stopped in the cells `homes`, nearest to their `corners`."""
        x = np.ascontiguousarray(x[:, : len(self.sizes.axes)])
        if self.is_tangled:
            hits = self._search_tree(x, all_incident)
        else:
            lists, stars = self._stars
            # At a hanging node, the cells around a vertex are not all that hold a point.
            vouching = homes if self._is_conforming else np.full_like(homes, len(stars))
            candidates = Candidates(lists, stars[homes, corners], vouching)
            hits = self._apply_rule(x, candidates, all_incident)
            if len(rest := np.flatnonzero(np.isnan(hits.misses))):
                hits = _amended(hits, [(rest, self._search_tree(x[rest], all_incident))])
        # No region claims a point in the shell around a face: the nearest stands in, unless the
        # construction means the skeleton to be zero.
        kept = hits.misses[hits.rows] == 0 if self._rule.is_zero else slice(None)
        return Hits(hits.rows[kept], hits.regions[kept], hits.forms[kept], hits.misses)

    def _search_tree(self, x: Array, all_incident: bool) -> Hits:
        rows, cells = overlaps(self._tree, point_boxes(x))
        lists, each = Lists.of(np.bincount(rows, minlength=len(x)), cells), np.arange(len(x))
        candidates = Candidates(lists, each.astype(np.int32), np.full(len(x), -1, np.int32))
        return self._apply_rule(x, candidates, all_incident)


def _amended(hits: Hits, later: list[tuple[Array, Hits]]) -> Hits:
    """`hits` and the `later` ones, each of some rows of the points."""
    for rows, more in later:
        hits.misses[rows] = more.misses
    parts = [hits[:3], *((rows[more.rows], more.regions, more.forms) for rows, more in later)]
    rows, regions, forms = map(np.concatenate, zip(*parts, strict=True)) if later else hits[:3]
    return Hits(rows, regions, forms, hits.misses)
