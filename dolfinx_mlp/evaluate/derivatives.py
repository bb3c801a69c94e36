"""Cellwise derivatives as linear maps of the lattice values, and so of the output weights."""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.limits import check_lattice, check_memory
from dolfinx_mlp.shapes.mapping import Order, adjugate
from dolfinx_mlp.shapes.nodal import nodal_basis, nodal_slopes
from dolfinx_mlp.tables import Tables

CHUNK_VALUES = 2**20


def grad(tables: Tables) -> Tables:
    """The gradient, with shape `(*value_shape, d)`."""
    description = tables.description
    return _apply(
        tables,
        np.eye(description.value_size * description.dim),
        (*description.value_shape, description.dim),
    )


def div(tables: Tables) -> Tables:
    """The divergence over the last axis, as in UFL."""
    description, shape = tables.description, tables.description.value_shape
    if not shape or shape[-1] not in (description.dim, description.dim + len(description.levels)):
        raise InputError(
            f"div() needs values whose last axis has length {description.dim}, and these have "
            f"shape {shape}. Use grad(), or convert the vector's sub-function."
        )
    trace = np.eye(shape[-1], description.dim).reshape(1, -1)
    return _apply(tables, np.kron(np.eye(description.value_size // shape[-1]), trace), shape[:-1])


def curl(tables: Tables) -> Tables:
    """The curl as in UFL: in 2D a scalar's is a vector, and a vector's is a scalar."""
    dim, shape = tables.description.dim, tables.description.value_shape
    # levi_civita[i, k, j] multiplies the derivative of component k along axis j.
    levi_civita = np.cross(np.eye(3)[None, :], np.eye(3)[:, None]).transpose(2, 0, 1)[..., :dim]
    if dim in (2, 3) and shape == (3,):
        return _apply(tables, levi_civita.reshape(3, -1), (3,))
    if dim == 2 and shape == (2,):
        return _apply(tables, levi_civita[2, :2].reshape(1, -1), ())
    if dim == 2 and shape == ():
        return _apply(tables, levi_civita[:2, 2], (2,))
    raise InputError(
        "curl() needs a scalar or vector in 2D, or a vector in 3D, and this network has values of "
        f"shape {shape} in {dim}D. Use grad(), or convert the vector's sub-function."
    )


def _apply(tables: Tables, operator: Array, shape: tuple[int, ...]) -> Tables:
    """Combine the partial derivatives by `operator` `(outputs, m·d)`. Faces take their cell's."""
    description = tables.description
    skeleton = "cell" if description.rule.has_face_values else description.skeleton
    description = replace(description, value_shape=shape, skeleton=skeleton, fields=())
    if description.has_layers:
        result = _in_affine_cells(tables, operator)
    else:
        result, order, powers = _in_mapped_cells(tables, operator)
        description = replace(description, degree=order, powers=powers if any(powers) else ())
    return replace(tables.with_cell_values(result), description=description)


def _in_affine_cells(tables: Tables, operator: Array) -> Array:
    shape, degree, count = tables.description.shape, tables.description.degree, len(tables.cells)
    nodes, facets = shape.lattice(degree), tables.facets()
    along_edges = nodal_slopes(shape, degree, nodes)
    result = np.empty((count, len(nodes), len(operator)), tables.values.dtype)
    step = CHUNK_VALUES // (len(nodes) * operator.shape[1]) + 1
    for start in range(0, count, step):
        cells = slice(start, min(start + step, count))
        values = tables.values[cells]
        # A constant has no derivative, and without it a large one leaves no rounding behind.
        local = np.tensordot(values - values[:, :1], along_edges, (1, 2))  # (c, m, tdim, M)
        partial = local.transpose(0, 3, 1, 2) @ facets.gradients(cells)[:, None, -shape.dim :]
        result[cells] = partial.reshape(len(values), len(nodes), -1) @ operator.T
    return result


def _in_mapped_cells(tables: Tables, operator: Array) -> tuple[Array, int, tuple[int, ...]]:
    """The new numerators, degree and powers. Nothing divides by q, which may be zero."""
    description, maps = tables.description, tables.maps()
    shape, mapping, degree = maps.shape, maps.mapping, description.degree
    own = np.array(description.powers or [0] * description.value_size)
    orders = [mapping.derivative(Order(degree, m)) for m in own.repeat(description.dim).tolist()]
    sums = [mapping.common([orders[i] for i in row.nonzero()[0]] or [Order(0)]) for row in operator]
    outputs = [order for order in sums if order is not None]
    if len(outputs) < len(sums):
        raise InputError(
            "On a curved surface, this would add components with different Piola maps. Convert "
            "the sub-function that is to be differentiated."
        )
    new_degree, powers = max(order.degree for order in outputs), [order.power for order in outputs]
    check_lattice(new_degree, shape.lattice_size(new_degree))
    nodes, lifted = shape.lattice(new_degree), np.array([order.power for order in orders])
    needed = len(maps.nodes) * len(nodes) * len(operator) * tables.values.itemsize
    check_memory(needed, "The derivative's values", "Use net.gradient(x), or more ranks")
    basis, slopes = nodal_basis(shape, degree, nodes), nodal_slopes(shape, degree, nodes)
    volume_degree = mapping.step * mapping.volume_degree
    volume_table = maps.volumes(shape.lattice(volume_degree)) if own.any() else np.empty(0)
    volume_slopes = nodal_slopes(shape, volume_degree, nodes) if own.any() else slopes
    result = np.zeros((len(maps.nodes), len(nodes), len(operator)), tables.values.dtype)
    for cells, jacobian in maps.jacobians(nodes):
        values, (rows, divisor) = tables.values[cells], adjugate(jacobian)
        volumes = (divisor / maps.central[cells])[..., None]
        local = slopes[:, None] @ (values - values[:, :1])  # (tdim, c, M, m)
        if own.any():
            rates = (volume_table[cells] @ volume_slopes.swapaxes(1, 2))[..., None]
            local = np.where(
                own, volumes * local - own / mapping.step * (basis @ values) * rates, local
            )
        inverse = np.array(rows) / (maps.central[cells] * maps.sizes[cells, None])
        partial = np.einsum("icpm,ijcp->cpmj", local, inverse).reshape(len(values), len(nodes), -1)
        for power in np.unique(lifted):
            lifts = np.abs(volumes) ** ((powers - power).clip(min=0) / mapping.step)
            result[cells] += partial @ (operator * (lifted == power)).T * lifts
    return result, new_degree, tuple(powers)
