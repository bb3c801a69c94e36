"""A network with no step function, exact outside a band around the skeleton.

Each plane has the neurons ρ1(ε + t) and ρ1(ε - t). Inside a cell the inward one is affine. The
outward one is zero further than ε from the facet, and steep enough to switch the cell off at it.
In the band a neuron lies between zero and its form, so the network is bounded whatever ε is.
"""

import numpy as np

from dolfinx_mlp.arrays import is_real, shown
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.layers.localizer import (
    barycentric_maps,
    check_size,
    chunks,
    first_layer,
)
from dolfinx_mlp.layers.matrices import OneChannel
from dolfinx_mlp.layers.neurons import basis_batches, output_weights
from dolfinx_mlp.layers.sparse import sparse_rows
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tolerances import THINNEST_BAND

# Outside a cell a form is at most its largest vertex value times 1 + 2·Σ λ⁻.
STEEPNESS = 3


def relu_mlp(piecewise: Piecewise, thickness: float) -> OneChannel:
    """The cells' neurons alone: faces lie within the band."""
    tables = piecewise.tables.without_faces()
    description = tables.description
    (n1, width) = tables.widths
    description.require_layers("relu()")
    if description.codim:
        raise InputError(
            "relu() cannot serve a surface or a curve, which is thinner than any band in which it "
            "is not exact. Use mlp()."
        )
    thinnest = THINNEST_BAND * tables.dead_zones().max(initial=0)
    if not (is_real(thickness) and thinnest < float(thickness) < np.inf):
        raise InputError(
            f"thickness must be a finite distance above {thinnest:.1e}, which is what this mesh's "
            f"coordinates resolve, not {shown(thickness)}."
        )
    check_size(piecewise, width, "relu()")
    shifts = float(thickness) / 2 * np.linalg.norm(tables.planes[:, :-2], axis=1)
    W1, b1 = first_layer(tables, shifts)
    shifts = np.repeat(shifts, 2)

    # The cells' indicators vanish in the band, so a divisor is one constant neuron instead.
    divisors = int(description.rule.divides)
    weights = np.zeros((width + divisors, 2 * tables.sides.shape[1]))
    columns = np.zeros(weights.shape, np.int32)
    b2 = np.ones(len(weights))
    for cells, neurons, forms in chunks(basis_batches(tables)):
        inward = tables.sides[cells]
        maps = barycentric_maps(tables, cells, W1, b1, shifts)
        slopes = np.einsum("...ni,...ij->...nj", forms, maps)
        rates = np.maximum(1 / shifts[inward], maps.diagonal(axis1=1, axis2=2))[:, None]
        largest = len(description.shape.factors) * np.abs(forms).max()
        walls = np.broadcast_to(-STEEPNESS * largest * rates, slopes.shape)
        weights[neurons] = np.concatenate([slopes, walls], axis=2)
        columns[neurons] = np.hstack([inward, inward ^ 1])[:, None]
        b2[neurons] = -(slopes * shifts[inward][:, None]).sum(axis=2)
    W3 = np.pad(output_weights(tables, piecewise.region_values(tables)), (0, divisors))
    W3[piecewise.value_size :, width:] = 1
    # A constant is its own first power, so degree 0 needs no step in the second layer either.
    degree = max(description.total_degree, 1)
    return OneChannel(W1, b1, sparse_rows(weights, columns, n1), b2, W3, degree)
