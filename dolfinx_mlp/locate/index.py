"""The spatial index of a rank's regions. It depends on the hidden layers alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_order, label_rows
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.kernels.threads import in_pieces
from dolfinx_mlp.locate.grids import Lists
from dolfinx_mlp.locate.records import pack_records
from dolfinx_mlp.locate.rule import Candidates, Hits, Tests, apply_rule
from dolfinx_mlp.locate.seeds import build_seeds
from dolfinx_mlp.locate.walk import BLOCK, OUTSIDE, UNDECIDED, Terrain, find_cells
from dolfinx_mlp.mesh.boxes import BoxTree, build_tree, overlaps, point_boxes
from dolfinx_mlp.mesh.nearest import nearest_points
from dolfinx_mlp.ranks.conformity import Geometry, meet_face_to_face
from dolfinx_mlp.tables import OPEN, Tables
from dolfinx_mlp.tolerances import BOX_PADDING

# Going round a vertex to the cell that owns it rarely takes more steps than this.
CIRCLING_ROUNDS = 24
# The points whose cells and forms stay in the processor's cache until they are used.
CHUNK = 2**13

# Takes some rows of the points, their cells `(n,)` and their forms `(F, n)`. Both arrays go on to a
# multiple of LANES, and a negative cell means that the point has none so far.
TakeCells = Callable[[slice, Array, Array], None]
# Takes the rows `(n,)` of the points that had no cell, and their hits.
TakeHits = Callable[[Array, Hits], None]


class Index:
    """Finds the regions of points: by a walk, then among the cells at a vertex, then by a tree."""

    def __init__(self, tables: Tables) -> None:
        description, count = tables.description, len(tables.cells)
        self._tables = replace(tables, values=np.empty(0), dofs=None)
        self._shape, self._rule = description.shape, description.rule
        self.sizes = self._shape.sizes(description.dim)
        facets, zones = tables.facets(), tables.dead_zones()
        widest, slopes = np.maximum.reduce(list(zones.T)), facets.gradients()
        # Where cells overlap, a walk may end only in a cell that has the point to itself.
        strict = (tables.tests[:count] == OPEN) | self._rule.divides
        thresholds = np.where(strict, zones, -zones) / np.abs(facets.heights)
        origins = tables.points.take(tables.cells[:, 0], axis=0)
        self.words = pack_records(origins, slopes, thresholds, facets.neighbours)
        self._tangled = self._rule.divides and not meet_face_to_face(
            Geometry(tables.points, tables.cells, facets, widest)
        )
        self._seeds = build_seeds(tables.points, tables.cells, slopes, BOX_PADDING * widest)
        padding = np.array([description.flatness, *description.padding])
        rounds = (2 if strict.all() else CIRCLING_ROUNDS, 64 + 4 * int(np.sqrt(count)))
        self._terrain = Terrain(self.words, padding, *rounds)

    @cached_property
    def _tests(self) -> Tests:
        count, tables = len(self._tables.cells), self._tables
        face_starts = count + np.bincount(tables.face_cells + 1, minlength=count + 1).cumsum()
        return Tests(self.words, tables.tests, face_starts)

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

    def visit(self, x: Array, all_incident: bool, cells: TakeCells, hits: TakeHits) -> list[Array]:
        """Hand the regions of `x` `(n, columns)` on, chunk by chunk and on several threads.

        Returns:
            Arrays of the rows that are outside the mesh.
        """
        all_incident |= self._rule.divides

        def work(piece: slice) -> list[Array]:
            room, outside, stops = min(CHUNK, piece.stop - piece.start) + LANES, [], []
            held, forms = np.zeros(room, np.int32), np.zeros((len(self.sizes.facets), room))
            scratch = np.empty((2, BLOCK + 1), np.uint32)
            for start in range(piece.start, piece.stop, CHUNK):
                chunk = slice(start, min(start + CHUNK, piece.stop))
                arrays = (x[chunk], held, forms, scratch)
                lost = find_cells(self._seeds, self._terrain, *arrays, self.sizes)
                if lost or self._tangled:  # there a second cell may hold any point
                    found = held[: chunk.stop - start]
                    outside.append(start + np.flatnonzero(found == OUTSIDE))
                    rows = np.flatnonzero(found != OUTSIDE if self._tangled else found < OUTSIDE)
                    if len(rows):
                        corners = (self._shape.at_vertices @ forms.take(rows, 1)).argmax(axis=0)
                        stops.append((start + rows, UNDECIDED - found[rows], corners))
                        found[rows] = UNDECIDED
                cells(chunk, held, forms)
                if stops and (chunk.stop == piece.stop or sum(len(s[0]) for s in stops) >= CHUNK):
                    rows, homes, corners = map(np.concatenate, zip(*stops, strict=True))
                    decided, stops = self._decide(x.take(rows, 0), homes, corners, all_incident), []
                    outside.append(rows[decided.misses == np.inf])
                    hits(rows, decided)
            return outside

        return [rows for piece in in_pieces(work, len(x)) for rows in piece]

    def locate(self, x: Array, *, all_incident: bool = False) -> Hits:
        """The hits of `x` `(n, d)`: by the construction's rule, or in all incident cells."""
        regions, forms = np.empty(len(x), np.int32), np.empty((len(x), len(self.sizes.facets)))
        later: list[tuple[Array, Hits]] = []

        def keep(chunk: slice, cells: Array, at: Array) -> None:
            count = chunk.stop - chunk.start
            regions[chunk], forms[chunk] = cells[:count], at[:, :count].T

        self.visit(x, all_incident, keep, lambda *found: later.append(found))
        found = np.flatnonzero(regions >= 0)
        misses = np.where(regions >= 0, 0.0, np.inf)
        return _amended(Hits(found, regions[found], forms.take(found, axis=0), misses), later)

    def nearest(self, x: Array, reach: Array) -> Array:
        """The candidates of `mesh.nearest` for `x` `(n, d)`, looking as far as `reach` `(n,)`."""
        mesh = (self._tree, self._tables.points, self._tables.cells)
        return np.concatenate(in_pieces(lambda at: nearest_points(*mesh, x[at], reach[at]), len(x)))

    def _decide(self, x: Array, homes: Array, corners: Array, all_incident: bool) -> Hits:
        """The hits of `x`, whose walks stopped in the cells `homes`, nearest to their `corners`."""
        x = np.ascontiguousarray(x[:, : len(self.sizes.axes)])
        if self._tangled:
            hits = self._search_tree(x, all_incident)
        else:
            lists, stars = self._stars
            candidates = Candidates(lists, stars[homes, corners], homes)
            hits = apply_rule(self._tests, x, candidates, all_incident, self.sizes)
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
        return apply_rule(self._tests, x, candidates, all_incident, self.sizes)


def _amended(hits: Hits, later: list[tuple[Array, Hits]]) -> Hits:
    """`hits` and the `later` ones, each of some rows of the points."""
    for rows, more in later:
        hits.misses[rows] = more.misses
    parts = [hits[:3], *((rows[more.rows], more.regions, more.forms) for rows, more in later)]
    rows, regions, forms = map(np.concatenate, zip(*parts, strict=True)) if later else hits[:3]
    return Hits(rows, regions, forms, hits.misses)
