"""An export's DOF vector, and the sparse map from it to all output weights."""

import numpy as np
from scipy import sparse

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.routed import weighted_regions
from dolfinx_mlp.export.search.owners import face_regions, shared_faces
from dolfinx_mlp.layers.localizer import regions_of_layers
from dolfinx_mlp.layers.neurons import basis_batches
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.mesh.faces import face_lattices
from dolfinx_mlp.polynomial.bases import coefficients
from dolfinx_mlp.tables import ON_PLANE, Piecewise, Tables
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.tables.space import dof_vector
from dolfinx_mlp.tolerances import NEGLIGIBLE


def dof_parameter(piecewise: Piecewise) -> Array:
    """The fields' whole vectors, one after the other. A complex one is `(DOFs, 2)`."""
    vector = dof_vector(piecewise)
    return vector.view(np.float64).reshape(-1, 2) if piecewise.has_complex_dofs else vector


def sparse_map(piecewise: Piecewise, routed: bool) -> dict[str, Array]:
    """The map by which `weight.flat[rows] = offset + Σ entries·dofs.flat`."""
    tables = piecewise.tables if routed else regions_of_layers(piecewise.tables)
    values = piecewise.region_values(tables)
    regions, size, m = values.shape
    parts = 2 if piecewise.is_complex else 1
    cell_values = _cell_values(piecewise, 1 if routed else size)
    # Rows run over regions, lattice points and components; then over the weights in their order.
    copies, given = _region_values(tables, values)
    if routed:
        count = weighted_regions(tables)
        nodal = sparse.eye(count * size, regions * size, format="csr")
        shape = (count, size)
    else:
        nodal = _neuron_weights(tables)
        shape = (1, tables.widths[1])
    matrix = (sparse.kron(nodal @ copies, sparse.eye(m), "csr") @ cell_values).tocoo()
    offset = np.ascontiguousarray(nodal @ given).view(np.float64).reshape(*shape, m * parts)
    places = np.arange(offset.size).reshape(shape[0], m * parts, shape[1]).transpose(0, 2, 1)

    # Prescribed values may be complex where the function is not.
    own = 2 if piecewise.has_complex_dofs else 1
    offset = offset.transpose(0, 2, 1)
    return {
        "dof_rows": places.reshape(-1, parts)[matrix.row, :own].ravel(),
        "dof_columns": (own * matrix.col[:, None].astype(np.int64) + np.arange(own)).ravel(),
        "dof_entries": np.repeat(matrix.data, own),
        "dof_offset": offset if routed else offset[0],
    }


def _cell_values(piecewise: Piecewise, growth: int) -> sparse.csr_array:
    """The matrix `(cells·M·m, DOFs)` of the lattice values. The map has `growth` times its size."""
    tables = piecewise.tables
    cell_count = len(tables.cells)
    size = tables.description.shape.lattice_size(tables.description.degree)
    own_outputs = spans([field.value_size for field in piecewise.fields])
    blocks = []
    for field, outputs in zip(piecewise.fields, own_outputs, strict=True):
        assert field.dof_map is not None
        matrices, kinds = field.basis_at_degree(tables, tables.description.degree)
        sizes = np.abs(matrices)
        kept = sizes > NEGLIGIBLE * sizes.max(axis=3, keepdims=True)
        needed = 48 * growth * int(kept.sum(axis=(1, 2, 3))[kinds].sum())
        check_memory(needed, "The map from DOFs", "Leave out dofs=True")

        cells, nodes, components, dofs = np.nonzero(kept[kinds])
        entries = matrices[kinds[cells], nodes, components, dofs]
        rows = (cells * size + nodes) * piecewise.value_size + outputs.start + components
        columns = field.dof_map.global_dofs(slice(None))[cells, dofs]
        shape = (cell_count * size * piecewise.value_size, field.dof_map.dof_count)
        blocks.append(sparse.csr_array((entries, (rows, columns)), shape=shape))
    return sparse.hstack(blocks, format="csr")


def _region_values(tables: Tables, values: Array) -> tuple[sparse.csr_array, Array]:
    """The matrix `(regions·M, cells·M)` and offset `(regions·M, m)` from cells' values to all."""
    description = tables.description
    count = len(tables.cells)
    regions, size, m = values.shape
    sources = (size * tables.region_cells[:, None].astype(np.int64) + np.arange(size)).ravel()
    shape = (regions * size, count * size)
    copied = np.ones(regions * size)
    matrix = sparse.csr_array(shape)
    for supports, labels in shared_faces(tables) if description.rule.has_face_values else ():
        mesh = (description.shape, tables.points, tables.cells)
        positions = np.stack([face_lattices(*mesh, s, description.degree) for s in supports], 1)
        faces, kinds = face_regions(tables, supports)
        rows = size * (count + faces[:, None]) + positions[tables.face_cells[faces], kinds]
        copied[rows] = 0
        if description.rule.is_mean:
            face_of = np.empty(labels.max() + 1, int)
            face_of[labels[tables.face_cells[faces], kinds]] = np.arange(len(faces))
            columns = size * np.arange(count)[:, None, None] + positions
            shares = np.repeat(1 / np.bincount(labels.ravel())[labels], positions.shape[2])
            places = (rows[face_of[labels]].ravel(), columns.ravel())
            matrix = matrix + sparse.csr_array((shares, places), shape=shape)
    matrix = matrix + sparse.csr_array((copied, (np.arange(len(copied)), sources)), shape=shape)
    given = (copied == 0) & description.rule.is_given
    return matrix, values.reshape(-1, m) * given[:, None]


def _neuron_weights(tables: Tables) -> sparse.csr_array:
    """The matrix `(n2, regions·M)` that `layers.neurons.output_weights` applies."""
    description = tables.description
    count = len(tables.tests)
    size = description.shape.lattice_size(description.degree)
    triplets = []
    for regions, neurons, _ in basis_batches(tables):
        support = tables.tests[regions[0]] != ON_PLANE
        positions = description.shape.face_positions(description.degree, support)
        block = coefficients(
            description.basis,
            description.shape.face(support),
            description.degree,
            np.eye(len(positions)),
        )
        arrays = np.broadcast_arrays(
            block, neurons[..., None], size * regions[:, None, None] + positions
        )
        triplets.append([array.ravel() for array in arrays])
    entries, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    return sparse.csr_array((entries, (rows, columns)), shape=(tables.widths[1], count * size))
