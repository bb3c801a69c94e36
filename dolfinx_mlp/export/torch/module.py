"""The PyTorch module of a network."""

from collections.abc import Callable
from typing import Any, Self, cast

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, InputTypeError, warn
from dolfinx_mlp.export.batches import check_dofs, run_batch
from dolfinx_mlp.export.clock import History
from dolfinx_mlp.export.precision import read_dtype
from dolfinx_mlp.export.program import Program, Time, build_program
from dolfinx_mlp.export.search import walk
from dolfinx_mlp.export.torch.checkpoints import (
    State,
    check_rounding,
    for_this_program,
)
from dolfinx_mlp.export.torch.ops import TorchOps
from dolfinx_mlp.export.torch.tables import TableModule
from dolfinx_mlp.export.unrouted import HIDDEN_WEIGHTS
from dolfinx_mlp.tables import Piecewise


class NetworkModule(TableModule):
    """A finite element function: points `(..., d)` to values `(..., *value_shape)`.

    Its parameter is `weight`, the output weights, or else `dofs`.
    """

    def __init__(self, program: Program, arrays: dict[str, Array], train_hidden: bool) -> None:
        super().__init__()
        self._program = program
        self._names = tuple(arrays)
        trained = ("weight", "dofs", *HIDDEN_WEIGHTS) if train_hidden else ("weight", "dofs")
        tables = {}
        hints = {}
        for name, array in arrays.items():
            if name in trained:
                self.register_parameter(name, torch.nn.Parameter(torch.tensor(array)))
            elif name.startswith(walk.PREFIX):
                hints[name] = torch.tensor(array, device="cpu")
            else:
                tables[name] = torch.tensor(array)
        self._keep_tables(tables | {"signature": torch.tensor(program.checksum)})
        self._keep_hints(hints)

    def forward(self, x: Tensor, dofs: Tensor | None = None) -> Tensor:
        """The values; for `dofs` `(b, n_dofs)` in place of its own, `(b, ..., *value_shape)`."""
        program = self._program
        arrays = self._arrays()
        leading, points = self._points(x)
        dtype = arrays["witness"].dtype
        ops = TorchOps(dtype, x)
        single = x.dtype == torch.float32
        if dofs is not None:
            dofs = torch.as_tensor(dofs, device=x.device)
            check_dofs(arrays, tuple(dofs.shape), dofs.is_complex(), "to_torch")
            leading = (*dofs.shape[:-1], *leading)
            vectors = dofs.reshape(-1, dofs.shape[-1])
            if arrays["dofs"].ndim == 2:
                vectors = torch.view_as_real(vectors.to(torch.complex128).resolve_conj()).flatten(1)
            values = run_batch(program, ops, arrays, vectors.to(dtype), points, single)
        elif "dofs" in arrays:
            values = run_batch(program, ops, arrays, arrays["dofs"].reshape(1, -1), points, single)
        else:
            values = program.run(ops, arrays, points, points.shape[1], single)
        return self._shaped(values, leading)

    def _shaped(self, outputs: Tensor, leading: tuple[int, ...]) -> Tensor:
        values = join_pairs(outputs) if self._program.is_complex else outputs
        return values.reshape(leading + self._program.value_shape)

    def contains(self, x: Tensor) -> Tensor:
        """Which of the points `(..., d)` are in the mesh, as a boolean tensor `(...)`."""
        arrays = self._arrays()
        leading, points = self._points(x)
        ops = TorchOps(arrays["witness"].dtype, x)
        single = x.dtype == torch.float32
        return self._program.contains(ops, arrays, points, points.shape[1], single).reshape(leading)

    def _arrays(self) -> dict[str, Tensor]:
        arrays = {name: getattr(self, name) for name in self._names} | self._tables()
        dtype = arrays["witness"].dtype
        if dtype != torch.float64:
            if dtype != torch.float32:
                read_dtype(dtype)
            self._program.require_single()
        return arrays | self._hints(arrays["witness"])

    def _points(self, x: Tensor) -> tuple[tuple[int, ...], Tensor]:
        """The leading shape of `x`, and its points `(n, columns)`."""
        if not isinstance(x, Tensor):
            raise InputTypeError(
                f"x must be a tensor, not {type(x).__name__}. Use torch.as_tensor(x)."
            )
        check_real(x, "x")
        leading, columns = self._program.split_shape(tuple(x.shape))
        return leading, x.reshape(-1, columns)

    def extra_repr(self) -> str:
        form = self._program.form
        shape = self._program.value_shape
        return f"{type(form).__name__.lower()}, dim={form.dim}, degree={form.degree}, {shape=}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every cast comes through here, a parent module's too. Refuse before anything changes."""
        witness = cast(Tensor, self.witness)
        signature = cast(Tensor, self.signature)
        dtype = fn(witness).dtype
        if fn(signature).dtype != signature.dtype:
            raise InputError("type() would also cast the indices. Use to(), float() or double().")
        if dtype != witness.dtype:
            self._program.check_dtype(read_dtype(dtype))
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state: State, prefix: str, *rest: Any) -> None:
        own = {}
        for key, tensor in state.items():
            if key.startswith(prefix) and isinstance(tensor, Tensor):
                own[key.removeprefix(prefix)] = tensor
        own = for_this_program(self._program, own, self._tables())
        check_rounding(self._program, own)
        self._adopt_dof_map(own)
        super()._load_from_state_dict({prefix + name: own[name] for name in own}, prefix, *rest)

    def _adopt_dof_map(self, state: State) -> None:
        """Take the kind of map from DOFs that `state` has. Until 0.2, it was always sparse."""
        theirs = {name: table for name, table in state.items() if name.startswith("dof_")}
        is_same_kind = ("dof_rows" in theirs) == ("dof_rows" in self._names)
        if not theirs or "dofs" not in self._names or is_same_kind:
            return
        # Where the loading will fail, this module must still have its own map.
        for name in ("dofs", "frames"):
            if name not in state or state[name].shape != getattr(self, name).shape:
                return
        tables = {name: self.__dict__.pop(name) for name in self._table_names}
        tables = {name: table for name, table in tables.items() if not name.startswith("dof_")}
        witness = tables["witness"]
        for name, table in theirs.items():
            dtype = witness.dtype if table.is_floating_point() else table.dtype
            tables[name] = table.to(witness.device, dtype, copy=True)
        self._names = (*(name for name in self._names if not name.startswith("dof_")), *theirs)
        self._keep_tables(tables)


class SeriesModule(NetworkModule):
    """A series: points `(..., d)` and times to values. It has no parameter."""

    def forward(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:  # type: ignore[override]
        """The values at one time `t`, or at a time `(...)` for each point."""
        program = self._program
        arrays = self._arrays()
        leading, points = self._points(x)
        program.check_time(None if t is None else tuple(np.shape(t)), leading, "to_torch")
        times = t if isinstance(t, Tensor) else torch.tensor(np.asarray(t))
        check_real(times, "t")
        # The first time is taken off in float64, since it may be large beside the steps.
        time = Time(times.reshape(-1).to(x.device, torch.float64), times.dtype == torch.float32)
        ops = TorchOps(arrays["witness"].dtype, x)
        single = x.dtype == torch.float32
        values = program.run_in_time(ops, arrays, points, points.shape[1], single, time)
        return self._shaped(values, leading)


def check_real(tensor: Tensor, name: str) -> None:
    """Refuse an argument that is complex, or has too few digits."""
    is_coarse = tensor.is_floating_point() and tensor.dtype not in (torch.float32, torch.float64)
    if tensor.is_complex() or is_coarse:
        raise InputTypeError(f"{name} must hold float64, float32 or integers, not {tensor.dtype}.")


def join_pairs(pairs: Tensor) -> Tensor:
    """Complex numbers `(..., m)` from their real and imaginary parts `(..., 2m)`."""
    return torch.complex(pairs[..., 0::2], pairs[..., 1::2])


def make_module(
    piecewise: Piecewise,
    routed: bool,
    dtype: DTypeLike | torch.dtype,
    dofs: bool,
    train_hidden: bool,
    outside: float,
    history: History | None,
) -> NetworkModule:
    """See `Network.to_torch`."""
    if train_hidden and routed:
        raise InputError(
            "train_hidden=True needs routed=False: a routed export searches the mesh's cells, "
            "which trained hidden layers no longer follow."
        )
    program, arrays = build_program(piecewise, routed, read_dtype(dtype), dofs, outside, history)
    if train_hidden:
        warn(
            "Training the hidden layers destroys the function: once the planes move, the cells no "
            "longer tile the mesh. To train the mesh, move its nodes with probe.to_torch()."
        )
    kind = NetworkModule if history is None else SeriesModule
    return kind(program, arrays, train_hidden)
