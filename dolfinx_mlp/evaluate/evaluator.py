"""A rank's tables together with what is built from them on first use."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array, as_points
from dolfinx_mlp.evaluate.few_points import FEW, FewPoints
from dolfinx_mlp.evaluate.points import (
    Outside,
    Reach,
    check_outside,
    fill_outside,
    pull_in,
    refuse_outside,
    rounding_of,
)
from dolfinx_mlp.evaluate.polynomials import (
    Basis,
    compiled_basis,
    polynomial_gradients,
    polynomial_values,
)
from dolfinx_mlp.evaluate.quotients import Quotients
from dolfinx_mlp.kernels.groups import group_places, group_sum, place_rows
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.kernels.threads import in_pieces
from dolfinx_mlp.locate.index import CHUNK, Index
from dolfinx_mlp.locate.mapped import MappedIndex, build_index
from dolfinx_mlp.locate.rule import Hits
from dolfinx_mlp.mesh.boxes import build_tree, overlaps, point_boxes
from dolfinx_mlp.tables import Tables

# Fewer points meet too few cells twice for sorting to repay.
MANY_POINTS, ORDER_SAMPLE = 2**17, 512
# The first few calls with a point for this many cells, or fewer, look at the cells near them alone.
CELLS_PER_POINT, CALLS_WITHOUT_INDEX = 200, 3


class Evaluator:
    """Routed values in one process. `tables` may give way to others of the same hidden layers."""

    _early_calls = 0

    def __init__(self, tables: Tables, parent: "Evaluator | None" = None) -> None:
        self.tables = tables
        self._parent = parent

    @cached_property
    def index(self) -> Index:
        return self._parent.index if self._parent else build_index(self.tables)

    @cached_property
    def basis(self) -> Basis:
        return compiled_basis(self.tables.description.shape, self.tables.description.degree)

    @cached_property
    def quotients(self) -> Quotients | None:
        if self._parent:
            return self._parent.quotients
        index = self.index
        return Quotients(index.maps, index.sizes) if isinstance(index, MappedIndex) else None

    @cached_property
    def _few_points(self) -> list[FewPoints | None]:
        """For values and for gradients, where a walk alone decides."""
        if self.quotients or self.index.is_tangled or not len(self.tables.cells):
            return [None, None]
        return [FewPoints(self.index, self.basis, gradient) for gradient in (False, True)]

    def in_cells(self, cells: Array, forms: Array) -> Array:
        """The values `(n, m)` of the `cells` `(n,)` at their points `forms` `(n, F)`."""
        hits = Hits(np.arange(len(cells)), cells, forms, np.zeros(len(cells)))
        return Polynomials(self, False).sum_hits(hits)

    def at(self, x: Any, outside: Outside, gradient: bool, within: float = 0.0) -> Array:
        """The values or gradients at a user's points."""
        description = self.tables.description
        check_outside(outside, within)
        points, leading = as_points(x, description.columns)
        few = 0 < len(points) <= FEW and "index" in vars(self) and self._few_points[gradient]
        out, missing = few(self.tables.values, points) if few else None, None
        if out is None:
            out, missing = Polynomials(self._enough_for(points), gradient).at_points(points)
        if missing is not None:
            reach = Reach(rounding_of(x), within, isinstance(outside, str) and outside == "nearest")
            if any(reach) and len(missing):
                moved, _ = pull_in(points[missing], description, reach, self.index.nearest)
                out[missing], lost = Polynomials(self, gradient).at_points(moved)
                missing = missing[:0] if lost is None else missing[lost]
            if outside == "raise":
                refuse_outside(points, missing)
            out = fill_outside(out, points, missing, outside)
        return out.reshape(leading + description.value_shape + (description.dim,) * gradient)

    def _enough_for(self, points: Array) -> "Evaluator":
        """For a few points in a large mesh, the cells around them spare the whole index."""
        if "index" in vars(self) or self._parent or self._early_calls >= CALLS_WITHOUT_INDEX:
            return self
        tables, self._early_calls = self.tables, self._early_calls + 1
        if CELLS_PER_POINT * (len(points) + 1) > len(tables.cells):
            return self
        finite = points[np.isfinite(points).all(axis=1), : tables.description.dim]
        near = overlaps(build_tree(point_boxes(finite)), tables.cell_boxes())[0]
        return Evaluator(replace(tables, dofs=None).take(np.unique(near))) if len(near) else self

    def within_rounding(self, points: Array, rounding: float) -> Array:
        """`points` `(n, columns)`, with those that only `rounding` put outside on the mesh."""
        description, points = self.tables.description, points.copy()
        missing, dim = Polynomials(self, False).at_points(points)[1], description.dim
        if missing is not None:
            moved, near = pull_in(points[missing], description, Reach(rounding), self.index.nearest)
            points[missing[near], :dim] = moved[near]
            points[missing[near], dim:] = description.padding[: points.shape[1] - dim]
        return points


class Polynomials:
    """An evaluator's polynomials, or their gradients. Results are `(n, m)` or `(n, m·d)`."""

    def __init__(self, evaluator: Evaluator, gradient: bool) -> None:
        self._tables, self._index, self._gradient = evaluator.tables, evaluator.index, gradient
        self._basis, self._quotients = evaluator.basis, evaluator.quotients
        self._values = self._tables.values.view(np.float64)
        self._width = self._values.shape[2] * (self._tables.description.dim if gradient else 1)

    def at_points(self, x: Array, walk_only: bool = False) -> tuple[Array, Array | None]:
        """The results at `x` `(n, columns)`, and the rows that are outside, if there may be any.

        With `walk_only`, those are all rows that are not plainly in one of these cells.
        """
        out, bins = np.empty((len(x), self._width)), len(x) >= MANY_POINTS and self._index.bins
        # The points of a grid or a path come in a good order already.
        if not bins or np.count_nonzero(np.diff(bins.of(x[:ORDER_SAMPLE]))) < ORDER_SAMPLE / 2:
            outside = self._fill(x, out, walk_only, threaded=True)
            return self._typed(out), np.sort(np.concatenate(outside)) if outside else None

        def work(piece: slice) -> Array:
            places = group_places(bins.of(x[piece]), bins.size)[0]
            results, lost = np.empty_like(out[piece]), np.zeros(len(places), bool)
            outside = self._fill(place_rows(x[piece], places), results, walk_only, threaded=False)
            results.take(places, axis=0, out=out[piece], mode="clip")
            for rows in outside:
                lost[rows] = True
            return piece.start + np.flatnonzero(lost[places]) if outside else places[:0]

        self._index.prepare_for(len(x))
        missing = np.concatenate(in_pieces(work, len(x), pieces_per_thread=1))
        return self._typed(out), missing if len(missing) else None

    def _fill(self, x: Array, out: Array, walk_only: bool, threaded: bool) -> list[Array]:
        def in_cells(chunk: slice, cells: Array, forms: Array) -> None:
            self._compute(cells, forms, out[chunk])

        def on_skeleton(rows: Array, hits: Hits) -> None:
            counts = np.bincount(hits.rows, minlength=len(rows)).clip(min=1)
            sums = group_sum(hits.rows, len(rows), self._at_hits(hits, slice(0, len(hits.rows))))
            out[rows] = sums / counts[:, None]

        return self._index.visit(x, False, in_cells, None if walk_only else on_skeleton, threaded)

    def sum_hits(self, hits: Hits) -> Array:
        """For each point, the sum of the results of its hits."""
        pieces = in_pieces(lambda piece: self._at_hits(hits, piece), len(hits.rows))
        return self._typed(group_sum(hits.rows, len(hits.misses), np.concatenate(pieces)))

    def _at_hits(self, hits: Hits, piece: slice) -> Array:
        regions, tables = hits.regions[piece], self._tables
        if self._gradient and len(tables.face_cells):
            faces = regions - len(tables.cells)
            regions = np.where(faces < 0, regions, tables.face_cells[faces.clip(min=0)])
        out, room = np.empty((len(regions), self._width)), min(CHUNK, len(regions)) + LANES
        held, forms = np.zeros(room, np.int32), np.zeros((hits.forms.shape[1], room))
        for start in range(0, len(regions), CHUNK):
            chunk, count = slice(start, start + CHUNK), min(CHUNK, len(regions) - start)
            held[:count], forms[:, :count] = regions[chunk], hits.forms[piece][chunk].T
            self._compute(held, forms, out[chunk])
        return out

    def _compute(self, regions: Array, forms: Array, out: Array) -> None:
        if not len(self._values):
            return
        table, arguments = (self._basis, self._values), (regions, forms, out, self._index.sizes)
        if not self._gradient:
            polynomial_values(*table, *arguments)
        elif not self._quotients:
            polynomial_gradients(*table, self._index.words, *arguments)
        if self._quotients:
            words = self._tables.values.itemsize // 8
            powers = np.array(self._tables.description.powers, int).repeat(words)
            if self._gradient:
                self._quotients.gradients(table, powers, regions, forms, out)
            elif len(powers):
                self._quotients.divide(powers, regions, forms, out)

    def _typed(self, out: Array) -> Array:
        """The kernels take a complex number as two real outputs."""
        if self._tables.values.dtype.kind != "c":
            return out
        parts = out.reshape(len(out), self._tables.values.shape[2], 2, -1 if len(out) else 1)
        pairs = np.ascontiguousarray(parts.swapaxes(2, 3))
        return pairs.reshape(len(out), self._width).view(np.complex128)
