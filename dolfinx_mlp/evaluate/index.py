"""The spatial index of a rank's regions. It depends on the hidden layers alone."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.blocks import run_blocks
from dolfinx_mlp.evaluate.grid import build_grid
from dolfinx_mlp.evaluate.points import padding_levels
from dolfinx_mlp.evaluate.rule import judge
from dolfinx_mlp.evaluate.threads import in_pieces
from dolfinx_mlp.evaluate.walk import OUTSIDE, UNDECIDED, pack_records
from dolfinx_mlp.groups import group_argmin, group_sum
from dolfinx_mlp.jit import axes_of
from dolfinx_mlp.mesh.boxes import BoxTree, build_tree, cell_boxes, overlaps, point_boxes
from dolfinx_mlp.mesh.facets import find_facets
from dolfinx_mlp.mesh.nearest import nearest_points
from dolfinx_mlp.polynomial.lattice import exponents
from dolfinx_mlp.ranks.conformity import meet_face_to_face
from dolfinx_mlp.tables import OPEN, Tables
from dolfinx_mlp.tolerances import BOX_PADDING

# Going round a vertex to the cell that owns it rarely takes more steps than this.
CIRCLING_ROUNDS = 24
CHUNK_UNDECIDED = 2**13
NOTHING = np.empty((0, 0))


class Hits(NamedTuple):
    """The regions whose polynomials add up to the values at some points.

    Attributes:
        rows: `(hits,)`, the point of each hit.
        regions: `(hits,)`.
        barycentric: `(hits, d + 1)`.
        misses: `(points,)`: zero where a region claims the point, infinite outside the mesh, and
            otherwise how far the nearest region's tests fail.
    """

    rows: Array
    regions: Array
    barycentric: Array
    misses: Array


class Index:
    """Finds the regions of points, and evaluates there."""

    def __init__(self, tables: Tables) -> None:
        about, count = tables.description, len(tables.cells)
        self._points, self._cells, self._tests = tables.points, tables.cells, tables.tests
        self._face_cells, self._skeleton = tables.face_cells, about.skeleton
        self._dim, self._axes = about.dim, axes_of(about.dim)
        self._overlapping = about.skeleton == "overlap"
        facets, zones = find_facets(tables.points, tables.cells), tables.dead_zones()
        self._zones = np.maximum.reduce(list(zones.T))
        self._face_starts = count + np.bincount(tables.face_cells + 1, minlength=count + 1).cumsum()

        # Where cells overlap, a walk may end only in a cell that has the point to itself.
        strict = (tables.tests[:count] == OPEN) | self._overlapping
        thresholds = np.where(strict, zones, -zones) / np.abs(facets.heights)
        self._tangled = self._overlapping and not meet_face_to_face(
            tables.points, tables.cells, facets, self._zones
        )
        records = pack_records(tables.points, tables.cells, facets, thresholds)
        self._words = records.reshape(-1)
        gradients = records[:, about.dim : -about.dim - 1].reshape(count, about.dim + 1, about.dim)
        self._arguments = (
            *build_grid(tables.points, tables.cells, gradients, self._zones),
            np.array([about.flatness, *padding_levels(about)]),
            self._words,
            np.array([2 if strict.all() else CIRCLING_ROUNDS, 64 + 4 * int(np.sqrt(count))]),
            tables.tests,
            self._face_starts,
            self._axes,
            exponents(about.dim, about.degree),
        )

    @cached_property
    def _tree(self) -> BoxTree:
        return build_tree(cell_boxes(self._points, self._cells, BOX_PADDING * self._zones))

    def values_at(self, values: Array, x: Array, gradient: bool) -> tuple[Array, Array | None]:
        """The polynomials `values` `(regions, M, m)`, or their gradients, at `x` `(n, columns)`.

        Returns:
            The results `(n, m)` or `(n, m·d)`, and the rows that are outside, if there may be any.
        """
        regions = np.empty(len(x), np.int32)
        out, lost = self._run(values, gradient, x, regions, NOTHING, self._overlapping)
        if not lost:
            return out, None
        rows = np.flatnonzero(regions < 0)
        undecided = regions[rows] != OUTSIDE
        if not undecided.any():
            return out, rows
        hits = self._decide(x[rows[undecided]], self._overlapping)
        counts = np.bincount(hits.rows, minlength=len(hits.misses)).clip(min=1)
        out[rows[undecided]] = self.sum_hits(values, hits, gradient) / counts[:, None]
        undecided[undecided] = np.isfinite(hits.misses)
        return out, rows[~undecided]

    def locate(self, x: Array, *, all_incident: bool = False) -> Hits:
        """The hits of `x` `(n, d)`: by the construction's rule, or in all incident cells."""
        regions, barycentric = np.empty(len(x), np.int32), np.empty((len(x), self._dim + 1))
        all_incident |= self._overlapping
        self._run(None, False, x, regions, barycentric, all_incident)
        found, undecided = np.flatnonzero(regions >= 0), np.flatnonzero(regions < OUTSIDE)
        misses = np.where(regions >= 0, 0.0, np.inf)
        hits = Hits(found, regions[found], barycentric.take(found, axis=0), misses)
        if not len(undecided):
            return hits
        rest = self._decide(x[undecided], all_incident)
        misses[undecided] = rest.misses
        return Hits(
            np.concatenate([hits.rows, undecided[rest.rows]]),
            np.concatenate([hits.regions, rest.regions]),
            np.concatenate([hits.barycentric, rest.barycentric]),
            misses,
        )

    def sum_hits(self, values: Array, hits: Hits, gradient: bool) -> Array:
        """For each point, the sum of its hits' polynomials `values`, or of their gradients."""
        regions = hits.regions
        if gradient and len(self._face_cells):
            faces = regions - len(self._cells)
            regions = np.where(faces < 0, regions, self._face_cells[faces.clip(min=0)])
        out, _ = self._run(values, gradient, NOTHING, regions, hits.barycentric)
        return group_sum(hits.rows, len(hits.misses), out)

    def nearest(self, x: Array, reach: Array) -> Array:
        """The candidates of `mesh.nearest` for `x` `(n, d)`, looking as far as `reach` `(n,)`."""
        mesh = (self._tree, self._points, self._cells)
        return np.concatenate(in_pieces(lambda at: nearest_points(*mesh, x[at], reach[at]), len(x)))

    def _run(
        self,
        values: Array | None,
        gradient: bool,
        x: Array,
        regions: Array,
        barycentric: Array,
        all_incident: bool = False,
    ) -> tuple[Array, int]:
        """`run_blocks` on threads; without `values`, only to locate."""
        values = np.empty((0, 1, 0)) if values is None else values
        is_complex = values.dtype.kind == "c"
        real = values.view(np.float64) if is_complex else values
        count, width = len(regions), real.shape[2] * (self._dim if gradient else 1)
        out = np.empty((count, width))

        def work(piece: slice) -> int:
            arrays = (x[piece], regions[piece], barycentric[piece], out[piece])
            return run_blocks(*self._arguments, real, gradient, all_incident, *arrays)

        lost = sum(in_pieces(work, count))
        if self._tangled and len(x):  # a second cell may hold any point, and only the tree knows
            regions[regions >= 0], lost = UNDECIDED, count
        if is_complex and gradient:
            parts = out.reshape(len(out), values.shape[2], 2, self._dim).swapaxes(2, 3)
            out = np.ascontiguousarray(parts).reshape(len(out), width)
        return (out.view(np.complex128) if is_complex else out), lost

    def _decide(self, x: Array, all_incident: bool) -> Hits:
        """Apply the rule among all cells whose boxes hold each point."""
        x, tree = np.ascontiguousarray(x[:, : self._dim]), self._tree

        def work(piece: slice) -> list[Hits]:
            starts = range(piece.start, piece.stop, CHUNK_UNDECIDED)
            chunks = [
                (start, x[start : min(start + CHUNK_UNDECIDED, piece.stop)]) for start in starts
            ]
            return [
                self._choose(start, points, *overlaps(tree, point_boxes(points)), all_incident)
                for start, points in chunks
            ]

        parts = [hits for piece in in_pieces(work, len(x)) for hits in piece]
        return Hits(*map(np.concatenate, zip(*parts, strict=True)))

    def _choose(self, start: int, x: Array, rows: Array, cells: Array, all_incident: bool) -> Hits:
        regions, misses = np.empty_like(cells), np.empty(len(cells))
        local = np.empty((len(cells), self._dim + 1))
        found = (regions, misses, local, self._axes)
        judge(self._words, self._tests, self._face_starts, x, rows, cells, *found)
        kept = group_argmin(rows, len(x), misses)
        least = np.full(len(x), np.inf)
        least[rows[kept]] = misses[kept]
        if all_incident:
            kept, regions = np.flatnonzero(misses < np.inf), cells
        else:
            # No region claims a point in the shell around a face: the nearest stands in, unless
            # the construction means the skeleton to be zero.
            kept = kept[misses[kept] == 0 if self._skeleton == "zero" else misses[kept] < np.inf]
        return Hits(start + rows[kept].astype(np.int64), regions[kept], local[kept], least)
