"""The hidden layers: a second-layer neuron is its form on its region, and not positive elsewhere.

Each plane `t = w·x + b` has two neurons, which face opposite ways and are shifted by the dead zone.

Positive forms take `±t + tol`, so both are on within the zone. The inward one is then affine on the
whole closed cell, and a point in the zone loses nothing. The paper's localizer follows: with a
ceiling C above the forms, `C + Σ (a_i - C)·λ_i⁺ - C·(failed tests)`.

That formula leans on `Σ λ_i = 1`, whose rounding a form and its negative feel with opposite signs,
and the large coefficients of a high degree would amplify it. So signed forms take `±t - tol`, both
off within the zone, and the homogeneous `Σ a_i·λ_i⁺ - C·Σ λ_i⁻ - (failed tests' gates)`.

A box has such a sum for each of its factors, and so as many ceilings. An embedded cell has further
gates, which test that a point lies in its planes.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.layers.guards import with_guards
from dolfinx_mlp.layers.matrices import TwoChannel
from dolfinx_mlp.layers.neurons import Batch, basis_batches, output_values, output_weights
from dolfinx_mlp.layers.sparse import sparse_rows
from dolfinx_mlp.limits import check_memory, check_space
from dolfinx_mlp.ranks.conformity import geometry_of, meet_face_to_face
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import ON_PLANE, Piecewise, Tables
from dolfinx_mlp.tolerances import HEADROOM

# Whether OPEN, CLOSED and ON_PLANE fail, as constant + a·(inward gate) + b·(outward gate).
FAILS_WHEN_BOTH_ON = np.array([[0, 0, 1], [1, -1, 0], [2, -1, -1]])
FAILS_WHEN_BOTH_OFF = np.array([[1, -1, 0], [0, 0, 1], [0, 1, 1]])
# Gates that are whole multiples of 1 / GATE_STEPS add up without rounding.
GATE_STEPS = 32
CHUNK_NEURONS = 2**16
# What each gate of a neuron takes while the matrices are being made.
BYTES_PER_GATE = 56


class Hidden(NamedTuple):
    """The first fields of `TwoChannel`."""

    W1: Array
    b1: Array
    W20: csr_array
    W21: csr_array
    b2: Array


class Rows(NamedTuple):
    """Rows of the second layer, on each facet's inward and then each facet's outward neuron.

    Attributes:
        step: `(r, n, 2F)`, weights of the ρ0 channel.
        ramp: `(r, n, 2F)`, weights of the ρ1 channel.
        bias: `(r, n)`.
    """

    step: Array
    ramp: Array
    bias: Array


def expand(piecewise: Piecewise) -> TwoChannel:
    """The network as weight matrices."""
    check_size(piecewise, piecewise.tables.widths[1], "layers()")
    own = regions_of_layers(piecewise.tables)
    signed = piecewise.description.basis == "signed"
    hidden = localize(own, basis_batches(own), own.widths[1], signed=signed)
    values = output_values(piecewise, own)
    return finish(piecewise, values, hidden, output_weights(own, values), signed=signed)


def regions_of_layers(tables: Tables) -> Tables:
    """With guards, the boundary needs no regions of its own."""
    return tables.with_closed_boundary() if tables.description.rule.has_guards else tables


def finish(
    piecewise: Piecewise, values: Array, hidden: Hidden, W3: Array, *, signed: bool
) -> TwoChannel:
    """The layers of the `regions_of_layers`, which have the `values`, with any guards."""
    tables = piecewise.tables
    description = tables.description
    layers = TwoChannel(*hidden, W3, description.total_degree)
    if description.rule.has_guards:
        fails = FAILS_WHEN_BOTH_OFF if signed else FAILS_WHEN_BOTH_ON
        layers = with_guards(layers, tables, regions_of_layers(tables), values, fails)
    return layers


def check_size(piecewise: Piecewise, width: int, what: str, copies: int = 1) -> None:
    """Refuse a second layer of `width` neurons whose matrices would not fit in memory."""
    tables = piecewise.tables
    description = tables.description
    description.require_layers(what)
    check_space(description.shape.dim, description.total_degree)
    if description.codim and not description.rule.divides:
        _check_uncrossed(tables)
    gate_count = tables.sides.shape[1] + (4 if description.rule.has_guards else 0)
    hidden_bytes = BYTES_PER_GATE * gate_count
    number_bytes = 16 if piecewise.is_complex else 8
    per_neuron = hidden_bytes + 3 * number_bytes * (piecewise.value_size + 1)
    way_out = "Use net(x) or a routed export, which need no matrices"
    check_memory(copies * width * per_neuron, f"{what} with {width} neurons", way_out)


def _check_uncrossed(tables: Tables) -> None:
    """Converting looks only at a surface's rim, since this takes longer than all the rest."""
    if len(tables.cells) and not meet_face_to_face(geometry_of(tables, tables.mesh.facets())):
        raise InputError(
            "The surface crosses itself, and there its layers would add two cells' values. Convert "
            'with construction="averaged".'
        )


def first_layer(tables: Tables, shifts: Array) -> tuple[Array, Array]:
    """W1 and b1: neuron `2h` is `t + shifts[h]` and neuron `2h + 1` is `-t + shifts[h]`."""
    both = np.stack([tables.planes[:, :-1], -tables.planes[:, :-1]], axis=1)
    both = both.reshape(-1, tables.description.dim + 1) + 0.0
    return both[:, :-1].copy(), both[:, -1] + np.repeat(shifts, 2)


def barycentric_maps(tables: Tables, cells: Array, W1: Array, b1: Array, offsets: Array) -> Array:
    """Matrices `(r, F, F)` from the cells' inward neurons, minus `offsets`, to their λ.

    They are nearly diagonal. The rest undoes the planes' misfit and shift, so those cost nothing.
    """
    shape = tables.description.shape
    spanning = [0, *shape.frame]
    inward = tables.sides[cells, : shape.facet_count]
    corners = tables.points[tables.cells[cells][:, spanning]]
    w = W1[inward]
    origins = corners[:, :1]
    # This sum cancels as far as the cell is small beside its coordinates.
    at_origin = (w.astype(np.longdouble) * origins).sum(axis=2) + b1[inward] - offsets[inward]
    at_corners = (
        np.einsum("rik,rjk->rij", w, corners - origins) + at_origin.astype(float)[..., None]
    )
    if shape.is_simplex:
        return np.linalg.inv(at_corners)

    # A box has more facets than its affine functions have coefficients. Each neuron is scaled to
    # its form, and the least correction that makes the match exact is added.
    wanted = shape.at_vertices[spanning].T
    scales = 1 / at_corners[:, np.arange(len(wanted)), wanted.argmax(axis=1)]
    found = scales[..., None] * at_corners
    transposed = found.swapaxes(1, 2)
    correction = (wanted - found) @ np.linalg.solve(transposed @ found, transposed)
    return (np.eye(len(wanted)) + correction) * scales[:, None]


def chunks(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The batches in pieces whose temporaries are small."""
    for regions, neurons, forms in batches:
        step = CHUNK_NEURONS // neurons.shape[1] + 1
        for start in range(0, len(regions), step):
            piece = slice(start, start + step)
            yield Batch(regions[piece], neurons[piece], forms[piece] if len(forms) > 1 else forms)


def localize(tables: Tables, batches: Iterable[Batch], width: int, *, signed: bool) -> Hidden:
    """W1, b1, W20, W21 and b2 for the `width` neurons in `batches`."""
    shifts = -tables.planes[:, -1] if signed else tables.planes[:, -1]
    W1, b1 = first_layer(tables, shifts)
    offsets = np.repeat(shifts, 2) if signed else np.zeros(len(b1))
    slots = 2 * tables.sides.shape[1]
    region_cells = tables.region_cells
    shape = tables.description.shape
    step = np.empty((width, slots))
    ramp = np.empty((width, slots))
    b2 = np.empty(width)
    columns = np.empty((width, slots), np.int32)
    for regions, neurons, forms in chunks(batches):
        cells = region_cells[regions]
        tests = tables.gate_tests(regions)
        inward = tables.sides[cells]
        maps = barycentric_maps(tables, cells, W1, b1, offsets)
        ceiling = HEADROOM * np.abs(forms).max(axis=(1, 2), keepdims=True)
        if signed:
            rows = _homogeneous_rows(shape, forms, ceiling, maps, tests, -offsets[inward])
        else:
            rows = _papers_rows(shape, forms, ceiling, maps, tests)
        step[neurons], ramp[neurons], b2[neurons] = rows
        columns[neurons] = np.hstack([inward, inward ^ 1])[:, None]
    W20 = sparse_rows(step, columns, len(b1))
    W21 = sparse_rows(ramp, columns, len(b1))
    return Hidden(W1, b1, W20, W21, b2)


def _penalties(fails: Array, gates: Array) -> tuple[Array, Array]:
    """The steps' weights and the bias that subtract `gates` `(r, n, F)` for failed tests."""
    constant, inward, outward = np.moveaxis(-gates[..., None] * fails[:, None], -1, 0)
    return np.concatenate([inward, outward], axis=2), constant.sum(axis=2)


def _on_all_neurons(inward: Array, outward: Array | float, gate_count: int) -> Array:
    """Weights `(r, n, F)` on the facets' neurons, and zeros for a cell's other planes."""
    weights = np.zeros((*inward.shape[:2], 2 * gate_count))
    size = inward.shape[2]
    weights[..., :size] = inward
    weights[..., gate_count : gate_count + size] = outward
    return weights


def _papers_rows(shape: Shape, forms: Array, ceiling: Array, maps: Array, tests: Array) -> Rows:
    top = len(shape.factors) * ceiling
    step, bias = _penalties(FAILS_WHEN_BOTH_ON[tests], top)
    inward = np.einsum("...ni,...ij->...nj", forms - ceiling, maps)
    return Rows(step, _on_all_neurons(inward, 0, tests.shape[1]), bias + top[:, 0])


def _homogeneous_rows(
    shape: Shape, forms: Array, ceiling: Array, maps: Array, tests: Array, zones: Array
) -> Rows:
    # A gate's size sets the rounding, and it need only outweigh the form on its own plane.
    count = tests.shape[1]
    size = shape.facet_count
    on_planes = np.ones((count, len(shape.at_vertices)))
    on_planes[:size] -= shape.at_vertices.T
    highest = ((forms @ shape.at_vertices.T)[..., None, :] * on_planes).max(axis=-1, initial=0)
    # A test that the point is on a plane also fails inside the cell.
    highest = np.where(tests[:, None] == ON_PLANE, highest.max(axis=2, keepdims=True), highest)
    gates = np.ceil(GATE_STEPS * HEADROOM * highest + 0.5) / GATE_STEPS
    step, bias = _penalties(FAILS_WHEN_BOTH_OFF[tests], gates)
    inward = np.einsum("...ni,...ij->...nj", forms, maps)
    outward = -ceiling * maps.diagonal(axis1=1, axis2=2)[:, None]
    # The distance from the plane is ρ1(t - tol) + tol·ρ0(t - tol).
    restored = _on_all_neurons(inward * zones[:, None, :size], 0, count)
    return Rows(step + restored, _on_all_neurons(inward, outward, count), bias)
