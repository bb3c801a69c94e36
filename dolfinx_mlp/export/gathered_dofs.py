"""Routed values straight from DOF vectors. Each point gathers the DOFs of its own cell alone.

Field `i` has up to three arrays. Its w words are the real and imaginary parts of a DOF.

- "dof_places_i" `(cells, w, n)`: where each of a cell's n DOFs is in the real, flat vector.
- "dof_matrices_i" `(kinds, m·n, M)`: the lattice values of each component of each basis function.
- "dof_kinds_i" `(cells,)`: each cell's matrix.

A field whose DOFs are its lattice values has only the first, as `(cells, m·w, M)`.
"""

from itertools import product
from math import prod

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.ops import BatchOps, Ops, Tensor, Tensors, as_rows
from dolfinx_mlp.tables import Piecewise

# The name under which a call hands on its real DOF vectors `(entries, b)`.
VECTORS = "vectors"
# A series has the array SNAPSHOTS `(t, entries)` instead. A call hands on where each point's
# earlier snapshot starts in that flattened array, and the share of the later one.
SNAPSHOTS = "snapshots"
STARTS = "starts"
SHARES = "shares"


def cell_maps(piecewise: Piecewise) -> dict[str, Array]:
    """The arrays of all fields."""
    tables = piecewise.tables
    cell_count = len(tables.cells)
    words = 2 if piecewise.has_complex_dofs else 1
    arrays = {}
    first_dof = 0
    for number, field in enumerate(piecewise.fields):
        dof_map = field.dof_map
        assert dof_map is not None
        dofs = first_dof + dof_map.global_dofs(slice(None))
        first_dof += dof_map.dof_count
        places = words * dofs[:, :, None] + np.arange(words)
        if dof_map.basis is None and field.degree == tables.description.degree:
            places = places.reshape(cell_count, -1, field.value_size * words)
        else:
            matrices, kinds = field.basis_at_degree(tables, tables.description.degree)
            flat = matrices.reshape(*matrices.shape[:2], -1)
            arrays[f"dof_matrices_{number}"] = flat.swapaxes(1, 2)
            arrays[f"dof_kinds_{number}"] = kinds
        arrays[f"dof_places_{number}"] = places.swapaxes(1, 2)
    return arrays


def _field_count(arrays: Tensors) -> int:
    return len([name for name in arrays if name.startswith("dof_places_")])


def gathered_numbers(arrays: Tensors, batch: int) -> int:
    """The size of the largest temporary that one polynomial needs, for a `batch` of vectors."""
    sizes = []
    for number in range(_field_count(arrays)):
        sizes.append(batch * prod(arrays[f"dof_places_{number}"].shape[1:]))
        if f"dof_matrices_{number}" in arrays:
            sizes.append(prod(arrays[f"dof_matrices_{number}"].shape[1:]))
    return max(sizes)


def gathered_values(ops: BatchOps, arrays: Tensors, cells: Tensor, basis: Tensor) -> Tensor:
    """The outputs `(..., outputs·b)` of the `cells` `(...)`, whose nodal `basis` is `(..., M)`."""
    fields = []
    for number in range(_field_count(arrays)):
        places = ops.take(arrays[f"dof_places_{number}"], cells)
        dofs = ops.take(arrays[VECTORS], places)
        if f"dof_matrices_{number}" not in arrays:
            fields.append(ops.mix(dofs, basis))
            continue
        # The element's basis at the point comes first, since all vectors share it.
        functions = _functions(ops, arrays, number, cells, basis)
        dof_count = places.shape[-1]
        for start in range(0, functions.shape[-1], dof_count):
            fields.append(ops.mix(dofs, functions[..., start : start + dof_count]))
    return ops.concat(fields)


def _functions(ops: Ops, arrays: Tensors, number: int, cells: Tensor, basis: Tensor) -> Tensor:
    """Each component `(..., m·n)` of the element's basis, from the nodal `basis` `(..., M)`."""
    kinds = ops.take(arrays[f"dof_kinds_{number}"], cells)
    return ops.matvec(ops.take(arrays[f"dof_matrices_{number}"], kinds), basis, large=True)


def values_in_time(
    ops: Ops, arrays: Tensors, cells: Tensor, basis: Tensor, starts: Tensor, shares: Tensor
) -> Tensor:
    """A series' outputs `(n, outputs)` in the `cells` `(n,)`, whose nodal `basis` is `(M, n)`.

    Unlike in `gathered_values`, each point has vectors of its own, and ONNX must be able to run it.
    """
    time_count, entries = arrays[SNAPSHOTS].shape
    snapshots = ops.reshape(arrays[SNAPSHOTS], (-1,))
    outputs = []
    for number in range(_field_count(arrays)):
        all_places = arrays[f"dof_places_{number}"]
        _, words, dof_count = all_places.shape
        # With the points along the last axis, every operation runs along a long one.
        rows = ops.reshape(ops.take(all_places, cells), (-1, words * dof_count))
        by_dof = [column + starts for column in ops.columns(rows, words * dof_count)]
        earlier = [ops.take(snapshots, places) for places in by_dof]
        later = earlier
        if time_count > 1:
            later = [ops.take(snapshots, places + entries) for places in by_dof]

        if f"dof_matrices_{number}" not in arrays:
            functions = [basis[j] for j in range(dof_count)]
        else:
            count = arrays[f"dof_matrices_{number}"].shape[1]
            of_element = _functions(ops, arrays, number, cells, ops.transpose(basis))
            functions = list(ops.columns(of_element, count))
        for first, word in product(range(0, len(functions), dof_count), range(words)):
            own = functions[first : first + dof_count]
            dofs = slice(word * dof_count, (word + 1) * dof_count)
            before, after = (_summed(ops, each[dofs], own) for each in (earlier, later))
            # In this form each snapshot comes back exactly, however large the other is.
            outputs.append(before * (1 - shares) + after * shares)
    return as_rows(ops, outputs)


def _summed(ops: Ops, dofs: list[Tensor], functions: list[Tensor]) -> Tensor:
    return ops.plus_products(dofs[0] * functions[0], dofs[1:], functions[1:])
