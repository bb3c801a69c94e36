"""The sparse map from a function's DOF vector to an export's output weights."""

import numpy as np
from scipy import sparse

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.owners import face_regions, shared_faces
from dolfinx_mlp.export.routed import weighted_regions
from dolfinx_mlp.layers.neurons import basis_batches
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.mesh.faces import face_lattices
from dolfinx_mlp.polynomial.bases import coefficients
from dolfinx_mlp.tables import ON_PLANE, CellDofs, Tables
from dolfinx_mlp.tolerances import NEGLIGIBLE


def dof_arrays(tables: Tables, dofs: CellDofs, routed: bool) -> dict[str, Array]:
    """The vector "dofs", and the map by which `weight.flat[rows] = offset + Σ entries·dofs.flat`.

    Complex numbers are pairs of real ones, in "dofs" along a last axis.
    """
    (regions, size, m), parts = tables.values.shape, 1 + np.iscomplexobj(tables.values)
    needed = 48 * regions * size * m * (np.count_nonzero(dofs.matrices[0]) // m // size + 1)
    check_memory(needed * (1 if routed else size), "The map from DOFs", "Leave out dofs=True")
    # Rows run over regions, lattice points and components; then over the weights in their order.
    copies, given = _region_values(tables)
    if routed:
        count = weighted_regions(tables)
        nodal, shape = sparse.eye(count * size, regions * size, format="csr"), (count, size)
    else:
        nodal, shape = _neuron_weights(tables), (1, tables.widths[1])
    matrix = (sparse.kron(nodal @ copies, sparse.eye(m), "csr") @ _cell_values(dofs)).tocoo()
    offset = np.ascontiguousarray(nodal @ given).view(np.float64).reshape(*shape, m * parts)
    places = np.arange(offset.size).reshape(shape[0], m * parts, shape[1]).transpose(0, 2, 1)

    vector = np.zeros(dofs.size, dofs.values.dtype)
    vector[dofs.indices] = dofs.values
    # Prescribed values may be complex where the function is not.
    own = 1 + np.iscomplexobj(vector)
    offset = offset.transpose(0, 2, 1)
    return {
        "dofs": vector.view(np.float64).reshape(-1, 2) if own == 2 else vector,
        "dof_rows": places.reshape(-1, parts)[matrix.row, :own].ravel(),
        "dof_columns": (own * matrix.col[:, None].astype(np.int64) + np.arange(own)).ravel(),
        "dof_entries": np.repeat(matrix.data, own),
        "dof_offset": offset if routed else offset[0],
    }


def _cell_values(dofs: CellDofs) -> sparse.csr_array:
    """The matrix `(cells·M·m, DOFs)` that gives the cells' lattice values."""
    sizes = np.abs(dofs.matrices)
    kept = sizes > NEGLIGIBLE * sizes.max(axis=2, keepdims=True)
    cells, rows, columns = np.nonzero(kept[dofs.kinds])
    entries, height = dofs.matrices[dofs.kinds[cells], rows, columns], kept.shape[1]
    places = (cells * height + rows, dofs.indices[cells, columns])
    return sparse.csr_array((entries, places), shape=(len(dofs.kinds) * height, dofs.size))


def _region_values(tables: Tables) -> tuple[sparse.csr_array, Array]:
    """The matrix `(regions·M, cells·M)` and offset `(regions·M, m)` from cells' values to all."""
    description, count, (regions, size, m) = (
        tables.description,
        len(tables.cells),
        tables.values.shape,
    )
    sources = (size * tables.region_cells[:, None].astype(np.int64) + np.arange(size)).ravel()
    shape, copied = (regions * size, count * size), np.ones(regions * size)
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
    return matrix, tables.values.reshape(-1, m) * given[:, None]


def _neuron_weights(tables: Tables) -> sparse.csr_array:
    """The matrix `(n2, regions·M)` that `layers.neurons.output_weights` applies."""
    description, (count, size, _) = tables.description, tables.values.shape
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
