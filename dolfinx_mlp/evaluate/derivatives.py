"""Cellwise derivatives as linear maps of the lattice values, and so of the output weights."""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.shapes.nodal import nodal_slopes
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
    description, count = tables.description, len(tables.cells)
    cell, facets = description.shape, tables.facets()
    nodes = cell.lattice(description.degree)
    along_edges = nodal_slopes(cell, description.degree, nodes)
    result = np.empty((count, len(nodes), len(operator)), tables.values.dtype)
    step = CHUNK_VALUES // (len(nodes) * operator.shape[1]) + 1
    for start in range(0, count, step):
        cells = slice(start, min(start + step, count))
        values = tables.values[cells]
        # A constant has no derivative, and without it a large one leaves no rounding behind.
        local = np.tensordot(values - values[:, :1], along_edges, (1, 2))  # (c, m, d, M)
        partial = local.transpose(0, 3, 1, 2) @ facets.gradients(cells)[:, None, -cell.dim :]
        result[cells] = partial.reshape(len(values), len(nodes), -1) @ operator.T
    skeleton = "cell" if description.rule.has_face_values else description.skeleton
    description = replace(description, value_shape=shape, skeleton=skeleton)
    return replace(tables.with_cell_values(result), description=description)
