"""The neurons that make the layers watertight.

With `[c]` for cell c's gates and `[N]` for a guard's, the guard of a face σ with the owner o adds

    [N]·(p_o|σ - Σ_{c ∋ σ} [c]·p_c|σ).

Where a vertex's box and an edge's tube overlap, the edge's term at that vertex is taken out again.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.layers.sparse import sparse_rows
from dolfinx_mlp.layers.weights import Layers
from dolfinx_mlp.mesh.faces import face_lattices
from dolfinx_mlp.mesh.facets import complete_frames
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
    radii, points, dim = tables.optional()["radii"], tables.points, tables.description.dim
    all_numbers, gates = np.full(radii.shape, -1), [np.empty((0, 2 * dim, dim + 2))]
    for columns, numbers, vertices in tables.guards():
        all_numbers[:, columns] = np.where(numbers < 0, -1, numbers + sum(map(len, gates)))
        margins, bases = np.empty((len(vertices), 2 * dim)), points[vertices[:, [0] * 2 * dim]]
        margins[numbers[numbers >= 0]] = radii[:, columns][numbers >= 0, None]
        frames = complete_frames(points, vertices, range(dim))[0]
        normals = np.stack([-frames, frames], axis=2).reshape(len(vertices), 2 * dim, dim) + 0.0
        # A power of two changes no rounding, and keeps the gates' inputs of order one.
        scales = np.ldexp(
            1.0, -np.frexp(np.abs(bases[:, 0]).max(axis=1) + 2.0**40 * margins[:, 0])[1]
        )
        normals, margins = normals * scales[:, None, None], margins * scales[:, None]
        if vertices.shape[1] == 2:
            edges, bases[:, 0], margins[:, :2] = (
                np.diff(points[vertices], axis=1),
                points[vertices[:, 1]],
                0,
            )
            normals[:, :2] = edges / (edges**2).sum(axis=2, keepdims=True) * [[-1], [1]]
        offsets = -sum(normals[..., j] * bases[..., j] for j in range(dim))
        gates.append(np.dstack([normals, offsets, margins]))
    return Guards(np.concatenate(gates), all_numbers)


def corrections(tables: Tables) -> Iterator[tuple[int, int, float]]:
    """Each kind of term: the ridge whose owner it has, the ridge whose value it takes, its sign."""
    shape = tables.description.shape
    on_ridge = shape.vertices_on(shape.ridges)
    for ridge, part in np.argwhere((on_ridge <= on_ridge[:, None]).all(axis=2)).tolist():
        yield ridge, part, 1.0 if ridge == part else -1.0


def with_guards(
    layers: Layers, tables: Tables, closed: Tables, cell_values: Array, fails: Array
) -> Layers:
    """`layers`, which are those of the `closed` cells with the gates `fails`, and the guards."""
    description, (gates, numbers) = tables.description, find_guards(tables)
    shape, power, size = description.shape, description.total_degree, gates.shape[1]
    start, owns = len(layers.b1), tables.optional()["owns"]
    n1 = start + gates.shape[0] * size
    first = gates.reshape(-1, gates.shape[2])
    steps, ramps, biases, outputs = [], [], [layers.b2], [layers.W3]
    for ridge, part, sign in corrections(tables):
        for is_owner in (False, True):
            cells = np.flatnonzero(owns[:, ridge] if is_owner else numbers[:, ridge] >= 0)
            columns = (start + size * numbers[cells[:, None], list({ridge, part})])[
                ..., None
            ] + np.arange(size)
            columns = columns.reshape(len(cells), len({ridge, part}) * size)
            # The failed tests are `constant + weights @ steps[columns]`.
            weights, constant = np.full(columns.shape, -1.0), np.full(len(cells), columns.shape[1])
            if not is_owner:
                own, sides = fails[closed.tests[cells]], closed.sides[cells]
                weights, constant = (
                    np.hstack([weights, own[..., 1], own[..., 2]]),
                    constant + own[..., 0].sum(axis=1),
                )
                columns = np.hstack([columns, sides, sides ^ 1])
            support = shape.ridges[part]
            places = face_lattices(
                shape, tables.points, tables.cells[cells], support, description.degree
            )
            values = cell_values[cells, places.T] * (sign if is_owner else -sign)
            forms = np.ones((1, 0))
            if shape.face_dims(support):
                forms = region_forms(description.basis, simplex(1), power)
                basis = nodal_basis(
                    shape.face(support).reduced(), description.degree, simplex(1).lattice(power)
                )
                flat = basis @ values.reshape(len(values), -1)
                values = coefficients(description.basis, simplex(1), power, flat).reshape(
                    len(forms), *values.shape[1:]
                )
            top = HEADROOM * np.abs(forms).max() if forms.size else 1.0
            gate = top if forms.size else 2.0
            steps.append(_rows(-gate * weights[:, None].repeat(len(forms), axis=1), columns, n1))
            ramps.append(
                _rows(np.tile(forms - top, (len(cells), 1, 1)), columns[:, : forms.shape[1]], n1)
            )
            biases.append((top - gate * constant).repeat(len(forms)))
            outputs.append(values.transpose(2, 1, 0).reshape(values.shape[2], -1))
    widened = [
        csr_array((m.data, m.indices, m.indptr), (m.shape[0], n1)) for m in (layers.W20, layers.W21)
    ]
    return replace(
        layers,
        W1=np.vstack([layers.W1, first[:, :-2]]),
        b1=np.concatenate([layers.b1, first[:, -2] + first[:, -1]]),
        W20=csr_array(vstack([widened[0], *steps], format="csr")),
        W21=csr_array(vstack([widened[1], *ramps], format="csr")),
        b2=np.concatenate(biases),
        W3=np.hstack(outputs),
    )


def _rows(weights: Array, columns: Array, n1: int) -> csr_array:
    """The rows `(terms·n, n1)` for `weights` `(terms, n, slots)` at `columns` `(terms, slots)`."""
    shape = (weights.shape[0] * weights.shape[1], weights.shape[2])
    return sparse_rows(weights.reshape(shape), columns.repeat(weights.shape[1], axis=0), n1)
