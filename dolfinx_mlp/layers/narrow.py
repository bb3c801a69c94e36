"""The paper's function-dependent form for degree 1: an affine function is a difference of two
positive ones, and each of those is a neuron."""

import numpy as np

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.layers.localizer import check_size, finish, localize, regions_of_layers
from dolfinx_mlp.layers.matrices import TwoChannel
from dolfinx_mlp.layers.neurons import Batch, output_values
from dolfinx_mlp.tables import ON_PLANE, Piecewise
from dolfinx_mlp.tolerances import LIFT


def narrow(piecewise: Piecewise) -> TwoChannel:
    """Two neurons for each region and real output."""
    whole = piecewise.tables
    tables = regions_of_layers(whole)
    tables.description.require_layers("narrow()")
    if tables.description.total_degree != 1:
        raise InputError(
            f"narrow() needs degree 1, and this network has degree "
            f"{tables.description.total_degree}. Use layers()."
        )
    region_values = output_values(piecewise, tables)
    values = region_values * (tables.tests != ON_PLANE)[:, :, None]
    regions, _, outputs = values.shape
    units = np.array([1, 1j] if np.iscomplexobj(values) else [1.0])
    parts = np.ascontiguousarray(values).view(np.float64).transpose(0, 2, 1)
    count = 2 * parts.shape[1]
    check_size(
        piecewise, regions * count + whole.widths[1] - tables.widths[1], "narrow()", copies=2
    )

    # Scaling by a power of two gives every output of a region the same ceiling, at no cost.
    scales = np.ldexp(1.0, np.frexp(np.abs(parts).max(axis=2))[1])
    scaled = parts / scales[..., None]
    forms = np.stack([scaled.clip(min=0), (-scaled).clip(min=0)], axis=2) + LIFT
    neurons = np.arange(regions * count).reshape(regions, count)
    batch = Batch(np.arange(regions), neurons, forms.reshape(regions, count, tables.cells.shape[1]))
    hidden = localize(tables, [batch], neurons.size, signed=False)

    weights = (scales * parts.any(axis=2)).reshape(regions, outputs, len(units)) * units
    W3 = np.einsum("po,rou,s->prous", np.eye(outputs), weights, [1.0, -1.0])
    return finish(piecewise, region_values, hidden, W3.reshape(outputs, neurons.size), signed=False)
