"""The spatial index of a rank's regions. It depends on the hidden layers alone."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import as_keys, group_order, hash_rows, label_rows
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.kernels.threads import in_pieces
from dolfinx_mlp.locate.bins import Bins
from dolfinx_mlp.locate.grids import Lists
from dolfinx_mlp.locate.records import pack_records
from dolfinx_mlp.locate.rule import Candidates, Hits, Tests, apply_rule
from dolfinx_mlp.locate.seeds import Outlines, Seeds, build_seeds
from dolfinx_mlp.locate.surface import Surface
from dolfinx_mlp.locate.walk import BLOCK, OUTSIDE, UNDECIDED, Terrain, find_cells
from dolfinx_mlp.mesh.boxes import overlaps, point_boxes
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.ranks.conformity import Geometry, geometry_of, insides_overlap, meet_face_to_face
from dolfinx_mlp.ranks.extent import box_around
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.shape import Sizes
from dolfinx_mlp.tables import OPEN, Tables
from dolfinx_mlp.tolerances import BOX_PADDING, TIE

# Going round a vertex to the cell that owns it rarely takes more steps than this.
CIRCLING_ROUNDS = 24
# The points whose cells and forms stay in the processor's cache until they are used.
CHUNK = 2**13
# Records that take more than this do not stay in the processor's caches.
CACHE_BYTES = 2**23
SORTING_BINS = 512
# Building fine grids repays itself after one point for this many cells, but never sooner than this.
CELLS_PER_POINT = 8
FEWEST_POINTS_FOR_FINE_GRIDS = 1000


class Found(NamedTuple):
    """What the search knows after one chunk of points. The next chunk overwrites its arrays.

    Attributes:
        cells: `(n,)`, of the points in the `chunk`. It is negative where a point has none so far.
        forms: `(F, n)`. Both arrays go on to a multiple of LANES.
        outside: Arrays of rows that are outside the mesh.
        decided: The rows of this or earlier chunks that had no cell, and their hits.
    """

    chunk: slice
    cells: Array
    forms: Array
    outside: list[Array]
    decided: tuple[Array, Hits] | None


class Stops(NamedTuple):
    """Points whose walks have stopped without an answer. All arrays are `(n,)`.

    Attributes:
        homes: The cell in which each walk stopped.
        corners: The vertex of that cell that the point is nearest to.
    """

    rows: Array
    homes: Array
    corners: Array


class Index:
    """Finds the regions of points: by a walk, then among the cells at a vertex, then by a tree."""

    def __init__(self, tables: Tables) -> None:
        description = tables.description
        self._tables = tables
        self._shape = description.shape
        self._rule = description.rule
        facets = tables.mesh.facets()
        geometry = geometry_of(tables, facets)
        self._is_conforming = not self._rule.divides or meet_face_to_face(geometry)
        # Where cells overlap, a walk cannot tell whether a second cell holds its point.
        self.has_overlaps = not self._is_conforming and insides_overlap(geometry)
        self._rim = facets.neighbours < 0
        slopes = facets.gradients()
        self.sizes, self._terrain = self._lay_terrain(geometry, slopes)
        self.words = self._terrain.words

        if description.codim:
            # These walls are as steep as the others, since all say how deep a point is.
            normals = np.nan_to_num(geometry.normals) / np.abs(facets.heights[:, :1, None])
            slopes = np.concatenate([slopes, normals, -normals], axis=1)
        points, cells = self._hull_points()
        # They are dropped once the grids are fine.
        self._outlines: Outlines | None = Outlines(
            points, cells, slopes, BOX_PADDING * geometry.zones
        )
        self._seeds: Seeds | None = None
        self._points_served = 0

    def prepare_for(self, count: int) -> None:
        """The grids are coarse until enough points have come to repay fine ones."""
        self._points_served += count
        outlines = self._outlines
        if outlines is None:
            return
        break_even = max(len(outlines.cells) // CELLS_PER_POINT, FEWEST_POINTS_FOR_FINE_GRIDS)
        if self._points_served > break_even:
            self._seeds = build_seeds(outlines, is_fine=True)
            self._outlines = None
        elif self._seeds is None:
            self._seeds = build_seeds(outlines, is_fine=False)

    def _hull_points(self) -> tuple[Array, Array]:
        """Points, and for each cell those whose hull holds it."""
        return self._tables.points, self._tables.cells

    def _lay_terrain(self, geometry: Geometry, slopes: Array) -> tuple[Sizes, Terrain]:
        tables = self._tables
        size = self._shape.facet_count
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

    def walk_arguments(self, x: Array, cells: Array, forms: Array) -> tuple[object, ...]:
        """Those of `find_cells`."""
        scratch = np.empty((2, BLOCK + 1), np.uint32)
        return self._seeds, self._terrain, x, cells, forms, scratch, self.sizes

    def _find_cells(self, x: Array, cells: Array, forms: Array) -> int:
        return find_cells(*self.walk_arguments(x, cells, forms))

    def _apply_rule(self, x: Array, candidates: Candidates, all_incident: bool) -> Hits:
        return apply_rule(self._tests, x, candidates, all_incident, self.sizes)

    @cached_property
    def _tests(self) -> Tests:
        count = len(self._tables.cells)
        tables = self._tables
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

    def search(
        self, x: Array, piece: slice, all_incident: bool = False, walk_only: bool = False
    ) -> Iterator[Found]:
        """The regions of a `piece` of `x` `(n, columns)`, after `prepare_for`. It is thread-safe.

        With `walk_only`, all rows for which a walk has found no cell count as outside.
        """
        all_incident = all_incident or self._rule.divides
        room = min(CHUNK, piece.stop - piece.start) + LANES
        cells = np.zeros(room, np.int32)
        forms = np.zeros((max(self._shape.facet_count, x.shape[1]), room))
        waiting = []
        for start in range(piece.start, piece.stop, CHUNK):
            chunk = slice(start, min(start + CHUNK, piece.stop))
            lost_count = self._find_cells(x[chunk], cells, forms)
            found = cells[: chunk.stop - start]
            outside = []
            if lost_count and walk_only:
                outside.append(start + np.flatnonzero(found < 0))
            elif not walk_only and (lost_count or self.has_overlaps):
                outside.append(start + np.flatnonzero(found == OUTSIDE))
                waiting.append(self._take_stops(start, found, forms))

            # Deciding has a cost for each call, so the stops of several chunks go together.
            decided = None
            waiting_count = sum(len(stops.rows) for stops in waiting)
            if waiting_count and (chunk.stop == piece.stop or waiting_count >= CHUNK):
                stops = Stops(*map(np.concatenate, zip(*waiting, strict=True)))
                waiting = []
                hits = self._decide(x, stops, all_incident)
                outside.append(stops.rows[hits.misses == np.inf])
                decided = (stops.rows, hits)
            yield Found(chunk, cells, forms, outside, decided)

    def _take_stops(self, first_row: int, found: Array, forms: Array) -> Stops:
        """The points that a walk has not decided. Their entries of `found` become UNDECIDED."""
        rows = np.flatnonzero(found != OUTSIDE if self.has_overlaps else found < OUTSIDE)
        homes = UNDECIDED - found[rows]
        found[rows] = UNDECIDED
        nearness = self._shape.at_vertices @ forms[: self._shape.facet_count].take(rows, axis=1)
        return Stops(first_row + rows, homes, nearness.argmax(axis=0))

    @cached_property
    def bins(self) -> Bins | None:
        """Where the tables are beyond the caches, sorting the points by these repays its cost."""
        if self.words.nbytes < CACHE_BYTES:
            return None
        return Bins.over(box_around(Team(), self._tables.points), SORTING_BINS)

    def locate(self, x: Array, *, all_incident: bool = False) -> Hits:
        """The hits of `x` `(n, d)`: by the construction's rule, or in all incident cells."""
        regions = np.empty(len(x), np.int32)
        forms = np.empty((len(x), len(self.sizes.facets)))
        later: list[tuple[Array, Hits]] = []

        def keep(piece: slice) -> None:
            for found in self.search(x, piece, all_incident):
                count = found.chunk.stop - found.chunk.start
                regions[found.chunk] = found.cells[:count]
                forms[found.chunk] = found.forms[: forms.shape[1], :count].T
                if found.decided is not None:
                    later.append(found.decided)

        self.prepare_for(len(x))
        in_pieces(keep, len(x))
        found = np.flatnonzero(regions >= 0)
        misses = np.where(regions >= 0, 0.0, np.inf)
        return _amended(Hits(found, regions[found], forms.take(found, axis=0), misses), later)

    def nearest(self, x: Array, reach: Array) -> Array:
        """The candidates of `mesh.nearest` for `x` `(n, d)`, looking as far as `reach` `(n,)`."""
        description = self._tables.description
        best = self._surface.nearest(x, reach)
        # A point above a flat mesh is outside by its padding alone, and is its own nearest point.
        if len(description.columns) > 1 and not description.codim:
            inside = self.locate(x).misses < np.inf
            best[inside, 0] = description.dim + 1
            best[inside, 1:] = x[inside]
        return best

    @cached_property
    def _surface(self) -> Surface:
        """Where the mesh may be nearest to a point outside it."""
        if self._tables.description.codim:
            return Surface.of_cells(self._tables)
        return Surface.of_facets(self._tables, self._rim)

    def _decide(self, all_points: Array, stops: Stops, all_incident: bool) -> Hits:
        """The hits of the `stops`: among the cells around a vertex, or else by the tree."""
        x = np.ascontiguousarray(all_points.take(stops.rows, axis=0)[:, : len(self.sizes.axes)])
        if self.has_overlaps:
            hits = self._search_tree(x, all_incident)
        else:
            lists, vertices = self._stars
            homes = stops.homes
            if not self._is_conforming:
                # At a hanging node, no home shows that the cells around a vertex are all there are.
                homes = np.full_like(homes, len(vertices))
            candidates = Candidates(lists, vertices[stops.homes, stops.corners], homes)
            hits = self._apply_rule(x, candidates, all_incident)
            rest = np.flatnonzero(np.isnan(hits.misses))
            if len(rest):
                hits = _amended(hits, [(rest, self._search_tree(x[rest], all_incident))])
        # Very near a face, rounding may leave a point to no region. The nearest then stands in,
        # unless the construction means the skeleton to be zero.
        if not self._rule.is_zero:
            return hits
        kept = hits.misses[hits.rows] == 0
        return Hits(hits.rows[kept], hits.regions[kept], hits.forms[kept], hits.misses)

    def _search_tree(self, x: Array, all_incident: bool) -> Hits:
        rows, cells = overlaps(self._tables.box_tree, point_boxes(x))
        lists = Lists.of(np.bincount(rows, minlength=len(x)), cells)
        each = np.arange(len(x))
        candidates = Candidates(lists, each.astype(np.int32), np.full(len(x), -1, np.int32))
        return self._apply_rule(x, candidates, all_incident)


def _amended(hits: Hits, later: list[tuple[Array, Hits]]) -> Hits:
    """`hits` and the `later` ones, each of some rows of the points."""
    if not later:
        return hits
    rows = [hits.rows]
    regions = [hits.regions]
    forms = [hits.forms]
    for own_rows, more in later:
        hits.misses[own_rows] = more.misses
        rows.append(own_rows[more.rows])
        regions.append(more.regions)
        forms.append(more.forms)
    return Hits(np.concatenate(rows), np.concatenate(regions), np.concatenate(forms), hits.misses)
