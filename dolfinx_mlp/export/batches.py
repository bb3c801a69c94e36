"""From DOF vectors to values. The points are located once for the whole batch."""

from dataclasses import replace
from math import prod

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.ops import BatchOps, Tensor, Tensors
from dolfinx_mlp.export.program import Program
from dolfinx_mlp.export.routed import Routed


def check_dofs(a: Tensors, shape: tuple[int, ...], is_complex: bool, maker: str) -> None:
    """Refuse DOFs of `shape` that do not fit the export with the arrays `a`."""
    if "dofs" not in a:
        raise InputError(f"This export takes points alone. Make it with {maker}(dofs=True).")
    size, is_real = a["dofs"].shape[0], a["dofs"].ndim == 1
    if shape[-1:] != (size,) or not prod(shape) or (is_complex and is_real):
        raise InputError(
            f"dofs must be a {'real' if is_real else 'complex'} vector of length {size}, or a "
            f"batch (b, {size}), not {'complex and ' * is_complex}of shape {shape}."
        )


def run_batch(
    program: Program, ops: BatchOps, a: Tensors, dofs: Tensor, x: Tensor, single: bool
) -> Tensor:
    """The real outputs `(b, n, outputs)` at `x` `(n, columns)` for real `dofs` `(b, entries)`."""
    count, shape = dofs.shape[0], tuple(a["dof_offset"].shape)
    columns = ops.reshape(
        ops.reshape(dofs.T, (-1,)), (-1, count)
    )  # a copy, whose rows are contiguous
    terms = a["dof_entries"][:, None] * ops.take(columns, a["dof_columns"])
    weight = ops.add_rows(ops.reshape(a["dof_offset"], (-1, 1)), a["dof_rows"], terms)
    weight, form = ops.reshape(weight, (*shape, count)), program.form
    if count == 1:
        weight = weight[..., 0]
    elif isinstance(form, Routed):
        program = replace(program, form=replace(form, outputs=form.outputs * count, batch=count))
    else:
        weight = ops.reshape(weight.mT, (-1, shape[1]))
        form = replace(form, numbers_per_point=max(form.numbers_per_point, weight.shape[0]))
        program = replace(program, form=form)
    values = program.run(ops, {**a, "weight": weight}, x, x.shape[1], single)
    return ops.reshape(ops.reshape(values, (-1, count)).T, (count, x.shape[0], shape[-2]))
