"""The two hidden layers in full, as gathered products.

The neurons and output weights are those of `layers()`. There, a failed test pushes a neuron's input
below zero; here it switches the neuron off. The function is the same, but no derivative is taken at
a kink, where the forms of the lattice basis lie on the whole skeleton. For that reason too, a
guard here switches whole cells on and off, where the layers add their restrictions to its face.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.ops import Coordinates, Ops, Tensor, Tensors, as_rows
from dolfinx_mlp.export.precision import Precision
from dolfinx_mlp.layers.guards import corrections, find_guards
from dolfinx_mlp.layers.localizer import (
    FAILS_WHEN_BOTH_ON,
    check_size,
    chunks,
    first_layer,
    regions_of_layers,
)
from dolfinx_mlp.layers.neurons import basis_batches, output_weights
from dolfinx_mlp.tables import ON_PLANE, Piecewise, Tables
from dolfinx_mlp.tables.fields import part_maxima

HIDDEN_WEIGHTS = ("W1", "b1", "W21", "b2")
# The sparse matrix that sums each cell's face regions, by the names that checkpoints have for it.
FACE_SUMS, FACE_SUM_COLUMNS = "lends", "lends_columns"


@dataclass(frozen=True)
class Unrouted:
    """The unrouted form's steps.

    Attributes:
        faces_per_cell: The most face regions that one cell has.
        amplification: How much larger the terms of an output are than the outputs.
        cell: The numbers of gates and of reference coordinates; empty for a solid simplex.
        corrections: The kinds of guard term that a cell has.
    """

    dim: int
    degree: int
    averaged: bool
    signed: bool
    cell_count: int
    faces_per_cell: int
    numbers_per_point: int
    amplification: float = field(repr=False)
    cell: tuple[int, ...] = field(default=(), repr=False)
    corrections: int = field(default=0, repr=False)
    guard_count: int = field(default=0, repr=False)

    @property
    def cell_signature(self) -> tuple[int, ...]:
        """What checkpoints hold of the cells, besides the repr."""
        return self.cell

    def contains(self, ops: Ops, arrays: Tensors, points: Coordinates, reach: Tensor) -> Tensor:
        """Which `(n,)` of the centred `points` are in the mesh."""
        y = as_rows(ops, points)
        gate_count, tdim = self.cell or (self.dim + 1, self.dim)
        gates = ops.matvec(arrays["W1"], y, large=True) + arrays["b1"] > -reach * arrays["zones"]
        # A closed cell has all its inward gates on, and both gates of each plane that it lies in.
        own_planes = range(2 * gate_count - (self.dim - tdim), 2 * gate_count)
        holds = ops.take(gates, arrays["W20_columns"][0], -1)
        for slot in [*range(1, gate_count), *own_planes]:
            holds = holds & ops.take(gates, arrays["W20_columns"][slot], -1)
        return ops.any(holds)[:, 0]

    def __call__(
        self, ops: Ops, arrays: Tensors, points: Coordinates, reach: Tensor
    ) -> tuple[Tensor, None]:
        """The outputs `(n, outputs)` at the centred `points`."""
        y = as_rows(ops, points)
        gate_count, tdim = self.cell or (self.dim + 1, self.dim)
        t = ops.matvec(arrays["W1"], y, large=True) + arrays["b1"]
        gates = t > -reach * arrays["zones"]
        steps, ramps = ops.real(gates), ops.where(gates, t, 0)
        failed = (
            _gathered(ops, arrays["W20"], arrays["W20_columns"], steps, 2 * gate_count)
            + arrays["b20"]
        )
        active = ops.real(failed < 0.5)
        z = (
            _gathered(
                ops, arrays["W21"], arrays["W21_columns"], t if self.corrections else ramps, tdim
            )
            + arrays["b2"]
        )
        if self.corrections:
            shares = ops.take(
                self._guarded(ops, arrays, y, reach, active), arrays["neuron_regions"], -1
            )
            return ops.matvec(
                arrays["weight"],
                shares * self._activate(ops, arrays, z, abs(shares) > 0),
                large=True,
            ), None

        fires = ops.take(active, arrays["neuron_regions"], -1) > 0
        if ops.differentiable and self.faces_per_cell:
            # A face's neurons know nothing of the directions that leave it. Its cell's do, and
            # lend their derivatives without their values.
            on_face_of = _gathered(
                ops, arrays[FACE_SUMS], arrays[FACE_SUM_COLUMNS], active, self.faces_per_cell
            )
            on_face_of = ops.take(on_face_of, arrays["neuron_regions"], -1) > 0
            moving = self._activate(ops, arrays, z, on_face_of)
            z = ops.where(arrays["neuron_regions"] < self.cell_count, z, ops.constant(z))
            hidden = self._activate(ops, arrays, z, fires) + (moving - ops.constant(moving))
        else:
            hidden = self._activate(ops, arrays, z, fires)
        outputs = ops.matvec(arrays["weight"], hidden, large=True)
        if self.averaged:
            # The divisor's neurons sum to this count, with rounding and with needless derivatives.
            count = ops.sum(active)[:, None]
            outputs = outputs / ops.where(count > 0, count, 1)
        return outputs, None

    def _guarded(
        self, ops: Ops, arrays: Tensors, y: Tensor, reach: Tensor, active: Tensor
    ) -> Tensor:
        """How often `(n, cells)` each cell counts, which over all cells adds up to one."""
        t = ops.matvec(arrays["guard_gates"], ops.constant(y), large=True) + arrays["guard_offsets"]
        passed = ops.real(t > -reach * arrays["guard_margins"])
        inside = ops.min(ops.reshape(passed, (-1, self.guard_count, 2 * self.dim)))
        shares = active
        for kind in range(self.corrections):
            both = [ops.take(inside, arrays["guard_pairs"][kind, i], -1) for i in range(2)]
            shares = shares + both[0] * both[1] * arrays["guard_signs"][kind] * (
                arrays["guard_owns"][kind] - active
            )
        return shares

    def _activate(self, ops: Ops, arrays: Tensors, z: Tensor, fires: Tensor) -> Tensor:
        if self.signed:  # of a form and its negative, exactly one fires, at zero too
            fires = fires & ((z > 0) | ((z >= 0) & (arrays["leads"] > 0)))
        base, power = ops.where(fires, z, 0), ops.real(fires)
        for j in range(self.degree):
            power = power * base if j else base
        return power


def _gathered(ops: Ops, weights: Tensor, columns: Tensor, inputs: Tensor, slots: int) -> Tensor:
    """`inputs` `(n, c)` times the sparse matrix with `weights` at `columns`, both `(slots, r)`."""
    total = weights[0] * ops.take(inputs, columns[0], -1)
    for slot in range(1, slots):
        total = total + weights[slot] * ops.take(inputs, columns[slot], -1)
    return total


def build_unrouted(piecewise: Piecewise, precision: Precision) -> tuple[Unrouted, dict[str, Array]]:
    """The form, and its arrays. "weight" is `(outputs, n2)`."""
    guards = _guard_arrays(piecewise.tables, precision)
    tables = regions_of_layers(piecewise.tables)
    description, (n1, n2), widths = tables.description, tables.widths, tables.region_widths
    shape = description.shape
    check_size(piecewise, n2, "An export with routed=False")
    W1, b1 = first_layer(tables, np.zeros(len(tables.planes)))
    b1 = (b1 + (W1.astype(np.longdouble) * precision.centre).sum(axis=1)).astype(float)
    centred = replace(tables, points=tables.points - precision.centre)
    W21, b2, leads, largest = _second_layer(centred, W1, b1)
    inward, fails = tables.sides[tables.region_cells], FAILS_WHEN_BOTH_ON[tables.gate_tests()]
    regions = np.repeat(np.arange(len(widths)), widths)

    values = piecewise.region_values(tables)
    weight = output_weights(tables, values)
    terms = np.add.reduceat(
        np.abs(weight) * largest**description.total_degree, widths.cumsum() - widths, 1
    )
    sizes = part_maxima(piecewise.parts, values)
    amplification = float((part_maxima(piecewise.parts, terms.T) / np.where(sizes, sizes, 1)).max())
    if np.iscomplexobj(weight):
        weight = np.stack([weight.real, weight.imag], axis=1).reshape(-1, n2)
    arrays = {
        "W1": W1,
        "b1": b1,
        "zones": np.repeat(precision.widening * tables.planes[:, -1], 2),
        "W20": np.hstack([fails[..., 1], fails[..., 2]]).T.astype(float),
        "W20_columns": np.hstack([inward, inward ^ 1]).T,
        "b20": fails[..., 0].sum(axis=1).astype(float),
        "W21": W21.T,
        "W21_columns": inward[regions, len(shape.factors) : shape.facet_count].T,
        "b2": b2,
        "neuron_regions": regions,
        "weight": weight,
    }
    if description.basis == "signed":
        arrays["leads"] = leads
    if len(tables.face_cells):
        arrays[FACE_SUMS], arrays[FACE_SUM_COLUMNS] = _faces_of_cells(tables)
    form = Unrouted(
        description.dim,
        description.total_degree,
        description.rule.divides,
        description.basis == "signed",
        len(tables.cells),
        len(arrays.get(FACE_SUMS, ())),
        max(n1 * description.dim, weight.size),
        amplification,
        (description.gate_count, shape.dim) if description.codim or not shape.is_simplex else (),
    )
    if guards:
        counts = len(guards["guard_signs"]), len(guards["guard_offsets"]) // (2 * description.dim)
        form = replace(form, corrections=counts[0], guard_count=counts[1])
    return form, arrays | guards


def _guard_arrays(tables: Tables, precision: Precision) -> dict[str, Array]:
    if tables.radii is None or not tables.radii.any():
        return {}
    (gates, numbers), owns = find_guards(tables), tables.optional()["owns"]
    rows, (ridges, parts, signs) = (
        gates.reshape(-1, gates.shape[2]),
        map(np.array, zip(*corrections(tables), strict=True)),
    )
    return {
        "guard_gates": rows[:, :-2],
        "guard_offsets": (
            rows[:, -2] + rows[:, :-2].astype(np.longdouble) @ precision.centre
        ).astype(float),
        "guard_margins": precision.widening * rows[:, -1],
        "guard_pairs": numbers.clip(min=0).T[np.column_stack([ridges, parts])],
        "guard_signs": signs[:, None] * (numbers.T[ridges] >= 0),
        "guard_owns": owns.T[ridges].astype(float),
    }


def _second_layer(tables: Tables, W1: Array, b1: Array) -> tuple[Array, Array, Array, Array]:
    """Each form, as weights `(n2, tdim)` of its reference coordinates' neurons and a bias `(n2,)`.

    Then whether it comes before its negative `(n2,)`, and its largest size `(n2,)`. With the
    complements left out, the first layer's rounding only moves the point.
    """
    width, region_cells, shape = tables.widths[1], tables.region_cells, tables.description.shape
    spanning, same_factor = [0, *shape.frame], shape.factor_of[:, None] == shape.factor_of
    W21, (b2, leads, largest) = np.empty((width, shape.dim)), np.empty((3, width))
    for regions, neurons, forms in chunks(basis_batches(tables)):
        cells = region_cells[regions]
        inward = tables.sides[cells, len(shape.factors) : shape.facet_count]
        corners = tables.points[tables.cells[cells][:, spanning]]
        w = W1[inward]
        at_origin = ((w.astype(np.longdouble) * corners[:, :1]).sum(axis=2) + b1[inward])[:, None]
        along_edges = np.einsum("rik,rjk->rij", w, corners[:, 1:] - corners[:, :1])
        # Off its face a form takes its mean on the face, so that straying only moves the point.
        on_face = (tables.tests[regions] != ON_PLANE)[:, None]
        mean = (forms * on_face) @ same_factor / ((1.0 * on_face) @ same_factor)
        forms = np.where(on_face, forms, mean) @ shape.at_vertices.T
        rises = forms[..., shape.frame] - forms[..., :1]
        W21[neurons] = slopes = np.einsum("...ni,...ij->...nj", rises, np.linalg.inv(along_edges))
        b2[neurons] = forms[..., 0] - (slopes * at_origin.astype(float)).sum(axis=2)
        leads[neurons] = 2 * np.arange(neurons.shape[1]) < neurons.shape[1]
        largest[neurons] = np.abs(forms).max(axis=2)
    return W21, b2, leads, largest


def _faces_of_cells(tables: Tables) -> tuple[Array, Array]:
    """The weights and columns `(slots, regions)` that sum each cell's face regions."""
    cells, faces = tables.face_cells, np.arange(len(tables.face_cells))
    slots = faces - np.searchsorted(cells, cells)
    columns = np.zeros((slots.max() + 1, len(tables.tests)), np.int32)
    columns[slots, cells] = len(tables.cells) + faces
    return (columns > 0).astype(float), columns
