"""Routed values in one process: each point's region, and then each field's polynomial there."""

from functools import cached_property

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.few_points import FEW_POINTS
from dolfinx_mlp.evaluate.lattice_values import LatticeValues
from dolfinx_mlp.evaluate.locator import Locator
from dolfinx_mlp.evaluate.points import Query
from dolfinx_mlp.evaluate.polynomials import polynomial_gradients, polynomial_values
from dolfinx_mlp.kernels.groups import group_places, group_sum, place_rows
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.kernels.threads import in_pieces
from dolfinx_mlp.locate.index import CHUNK
from dolfinx_mlp.locate.rule import Hits
from dolfinx_mlp.tables import Piecewise

# Fewer points meet too few cells twice for sorting to repay.
MANY_POINTS = 2**17
# This many points tell whether all come in a good order already.
ORDER_SAMPLE = 512


class Evaluator:
    """A `piecewise` polynomial at points. Others with the same cells may share its `locator`."""

    def __init__(self, piecewise: Piecewise, locator: Locator | None = None) -> None:
        self.piecewise = piecewise
        self._shared_locator = locator

    @cached_property
    def locator(self) -> Locator:
        return self._shared_locator or Locator(self.piecewise.tables)

    @cached_property
    def fields(self) -> list[LatticeValues]:
        tables = self.piecewise.tables
        caches = self.locator.cache_of
        return [LatticeValues(tables, field, caches(field)) for field in self.piecewise.fields]

    def in_cells(self, cells: Array, forms: Array) -> Array:
        """The values `(n, m)` of the `cells` `(n,)` at their points `forms` `(n, F)`."""
        hits = Hits(np.arange(len(cells)), cells, forms, np.zeros(len(cells)))
        return Polynomials(self, False).sum_hits(hits)

    def at(self, query: Query, gradient: bool) -> Array:
        """The values or gradients at a user's points."""
        description = self.piecewise.tables.description
        locator = self.locator
        points = query.points

        out = None
        missing = None
        if locator.has_index and 0 < len(points) <= FEW_POINTS and locator.few_points:
            out = locator.few_points(self.fields, points, gradient)
        if out is None:
            near = locator.cells_near(points)
            evaluator = self if near is None else Evaluator(self.piecewise.take(near))
            out, missing = Polynomials(evaluator, gradient).at_points(points)

        if missing is not None:
            if len(missing) and query.may_move:
                moved, _ = query.pull_in(missing, description, locator.index.nearest)
                out[missing], lost = Polynomials(self, gradient).at_points(moved)
                missing = missing[:0] if lost is None else missing[lost]
            query.refuse(missing)
            out = query.filled(out, missing)
        shape = query.leading + self.piecewise.value_shape
        return out.reshape((*shape, description.dim) if gradient else shape)

    def pulled_in(self, query: Query) -> Array:
        """The points `(n, columns)`, moved onto the mesh where they count as inside it."""
        description = self.piecewise.description
        dim = description.dim
        points = query.points.copy()
        missing = Polynomials(self, False).at_points(points)[1]
        if missing is not None:
            moved, near = query.pull_in(missing, description, self.locator.index.nearest)
            points[missing[near], :dim] = moved[near]
            points[missing[near], dim:] = description.padding[: points.shape[1] - dim]
        return points


class Polynomials:
    """An evaluator's polynomials, or their gradients. Results are `(n, m)` or `(n, m·d)`."""

    def __init__(self, evaluator: Evaluator, gradient: bool) -> None:
        piecewise = evaluator.piecewise
        self._tables = piecewise.tables
        self._fields = evaluator.fields
        self._index = evaluator.locator.index
        self._quotients = evaluator.locator.quotients
        self._gradient = gradient
        self._axes = piecewise.description.dim if gradient else 1
        self._width = piecewise.value_size * self._axes
        self._dtype = np.complex128 if piecewise.is_complex else np.float64

    def at_points(self, x: Array, walk_only: bool = False) -> tuple[Array, Array | None]:
        """The results at `x` `(n, columns)`, and the rows that are outside, if there may be any.

        With `walk_only`, those are all rows that are not plainly in one of these cells.
        """
        for values in self._fields:
            values.prepare_for(len(x))
        self._index.prepare_for(len(x))
        out = np.empty((len(x), self._width), self._dtype)
        bins = self._index.bins if len(x) >= MANY_POINTS else None
        # The points of a grid or a path come in a good order already.
        if bins is None or np.count_nonzero(np.diff(bins.of(x[:ORDER_SAMPLE]))) < ORDER_SAMPLE / 2:
            pieces = in_pieces(lambda piece: self._fill(x, piece, out, walk_only), len(x))
            outside = [rows for piece in pieces for rows in piece]
            return out, np.sort(np.concatenate(outside)) if outside else None

        def work(piece: slice) -> Array:
            places = group_places(bins.of(x[piece]), bins.size)[0]
            results = np.empty_like(out[piece])
            in_order = place_rows(x[piece], places)
            outside = self._fill(in_order, slice(0, len(in_order)), results, walk_only)
            results.take(places, axis=0, out=out[piece], mode="clip")
            if not outside:
                return places[:0]
            lost = np.zeros(len(places), bool)
            lost[np.concatenate(outside)] = True
            return piece.start + np.flatnonzero(lost[places])

        missing = np.concatenate(in_pieces(work, len(x), pieces_per_thread=1))
        return out, missing if len(missing) else None

    def _fill(self, x: Array, piece: slice, out: Array, walk_only: bool) -> list[Array]:
        """Set a `piece` of `out`, and return arrays of its rows that are outside."""
        outside = []
        for found in self._index.search(x, piece, walk_only=walk_only):
            self._compute(found.cells, found.forms, out[found.chunk])
            outside += found.outside
            if found.decided is not None:
                rows, hits = found.decided
                counts = np.bincount(hits.rows, minlength=len(rows)).clip(min=1)
                results = self._at_hits(hits, slice(0, len(hits.rows)))
                out[rows] = group_sum(hits.rows, len(rows), results) / counts[:, None]
        return outside

    def sum_hits(self, hits: Hits) -> Array:
        """For each point, the sum of the results of its hits."""
        for values in self._fields:
            values.prepare_for(len(hits.rows))
        pieces = in_pieces(lambda piece: self._at_hits(hits, piece), len(hits.rows))
        return group_sum(hits.rows, len(hits.misses), np.concatenate(pieces))

    def _at_hits(self, hits: Hits, piece: slice) -> Array:
        regions = hits.regions[piece]
        # A face may have a value of its own, but it has the derivatives of its cell.
        if self._gradient or not self._tables.description.rule.has_face_values:
            regions = self._tables.cells_of(regions)
        out = np.empty((len(regions), self._width), self._dtype)
        held = np.zeros(min(CHUNK, len(regions)) + LANES, np.int32)
        forms = np.zeros((hits.forms.shape[1], len(held)))
        for start in range(0, len(regions), CHUNK):
            chunk = slice(start, start + CHUNK)
            count = len(regions[chunk])
            held[:count] = regions[chunk]
            forms[:, :count] = hits.forms[piece][chunk].T
            self._compute(held, forms, out[chunk])
        return out

    def _compute(self, regions: Array, forms: Array, out: Array) -> None:
        """Set `out` for all fields. The arguments are as `polynomial_values` takes them."""
        if not len(self._tables.cells):
            return
        if len(self._fields) == 1 and out.dtype.kind == "f":
            self._compute_field(self._fields[0], regions, forms, out)
            return
        start = 0
        for values in self._fields:
            size = values.field.value_size
            stop = start + size * self._axes
            if values.field.is_complex:
                pairs = np.empty((len(out), size, 2, self._axes))
                self._compute_field(values, regions, forms, pairs.reshape(len(out), -1))
                out.real[:, start:stop] = pairs[:, :, 0].reshape(len(out), -1)
                out.imag[:, start:stop] = pairs[:, :, 1].reshape(len(out), -1)
            else:
                results = np.empty((len(out), stop - start))
                self._compute_field(values, regions, forms, results)
                out[:, start:stop] = results
            start = stop

    def _compute_field(
        self, values: LatticeValues, regions: Array, forms: Array, out: Array
    ) -> None:
        table, rows = values.of(regions, len(out))
        basis = values.basis
        index = self._index
        if self._quotients is None:
            if self._gradient:
                polynomial_gradients(
                    basis, table, rows, index.words, regions, forms, out, index.sizes
                )
            else:
                polynomial_values(basis, table, rows, forms, out, index.sizes)
            return
        powers = np.array(values.field.powers, int).repeat(2 if values.field.is_complex else 1)
        if self._gradient:
            self._quotients.gradients((basis, table), rows, powers, regions, forms, out)
        else:
            polynomial_values(basis, table, rows, forms, out, index.sizes)
            if len(powers):
                self._quotients.divide(powers, regions, forms, out)
