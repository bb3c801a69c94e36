"""From DOF vectors to values. The points are located once for the whole batch."""

from dataclasses import replace
from math import prod

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.gathered_dofs import VECTORS, gathered_numbers
from dolfinx_mlp.export.ops import BatchOps, Tensor, Tensors
from dolfinx_mlp.export.program import Program
from dolfinx_mlp.export.routed import Routed


def check_dofs(arrays: Tensors, shape: tuple[int, ...], is_complex: bool, maker: str) -> None:
    """Refuse DOFs of `shape` that do not fit the export with the `arrays`."""
    if "dofs" not in arrays:
        raise InputError(f"This export takes points alone. Make it with {maker}(dofs=True).")
    size = arrays["dofs"].shape[0]
    is_real = arrays["dofs"].ndim == 1
    if shape[-1:] != (size,) or not prod(shape) or (is_complex and is_real):
        found = f"complex and of shape {shape}" if is_complex else f"of shape {shape}"
        raise InputError(
            f"dofs must be a {'real' if is_real else 'complex'} vector of length {size}, or a "
            f"batch (b, {size}), not {found}."
        )


def run_batch(
    program: Program, ops: BatchOps, arrays: Tensors, dofs: Tensor, x: Tensor, single: bool
) -> Tensor:
    """The real outputs `(b, n, outputs)` at `x` `(n, columns)` for real `dofs` `(b, entries)`."""
    count = dofs.shape[0]
    form = program.form
    if "dof_rows" in arrays:
        weight = _all_weights(ops, arrays, dofs)
        outputs = weight.shape[-3]
        if count == 1:
            weight = weight[..., 0]
        elif not isinstance(form, Routed):
            weight = ops.reshape(weight.mT, (-1, weight.shape[1]))
            form = replace(form, numbers_per_point=max(form.numbers_per_point, weight.shape[0]))
        arrays = {**arrays, "weight": weight}
    else:
        assert isinstance(form, Routed)
        outputs = form.outputs
        form = replace(form, gathered=gathered_numbers(arrays, count))
        arrays = {**arrays, VECTORS: dofs.T}
    if isinstance(form, Routed) and count > 1:
        form = replace(form, outputs=outputs * count, batch=count)
    values = replace(program, form=form).run(ops, arrays, x, x.shape[1], single)
    return ops.reshape(ops.reshape(values, (-1, count)).T, (count, x.shape[0], outputs))


def _all_weights(ops: BatchOps, arrays: Tensors, dofs: Tensor) -> Tensor:
    """The array "weight", with a last axis for the `dofs` `(b, entries)`. See `sparse_map`."""
    count = dofs.shape[0]
    # Flattening makes a copy, whose rows are contiguous.
    columns = ops.reshape(ops.reshape(dofs.T, (-1,)), (-1, count))
    terms = arrays["dof_entries"][:, None] * ops.take(columns, arrays["dof_columns"])
    weight = ops.add_rows(ops.reshape(arrays["dof_offset"], (-1, 1)), arrays["dof_rows"], terms)
    return ops.reshape(weight, (*arrays["dof_offset"].shape, count))
