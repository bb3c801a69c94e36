"""Whether a map from DOFs gives the values that it should. Release 0.1 saved some that do not."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.products import apply_matrices
from dolfinx_mlp.tables.factored import Tables
from dolfinx_mlp.tables.fields import Field
from dolfinx_mlp.tolerances import DOF_ROUNDING, LARGEST_DOF_ROUNDING, SENSITIVITY, UNDERFLOW

CHUNK_ENTRIES = 2**20


def allowed_misfits(tables: Tables, cells: Array) -> Array:
    """The share `(n,)` of a value that rounding explains in each of the distinct `cells`."""
    own = tables.take(cells)
    blur = (own.dead_zones() / np.abs(own.mesh.facets().heights)).max(axis=1)
    return np.minimum(DOF_ROUNDING + SENSITIVITY * blur, LARGEST_DOF_ROUNDING)


def table_misfit(field: Field, tables: Tables, cells: Array) -> float:
    """How far beyond rounding a field's DOFs miss its table, as a share of their terms.

    It is zero for a field that has only one of the two.
    """
    dof_map = field.dof_map
    if field.table is None or dof_map is None or field.vector is None:
        return 0.0
    _, lattice_size, value_size = field.table.shape
    step = CHUNK_ENTRIES // (lattice_size * value_size * dof_map.cell_dof_count) + 1
    worst = 0.0
    for start in range(0, len(cells), step):
        chunk = cells[start : start + step]
        basis = dof_map.multiplied_out(tables, chunk)
        dofs = dof_map.cell_dofs(field.vector, chunk)
        wanted = field.table[chunk]
        found = apply_matrices(basis.matrices, basis.kinds, dofs).reshape(wanted.shape)

        # A component is judged by the DOFs that it depends on, and so by no other part's.
        entries = np.abs(basis.matrices).reshape(-1, lattice_size, value_size, dofs.shape[1])
        depends = entries.any(axis=(0, 1))
        terms = (entries.max(axis=(1, 2))[basis.kinds] * np.abs(dofs)) @ depends.T
        sizes = np.maximum(terms, np.abs(wanted).max(axis=1)).clip(min=UNDERFLOW)
        misses = (np.abs(found - wanted).max(axis=1) / sizes).max(axis=1)
        worst = max(worst, misses[misses > allowed_misfits(tables, chunk)].max(initial=0))
    return float(worst)


def check_dofs_fit(field: Field, tables: Tables, cells: Array) -> None:
    """Refuse DOFs that give another function than the field's table holds, in distinct `cells`."""
    misfit = table_misfit(field, tables, cells)
    if misfit:
        raise InputError(
            f"The map from DOFs misses this network's own values by {misfit:.1e} of their size; "
            "net(x) is not affected. If release 0.1 saved it, convert the function and save it "
            "again. Otherwise interpolate the function into a Lagrange or DG space."
        )
