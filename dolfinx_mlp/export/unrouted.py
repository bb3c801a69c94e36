"""The two hidden layers in full, as gathered products.

The neurons and output weights are those of `layers()`. There, a failed test pushes a neuron's input
below zero; here it switches the neuron off. The function is the same, but no derivative is taken at
a kink, where the forms of the lattice basis lie on the whole skeleton. For that reason too, a
guard here switches whole cells on and off, where the layers add their restrictions to its face.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array, Json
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
from dolfinx_mlp.released.export_pickles import unrouted_attributes
from dolfinx_mlp.tables import ON_PLANE, Piecewise, Tables
from dolfinx_mlp.tables.fields import part_maxima

HIDDEN_WEIGHTS = ("W1", "b1", "W21", "b2")
# The sparse matrix that sums each cell's face regions, by the names that checkpoints have for it.
FACE_SUMS = "lends"
FACE_SUM_COLUMNS = "lends_columns"


@dataclass(frozen=True)
class Unrouted:
    """The unrouted form's steps.

    Attributes:
        faces_per_cell: The most face regions that one cell has.
        amplification: How much larger the terms of an output are than the outputs.
        gate_count, tdim: Those of a cell.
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
    gate_count: int = field(repr=False)
    tdim: int = field(repr=False)
    corrections: int = field(default=0, repr=False)
    guard_count: int = field(default=0, repr=False)

    def __setstate__(self, state: Json) -> None:
        vars(self).update(unrouted_attributes(state))

    @property
    def cell_signature(self) -> tuple[int, ...]:
        """What checkpoints hold of the cells, besides the repr. Solid simplices have nothing."""
        is_solid_simplex = self.tdim == self.dim and self.gate_count == self.dim + 1
        return () if is_solid_simplex else (self.gate_count, self.tdim)

    def contains(self, ops: Ops, arrays: Tensors, points: Coordinates, reach: Tensor) -> Tensor:
        """Which `(n,)` of the centred `points` are in the mesh."""
        y = as_rows(ops, points)
        gate_count = self.gate_count
        gates = ops.matvec(arrays["W1"], y, large=True) + arrays["b1"] > -reach * arrays["zones"]
        # A closed cell has all its inward gates on, and both gates of each plane that it lies in.
        own_planes = range(2 * gate_count - (self.dim - self.tdim), 2 * gate_count)
        holds = ops.take(gates, arrays["W20_columns"][0], -1)
        for slot in [*range(1, gate_count), *own_planes]:
            holds = holds & ops.take(gates, arrays["W20_columns"][slot], -1)
        return ops.any(holds)[:, 0]

    def __call__(
        self, ops: Ops, arrays: Tensors, points: Coordinates, reach: Tensor
    ) -> tuple[Tensor, None]:
        """The outputs `(n, outputs)` at the centred `points`."""
        y = as_rows(ops, points)
        t = ops.matvec(arrays["W1"], y, large=True) + arrays["b1"]
        gates = t > -reach * arrays["zones"]
        steps = ops.real(gates)
        # Inside a guard a cell may count although its gates are off, and needs its forms there.
        ramps = t if self.corrections else ops.where(gates, t, 0)
        failed = _gathered(ops, arrays["W20"], arrays["W20_columns"], steps, 2 * self.gate_count)
        active = ops.real(failed + arrays["b20"] < 0.5)
        z = _gathered(ops, arrays["W21"], arrays["W21_columns"], ramps, self.tdim) + arrays["b2"]

        regions = arrays["neuron_regions"]
        if self.corrections:
            shares = ops.take(self._guarded(ops, arrays, y, reach, active), regions, -1)
            hidden = shares * self._activate(ops, arrays, z, abs(shares) > 0)
        elif ops.differentiable and self.faces_per_cell:
            hidden = self._with_cells_derivatives(ops, arrays, z, active)
        else:
            hidden = self._activate(ops, arrays, z, ops.take(active, regions, -1) > 0)
        outputs = ops.matvec(arrays["weight"], hidden, large=True)
        if self.averaged:
            # The divisor's neurons sum to this count, with rounding and with needless derivatives.
            count = ops.sum(active)[:, None]
            outputs = outputs / ops.where(count > 0, count, 1)
        return outputs, None

    def _with_cells_derivatives(
        self, ops: Ops, arrays: Tensors, z: Tensor, active: Tensor
    ) -> Tensor:
        """The second layer's outputs, where faces have regions of their own.

        A face's neurons know nothing of the directions that leave it. So the derivatives there come
        from its cell's neurons, whose values are taken out again.
        """
        regions = arrays["neuron_regions"]
        active_faces = _gathered(
            ops, arrays[FACE_SUMS], arrays[FACE_SUM_COLUMNS], active, self.faces_per_cell
        )
        of_cells = self._activate(ops, arrays, z, ops.take(active_faces, regions, -1) > 0)
        z = ops.where(regions < self.cell_count, z, ops.constant(z))
        own = self._activate(ops, arrays, z, ops.take(active, regions, -1) > 0)
        return own + (of_cells - ops.constant(of_cells))

    def _guarded(
        self, ops: Ops, arrays: Tensors, y: Tensor, reach: Tensor, active: Tensor
    ) -> Tensor:
        """How often `(n, cells)` each cell counts, which over all cells adds up to one."""
        t = ops.matvec(arrays["guard_gates"], ops.constant(y), large=True) + arrays["guard_offsets"]
        passed = ops.real(t > -reach * arrays["guard_margins"])
        inside = ops.min(ops.reshape(passed, (-1, self.guard_count, 2 * self.dim)))
        shares = active
        for kind in range(self.corrections):
            in_one = ops.take(inside, arrays["guard_pairs"][kind, 0], -1)
            in_other = ops.take(inside, arrays["guard_pairs"][kind, 1], -1)
            change = arrays["guard_owns"][kind] - active
            shares = shares + in_one * in_other * arrays["guard_signs"][kind] * change
        return shares

    def _activate(self, ops: Ops, arrays: Tensors, z: Tensor, fires: Tensor) -> Tensor:
        if self.signed:
            # Of a form and its negative, exactly one fires, at zero too.
            fires = fires & ((z > 0) | ((z >= 0) & (arrays["leads"] > 0)))
        base = ops.where(fires, z, 0)
        power = ops.real(fires)
        for j in range(self.degree):
            power = power * base if j else base
        return power


def _gathered(ops: Ops, weights: Tensor, columns: Tensor, inputs: Tensor, slots: int) -> Tensor:
    """`inputs` `(n, c)` times the sparse matrix with `weights` at `columns`, both `(slots, r)`."""
    total = weights[0] * ops.take(inputs, columns[0], -1)
    for slot in range(1, slots):
        total = total + weights[slot] * ops.take(inputs, columns[slot], -1)
    return total


class SecondLayer(NamedTuple):
    """Each neuron's form, in terms of the first-layer neurons of its cell's reference coordinates.

    With the complements left out, the first layer's rounding only moves the point.

    Attributes:
        weights: `(n2, tdim)`.
        biases: `(n2,)`.
        leads: `(n2,)`, one if the form comes before its negative.
        largest: `(n2,)`, its largest size in the cell.
    """

    weights: Array
    biases: Array
    leads: Array
    largest: Array


def build_unrouted(piecewise: Piecewise, precision: Precision) -> tuple[Unrouted, dict[str, Array]]:
    """The form, and its arrays. "weight" is `(outputs, n2)`."""
    tables = regions_of_layers(piecewise.tables)
    description = tables.description
    shape = description.shape
    n1, n2 = tables.widths
    check_size(piecewise, n2, "An export with routed=False")

    W1, b1 = first_layer(tables, np.zeros(len(tables.planes)))
    b1 = (b1 + (W1.astype(np.longdouble) * precision.centre).sum(axis=1)).astype(float)
    centred = replace(tables.mesh, points=tables.points - precision.centre)
    second = _second_layer(replace(tables, mesh=centred), W1, b1)
    values = piecewise.region_values(tables)
    weight = output_weights(tables, values)
    amplification = _amplification(piecewise, tables, values, weight, second.largest)
    if np.iscomplexobj(weight):
        weight = np.stack([weight.real, weight.imag], axis=1).reshape(-1, n2)

    inward = tables.sides[tables.region_cells]
    fails = FAILS_WHEN_BOTH_ON[tables.gate_tests()]
    regions = np.repeat(np.arange(len(tables.tests)), tables.region_widths)
    arrays = {
        "W1": W1,
        "b1": b1,
        "zones": np.repeat(precision.widening * tables.planes[:, -1], 2),
        "W20": np.hstack([fails[..., 1], fails[..., 2]]).T.astype(float),
        "W20_columns": np.hstack([inward, inward ^ 1]).T,
        "b20": fails[..., 0].sum(axis=1).astype(float),
        "W21": second.weights.T,
        "W21_columns": inward[regions, len(shape.factors) : shape.facet_count].T,
        "b2": second.biases,
        "neuron_regions": regions,
        "weight": weight,
    }
    if description.basis == "signed":
        arrays["leads"] = second.leads
    if len(tables.face_cells):
        arrays[FACE_SUMS], arrays[FACE_SUM_COLUMNS] = _faces_of_cells(tables)
    arrays |= _guard_arrays(piecewise.tables, precision)

    form = Unrouted(
        dim=description.dim,
        degree=description.total_degree,
        averaged=description.rule.divides,
        signed=description.basis == "signed",
        cell_count=len(tables.cells),
        faces_per_cell=len(arrays.get(FACE_SUMS, ())),
        numbers_per_point=max(n1 * description.dim, weight.size),
        amplification=amplification,
        gate_count=description.gate_count,
        tdim=shape.dim,
        corrections=len(arrays.get("guard_signs", ())),
        guard_count=len(arrays.get("guard_offsets", ())) // (2 * description.dim),
    )
    return form, arrays


def _amplification(
    piecewise: Piecewise, tables: Tables, values: Array, weight: Array, largest_forms: Array
) -> float:
    """How many times larger a region's terms may be than the values of their part."""
    widths = tables.region_widths
    terms = np.abs(weight) * largest_forms**tables.description.total_degree
    sums = np.add.reduceat(terms, widths.cumsum() - widths, axis=1)
    sizes = part_maxima(piecewise.parts, values)
    return float((part_maxima(piecewise.parts, sums.T) / np.where(sizes, sizes, 1)).max())


def _guard_arrays(tables: Tables, precision: Precision) -> dict[str, Array]:
    if tables.radii is None or not tables.radii.any():
        return {}
    gates, numbers = find_guards(tables)
    ridges, parts, signs = map(np.array, zip(*corrections(tables), strict=True))
    rows = gates.reshape(-1, gates.shape[2])
    normals = rows[:, :-2]
    offsets = rows[:, -2] + normals.astype(np.longdouble) @ precision.centre
    return {
        "guard_gates": normals,
        "guard_offsets": offsets.astype(float),
        "guard_margins": precision.widening * rows[:, -1],
        "guard_pairs": numbers.clip(min=0).T[np.column_stack([ridges, parts])],
        "guard_signs": signs[:, None] * (numbers.T[ridges] >= 0),
        "guard_owns": tables.optional()["owns"].T[ridges].astype(float),
    }


def _second_layer(tables: Tables, W1: Array, b1: Array) -> SecondLayer:
    width = tables.widths[1]
    shape = tables.description.shape
    region_cells = tables.region_cells
    spanning = [0, *shape.frame]
    same_factor = shape.factor_of[:, None] == shape.factor_of
    layer = SecondLayer(
        np.empty((width, shape.dim)), np.empty(width), np.empty(width), np.empty(width)
    )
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
        at_vertices = np.where(on_face, forms, mean) @ shape.at_vertices.T
        rises = at_vertices[..., shape.frame] - at_vertices[..., :1]
        slopes = np.einsum("...ni,...ij->...nj", rises, np.linalg.inv(along_edges))

        layer.weights[neurons] = slopes
        layer.biases[neurons] = at_vertices[..., 0] - (slopes * at_origin.astype(float)).sum(axis=2)
        layer.leads[neurons] = 2 * np.arange(neurons.shape[1]) < neurons.shape[1]
        layer.largest[neurons] = np.abs(at_vertices).max(axis=2)
    return layer


def _faces_of_cells(tables: Tables) -> tuple[Array, Array]:
    """The weights and columns `(slots, regions)` that sum each cell's face regions."""
    cells = tables.face_cells
    faces = np.arange(len(tables.face_cells))
    slots = faces - np.searchsorted(cells, cells)
    columns = np.zeros((slots.max() + 1, len(tables.tests)), np.int32)
    columns[slots, cells] = len(tables.cells) + faces
    return (columns > 0).astype(float), columns
