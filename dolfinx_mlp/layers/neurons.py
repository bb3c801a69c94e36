"""The second layer's neurons: each one's region, affine form and output weight."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.polynomial.bases import coefficients, region_forms
from dolfinx_mlp.shapes.shape import face_codes
from dolfinx_mlp.tables import ON_PLANE, Piecewise, Tables


class Batch(NamedTuple):
    """Regions with equally many neurons.

    Attributes:
        regions: `(r,)`.
        neurons: `(r, n)`, their numbers in the second layer.
        forms: `(r, n, F)`, or `(1, n, F)` for all alike: weights on the cell's own forms.
    """

    regions: Array
    neurons: Array
    forms: Array


def _by_face(tables: Tables) -> Iterator[tuple[Array, Array, Array]]:
    """The regions that lie on one face of their cells, their neurons, and that face's support."""
    supports = tables.tests != ON_PLANE
    widths = tables.region_widths
    codes = face_codes(supports)
    starts = widths.cumsum() - widths
    for code in np.flatnonzero(np.bincount(codes)):
        regions = np.flatnonzero(codes == code)
        neurons = starts[regions, None] + np.arange(widths[regions[0]])
        yield regions, neurons, supports[regions[0]]


def basis_batches(tables: Tables) -> Iterator[Batch]:
    """The neurons of the network's basis. A face's weigh its support alone."""
    description = tables.description
    shape = tables.description.shape
    for regions, neurons, support in _by_face(tables):
        weights = np.zeros((1, neurons.shape[1], len(support)))
        face = shape.face(support)
        own = region_forms(description.basis, face, description.degree)
        weights[0][:, shape.face_forms(support)] = own
        yield Batch(regions, neurons, weights)


def output_values(piecewise: Piecewise, regions: Tables) -> Array:
    """The lattice values `(regions, M, outputs)` of each output, and of the divisor if any."""
    values = piecewise.region_values(regions)
    if not piecewise.description.rule.divides:
        return values
    return np.concatenate([values, np.ones((*values.shape[:2], 1))], axis=2)


def output_weights(tables: Tables, values: Array) -> Array:
    """The matrix `(outputs, n2)` for the polynomials with `values` `(regions, M, outputs)`."""
    description = tables.description
    outputs = values.shape[2]
    weights = np.empty((outputs, tables.widths[1]), values.dtype)
    for regions, neurons, support in _by_face(tables):
        positions = description.shape.face_positions(description.degree, support)
        columns = values[regions, positions[:, None]].reshape(len(positions), -1)
        solved = coefficients(
            description.basis, description.shape.face(support), description.degree, columns
        )
        weights[:, neurons] = solved.reshape(-1, len(regions), outputs).T
    return weights
