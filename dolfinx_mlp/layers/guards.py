"""The neurons that make the layers watertight.

With `[c]` for cell c's gates and `[N]` for a guard's, the guard of a face σ with the owner o adds

    [N]·(p_o|σ - Σ_{c ∋ σ} [c]·p_c|σ).

Where a vertex's box and an edge's tube overlap, the edge's term at that vertex is taken out again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.layers.matrices import TwoChannel
from dolfinx_mlp.layers.sparse import sparse_rows
from dolfinx_mlp.mesh.faces import face_lattices
from dolfinx_mlp.mesh.frames import complete_frames
from dolfinx_mlp.polynomial.bases import coefficients, region_forms
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tolerances import HEADROOM


class Guards(NamedTuple):
    """Each guard has 2d gates `w·x + b + margin > 0`. An edge's first two are its coordinates.

    Attributes:
        gates: `(guards, 2d, d + 2)`, rows of `w`, `b` and `margin`.
        numbers: `(cells, ridges)`, each cell's guards; -1 for none.
    """

    gates: Array
    numbers: Array


def find_guards(tables: Tables) -> Guards:
    """A box along the axes for each vertex, and a tube for each edge."""
    radii = tables.optional()["radii"]
    dim = tables.description.dim
    all_numbers = np.full(radii.shape, -1)
    gates = [np.empty((0, 2 * dim, dim + 2))]
    for columns, numbers, vertices in tables.guards():
        is_guarded = numbers >= 0
        all_numbers[:, columns] = np.where(is_guarded, numbers + sum(map(len, gates)), -1)
        own_radii = np.empty(len(vertices))
        own_radii[numbers[is_guarded]] = radii[:, columns][is_guarded]
        gates.append(_gates(tables.points, vertices, own_radii))
    return Guards(np.concatenate(gates), all_numbers)


def _gates(points: Array, vertices: Array, radii: Array) -> Array:
    """The gates of the guards around the faces with `vertices` `(n, 1 or 2)`."""
    dim = points.shape[1]
    bases = points[vertices[:, [0] * 2 * dim]]
    frames = complete_frames(points, vertices, range(dim))[0]
    normals = np.stack([-frames, frames], axis=2).reshape(len(vertices), 2 * dim, dim) + 0.0
    # A power of two changes no rounding, and keeps the gates' inputs of order one.
    magnitudes = np.abs(bases[:, 0]).max(axis=1) + 2.0**40 * radii
    scales = np.ldexp(1.0, -np.frexp(magnitudes)[1])
    normals = normals * scales[:, None, None]
    margins = (radii * scales)[:, None].repeat(2 * dim, axis=1)
    if vertices.shape[1] == 2:
        edges = np.diff(points[vertices], axis=1)
        normals[:, :2] = edges / (edges**2).sum(axis=2, keepdims=True) * [[-1], [1]]
        bases[:, 0] = points[vertices[:, 1]]
        margins[:, :2] = 0
    offsets = -sum(normals[..., j] * bases[..., j] for j in range(dim))
    return np.dstack([normals, offsets, margins])


def corrections(tables: Tables) -> Iterator[tuple[int, int, float]]:
    """Each kind of term: the ridge whose owner it has, the ridge whose value it takes, its sign."""
    shape = tables.description.shape
    on_ridge = shape.vertices_on(shape.ridges)
    for ridge, part in np.argwhere((on_ridge <= on_ridge[:, None]).all(axis=2)).tolist():
        yield ridge, part, 1.0 if ridge == part else -1.0


class Tests(NamedTuple):
    """For each of some terms, `constant + weights @ steps[columns]` of its tests fail."""

    columns: Array
    weights: Array
    constant: Array


def with_guards(
    layers: TwoChannel, tables: Tables, closed: Tables, cell_values: Array, fails: Array
) -> TwoChannel:
    """`layers`, which are those of the `closed` cells with the gates `fails`, and the guards."""
    gates, numbers = find_guards(tables)
    owns = tables.optional()["owns"]
    guard_count, gates_per_guard, row_length = gates.shape
    first_gates = len(layers.b1) + gates_per_guard * numbers
    n1 = len(layers.b1) + guard_count * gates_per_guard

    steps = [_widened(layers.W20, n1)]
    ramps = [_widened(layers.W21, n1)]
    biases = [layers.b2]
    outputs = [layers.W3]
    for ridge, part, sign in corrections(tables):
        for is_owner in (False, True):
            cells = np.flatnonzero(owns[:, ridge] if is_owner else numbers[:, ridge] >= 0)
            tests = _guard_tests(first_gates[cells[:, None], list({ridge, part})], gates_per_guard)
            if not is_owner:
                tests = _with_cell_tests(tests, fails[closed.tests[cells]], closed.sides[cells])
            forms, values = _on_ridge(tables, cell_values, cells, part)
            values = values * (sign if is_owner else -sign)

            # A vertex has one neuron with a constant input, and an edge has the paper's localizer.
            top = HEADROOM * np.abs(forms).max() if forms.size else 1.0
            penalty = top if forms.size else 2.0
            on_steps = -penalty * tests.weights[:, None].repeat(len(forms), axis=1)
            on_ramps = np.tile(forms - top, (len(cells), 1, 1))
            steps.append(_rows(on_steps, tests.columns, n1))
            ramps.append(_rows(on_ramps, tests.columns[:, : forms.shape[1]], n1))
            biases.append((top - penalty * tests.constant).repeat(len(forms)))
            outputs.append(values.transpose(2, 1, 0).reshape(values.shape[2], -1))

    rows = gates.reshape(-1, row_length)
    return layers._replace(
        W1=np.vstack([layers.W1, rows[:, :-2]]),
        b1=np.concatenate([layers.b1, rows[:, -2] + rows[:, -1]]),
        W20=csr_array(vstack(steps, format="csr")),
        W21=csr_array(vstack(ramps, format="csr")),
        b2=np.concatenate(biases),
        W3=np.hstack(outputs),
    )


def _guard_tests(first_gates: Array, gates_per_guard: int) -> Tests:
    """That a point is in the guards whose gates start at the neurons `first_gates` `(terms, g)`."""
    count, guard_count = first_gates.shape
    columns = first_gates[..., None] + np.arange(gates_per_guard)
    columns = columns.reshape(count, guard_count * gates_per_guard)
    return Tests(columns, np.full(columns.shape, -1.0), np.full(count, columns.shape[1]))


def _with_cell_tests(tests: Tests, fails: Array, sides: Array) -> Tests:
    """And that it is in the cell with these `sides`."""
    return Tests(
        columns=np.hstack([tests.columns, sides, sides ^ 1]),
        weights=np.hstack([tests.weights, fails[..., 1], fails[..., 2]]),
        constant=tests.constant + fails[..., 0].sum(axis=1),
    )


def _on_ridge(tables: Tables, cell_values: Array, cells: Array, ridge: int) -> tuple[Array, Array]:
    """The forms `(n, 0 or 2)` of a vertex or an edge, and their weights `(n, cells, m)`."""
    description = tables.description
    shape = description.shape
    support = shape.ridges[ridge]
    places = face_lattices(shape, tables.points, tables.cells[cells], support, description.degree)
    values = cell_values[cells, places.T]
    if not shape.face_dims(support):
        return np.ones((1, 0)), values

    power = description.total_degree
    edge = simplex(1)
    forms = region_forms(description.basis, edge, power)
    basis = nodal_basis(shape.face(support).reduced(), description.degree, edge.lattice(power))
    weights = coefficients(description.basis, edge, power, basis @ values.reshape(len(values), -1))
    return forms, weights.reshape(len(forms), *values.shape[1:])


def _widened(matrix: csr_array, n1: int) -> csr_array:
    return csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], n1))


def _rows(weights: Array, columns: Array, n1: int) -> csr_array:
    """The rows `(terms·n, n1)` for `weights` `(terms, n, slots)` at `columns` `(terms, slots)`."""
    shape = (weights.shape[0] * weights.shape[1], weights.shape[2])
    return sparse_rows(weights.reshape(shape), columns.repeat(weights.shape[1], axis=0), n1)
