"""A bound on the difference between a function and each box's polynomial, where both are defined.

In a cell that meets a box, that difference is a polynomial of the reference cell, or a quotient
less one. A piece whose bound is too large is halved, until it leaves the box or has a corner in the
box that really is too far off. Such corners become new samples.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.approximate.compress.frames import Placed
from dolfinx_mlp.approximate.compress.neurons import Neurons
from dolfinx_mlp.approximate.compress.samples import Samples, Units
from dolfinx_mlp.arrays import Array
from dolfinx_mlp.domain.enclosures import Quantities, halving_rounding, lebesgue_bound, to_controls
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.mesh.boxes import overlaps
from dolfinx_mlp.shapes.halving import Examine, Pieces, halve_while_open
from dolfinx_mlp.shapes.nodal import bernstein_basis, combine_points, nodal_basis
from dolfinx_mlp.tables.fields import raise_degree

CHUNK_NUMBERS = 2**17
HALVINGS_PER_AXIS = 16
# A piece is near its box if it stays within this many times the box's size from its middle.
NEAR = 2
# Beyond this share of the tolerance, a better fit is cheaper than the proof.
PROVABLE_SHARE = 0.99
# A box gets this many of its worst points from each batch of pieces.
NEW_SAMPLES = 32
# Those are the ones beyond this share of the tolerance.
NOTEWORTHY_SHARE = 0.7
SEARCHED_PER_AXIS = 4


class Verdict(NamedTuple):
    """The `errors` `(n,)` of some boxes, infinite for those that have failed.

    Attributes:
        samples, owners: New points for those, and the box `(p,)` of each.
    """

    errors: Array
    samples: Samples
    owners: Array


class Pairs(NamedTuple):
    """The boxes and the cells `(n,)` of some pieces.

    Attributes:
        roundings, sizes: `(n, C)`, those of their controls before any halving.
    """

    boxes: Array
    cells: Array
    roundings: Array
    sizes: Array

    def roundings_of(self, pieces: Pieces, degree: int, level: int) -> Array:
        owners = pieces.owners
        return self.roundings[owners] + halving_rounding(degree, level, self.sizes[owners])


class Witnesses(NamedTuple):
    """Points with `forms` `(n, F)` in `cells`, at which `boxes` have failed."""

    boxes: Array
    cells: Array
    forms: Array


class Proof:
    """One attempt to prove all boxes of the `neurons`, for the function of an `evaluator`.

    A piece's controls are first those of the function's table. Once it lies near its box they are
    those of the difference; or for a quotient, the polynomial's follow the table's.

    Args:
        running: `(n, columns)`, the `running_error` of each box.
    """

    def __init__(
        self, evaluator: Evaluator, units: Units, neurons: Neurons, running: Array, tolerance: float
    ) -> None:
        piecewise = evaluator.piecewise
        self._evaluator = evaluator
        self._units = units
        self._neurons = neurons
        self._running = running
        self._tolerance = tolerance
        self._mesh = piecewise.tables.mesh
        self._shape = self._mesh.shape
        self._width = len(units.sizes)
        self._zones = piecewise.description.flatness / (neurons.high - neurons.low).T
        self._is_curved = self._mesh.degree > 1
        composed = neurons.degree * (self._mesh.degree or 1)
        outputs = range(piecewise.value_size)
        least_degree = max(composed, self._mesh.degree)
        self._quantities = Quantities(piecewise, outputs, "compress()", least_degree)
        self._degree = self._quantities.degree
        self._batch = CHUNK_NUMBERS // (self._shape.lattice_size(self._degree) * self._width) + 1

        self._errors = np.zeros(len(neurons.low))
        no_rows = np.empty(0, np.int32)
        self._found = [Witnesses(no_rows, no_rows, np.empty((0, self._shape.facet_count)))]

    def verdict(self, done: Callable[[float], None]) -> Verdict:
        neurons = self._neurons
        tree = self._evaluator.piecewise.tables.box_tree
        boxes, cells = overlaps(tree, np.hstack([neurons.low, neurons.high]))
        for start in range(0, len(boxes), self._batch):
            done(start / len(boxes))
            chunk = slice(start, start + self._batch)
            pairs, whole = self._whole_cells(boxes[chunk], cells[chunk])
            self._halve(whole, partial(self._bring_near, pairs))

        found = Witnesses(*map(np.concatenate, zip(*self._found, strict=True)))
        owners, cells, forms = (array[self._errors[found.boxes] == np.inf] for array in found)
        x = self._mesh.maps_of(cells).at_forms(np.arange(len(cells)), forms)
        values = np.empty((0, self._width))
        if len(cells):
            values = self._units.columns(self._evaluator.in_cells(cells, forms))
        # Several pieces have each corner.
        rows = label_rows(np.column_stack([owners, x, values]))[1]
        rows = rows[np.isfinite(values[rows]).all(axis=1)]
        samples = Samples(x[rows], values[rows], np.zeros(len(rows)))
        return Verdict(self._errors, samples, owners[rows])

    def _halve(self, pieces: Pieces, examine: Examine) -> None:
        halve_while_open(self._shape, self._degree, pieces, examine, 2 * self._batch)

    def _placed(self, pairs: Pairs, pieces: Pieces) -> Placed:
        zones = self._zones[:, pairs.boxes[pieces.owners]]
        return Placed.of(self._shape, self._degree, self._is_curved, pieces, zones)

    def _whole_cells(self, boxes: Array, cells: Array) -> tuple[Pairs, Pieces]:
        shape = self._shape
        low = self._neurons.low[boxes, None]
        # From the box's own corner, the nodes keep their digits far from the origin too.
        nodes = (self._mesh.cell_nodes(cells) - low) / (self._neurons.high[boxes, None] - low)
        table = self._quantities.table(cells)
        sizes = np.ones(table.shape[2])
        sizes[: self._width] = self._units.sizes
        controls, roundings = self._quantities.controls(shape, cells, table / sizes)
        whole = Pieces.whole(shape, np.arange(len(cells)), controls)
        if self._is_curved:
            lattice = raise_degree(shape, nodes, self._mesh.degree, self._degree)
            positions = to_controls(shape, self._degree, lattice)[0]
            whole = whole._replace(controls=np.concatenate([controls, positions], axis=2))
        else:
            whole = whole._replace(corners=np.concatenate([whole.corners, nodes], axis=2))
        return Pairs(boxes, cells, roundings, np.abs(controls).max(axis=1)), whole

    def _bring_near(self, pairs: Pairs, pieces: Pieces, level: int) -> tuple[Pieces, Array, Array]:
        """Far from its box, a polynomial is so large that its rounding would hide the error."""
        placed = self._placed(pairs, pieces)
        is_met = ~placed.are_apart()
        is_near = (placed.reaches() <= NEAR) | (level >= HALVINGS_PER_AXIS * self._shape.dim)
        if (is_met & is_near).any():
            near = self._less_polynomials(pairs, pieces.take(is_met & is_near), level)
            self._halve(near[1], partial(self._examine, near[0]))
        rows = np.flatnonzero(is_met & ~is_near)
        return pieces.take(rows), *placed.take(rows).next_cuts()

    def _less_polynomials(self, pairs: Pairs, pieces: Pieces, level: int) -> tuple[Pairs, Pieces]:
        shape = self._shape
        lattice = shape.lattice(self._degree)
        boxes = pairs.boxes[pieces.owners]
        roundings = pairs.roundings_of(pieces, self._degree, level)
        table, positions = np.split(pieces.controls, [roundings.shape[1]], axis=2)
        if self._is_curved:
            shares = combine_points(bernstein_basis(shape, self._degree, lattice), positions)
        else:
            corners = pieces.corners[:, :, shape.facet_count :]
            shares = combine_points(nodal_basis(shape, 1, lattice), corners)
        values, of_values = self._neurons.values(boxes, shares)
        fits, of_fits = to_controls(shape, self._degree, values)
        of_fits += lebesgue_bound(shape, self._degree) * of_values

        if self._quantities.are_quotients:
            columns = [table, fits, positions]
            roundings = np.hstack([roundings, of_fits])
        else:
            columns = [table - fits, positions]
            roundings = roundings + of_fits
        near = Pieces(np.arange(len(boxes)), np.concatenate(columns, axis=2), pieces.corners)
        sizes = np.abs(near.controls[:, :, : roundings.shape[1]]).max(axis=1)
        return Pairs(boxes, pairs.cells[pieces.owners], roundings, sizes), near

    def _examine(self, pairs: Pairs, pieces: Pieces, level: int) -> tuple[Pieces, Array, Array]:
        """Raise the boxes' errors by what is proved, and keep the points at which that fails."""
        shape = self._shape
        units = self._units
        placed = self._placed(pairs, pieces)
        is_met = ~placed.are_apart()
        all_boxes = pairs.boxes[pieces.owners]
        rounded = pairs.roundings_of(pieces, self._degree, level)
        controls = pieces.controls[:, :, : rounded.shape[1]]
        differences, slack = self._enclosure(controls, rounded)
        bounds = units.errors(differences).max(axis=1)
        bounds += units.errors(slack + self._running[all_boxes])
        is_proved = (bounds <= self._tolerance) & is_met
        np.maximum.at(self._errors, all_boxes[is_proved], bounds[is_proved])

        rows = np.flatnonzero(is_met & ~is_proved)
        placed = placed.take(rows)
        boxes = all_boxes[rows]
        at_corners = shape.positions(self._degree, self._degree * shape.at_vertices)
        misses = self._misses(controls[rows[:, None], at_corners])
        misses += units.errors(self._running[boxes])[:, None]
        shares = np.where((placed.heights() <= 0.5).all(axis=1).T, misses / self._tolerance, 0)
        if level >= HALVINGS_PER_AXIS * shape.dim:
            shares[:] = np.inf
        has_failed = ~(shares <= PROVABLE_SHARE).all(axis=1)
        self._errors[boxes[has_failed]] = np.inf

        noted, places = np.nonzero(shares > NOTEWORTHY_SHARE)
        worst = _worst_of_each(boxes[noted], shares[noted, places])
        noted = rows[noted[worst]]
        forms = pieces.corners[noted, places[worst], : shape.facet_count]
        self._found.append(Witnesses(all_boxes[noted], pairs.cells[pieces.owners[noted]], forms))

        # A box that has failed is searched a little further, so that its next fit knows more.
        may_go_on = (self._errors[boxes] < np.inf) | (level < SEARCHED_PER_AXIS * shape.dim)
        is_open = may_go_on & ~has_failed
        return pieces.take(rows[is_open]), *placed.take(is_open).next_cuts()

    def _enclosure(self, controls: Array, roundings: Array) -> tuple[Array, Array]:
        """As `Quantities.enclosure`, for the difference."""
        if not self._quantities.are_quotients:
            return controls, roundings
        width = self._width
        own, slack = self._quantities.enclosure(controls[:, :, :-width], roundings[:, :-width])
        return own - controls[:, :, -width:], slack + roundings[:, -width:]

    def _misses(self, columns: Array) -> Array:
        """The errors `(n, V)` at corners that have these `columns`."""
        if not self._quantities.are_quotients:
            return self._units.errors(columns)
        values = self._quantities.values(columns[:, :, : -self._width])
        return self._units.errors(values - columns[:, :, -self._width :])


def _worst_of_each(owners: Array, misses: Array) -> Array:
    """The places of each owner's NEW_SAMPLES largest `misses`."""
    order = np.lexsort([-misses, owners])
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return order[ranks < NEW_SAMPLES]
