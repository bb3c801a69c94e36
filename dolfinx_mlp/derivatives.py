"""Cellwise derivatives as linear maps of the lattice values, and so of the output weights."""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.facets import find_facets
from dolfinx_mlp.polynomial.lattice import lagrange_basis, lattice
from dolfinx_mlp.tables import Tables

CHUNK_VALUES = 2**20


def grad(tables: Tables) -> Tables:
    """The gradient, with shape `(*value_shape, d)`."""
    about = tables.description
    return _apply(tables, np.eye(about.value_size * about.dim), (*about.value_shape, about.dim))


def div(tables: Tables) -> Tables:
    """The divergence over the last axis, as in UFL."""
    about, shape = tables.description, tables.description.value_shape
    if not shape or shape[-1] not in (about.dim, about.dim + len(about.levels)):
        raise InputError(
            f"div() needs values whose last axis has length {about.dim}, and these have shape "
            f"{shape}. Use grad(), or convert the vector's sub-function."
        )
    trace = np.eye(shape[-1], about.dim).reshape(1, -1)
    return _apply(tables, np.kron(np.eye(about.value_size // shape[-1]), trace), shape[:-1])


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
    about, count = tables.description, len(tables.cells)
    nodes = lattice(about.dim, about.degree)
    slopes = np.array([lagrange_basis(about.degree, nodes, i) for i in range(about.dim + 1)])
    along_edges = slopes[1:] - slopes[0]
    facets = find_facets(tables.points, tables.cells)
    result = np.empty((count, len(nodes), len(operator)), tables.values.dtype)
    step = CHUNK_VALUES // (len(nodes) * operator.shape[1]) + 1
    for start in range(0, count, step):
        cells = slice(start, min(start + step, count))
        values = tables.values[cells]
        # A constant has no derivative, and without it a large one leaves no rounding behind.
        local = np.tensordot(values - values[:, :1], along_edges, (1, 2))  # (c, m, d, M)
        partial = local.transpose(0, 3, 1, 2) @ facets.gradients(cells)[:, None, 1:]
        result[cells] = partial.reshape(len(values), len(nodes), -1) @ operator.T
    skeleton = "cell" if about.skeleton in ("mean", "given") else about.skeleton
    description = replace(about, value_shape=shape, skeleton=skeleton)
    return replace(tables.with_cell_values(result), description=description)
