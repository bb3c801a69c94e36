"""The PyTorch module. The caller has checked that PyTorch is installed."""

import zlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.export.batches import check_dofs, run_batch
from dolfinx_mlp.export.precision import read_dtype
from dolfinx_mlp.export.program import Program, build_program
from dolfinx_mlp.export.torch_ops import TorchOps
from dolfinx_mlp.export.torch_tables import TableModule
from dolfinx_mlp.export.unrouted import HIDDEN_WEIGHTS
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tolerances import WITNESS, WITNESS_IN_SINGLE


class NetworkModule(TableModule):
    """A finite element function: points `(..., d)` to values `(..., *value_shape)`.

    Its parameter is `weight`, the output weights, or else `dofs`.
    """

    def __init__(self, program: Program, arrays: dict[str, Array], train_hidden: bool) -> None:
        super().__init__()
        self._program, self._names = program, tuple(arrays)
        tensors = {name: torch.tensor(array) for name, array in arrays.items()}
        for name in arrays:
            if name in ("weight", "dofs", *HIDDEN_WEIGHTS * train_hidden):
                self.register_parameter(name, torch.nn.Parameter(tensors.pop(name)))
        self._keep_tables(tensors | {"signature": torch.tensor(self._signature())})

    def forward(self, x: Tensor, dofs: Tensor | None = None) -> Tensor:
        """The values; for `dofs` `(b, n_dofs)` in place of its own, `(b, ..., *value_shape)`."""
        program = self._program
        a = {name: getattr(self, name) for name in self._names} | self._tables()
        _check_points(x)
        leading, columns = program.split_shape(tuple(x.shape))
        dtype = a["witness"].dtype
        if dtype != torch.float64:
            if dtype != torch.float32:
                read_dtype(dtype)
            program.require_single()
        ops, points, single = TorchOps(dtype), x.reshape(-1, columns), x.dtype == torch.float32
        if dofs is not None:
            dofs = torch.as_tensor(dofs, device=x.device)
            check_dofs(a, tuple(dofs.shape), dofs.is_complex(), "to_torch")
            leading, dofs = (*dofs.shape[:-1], *leading), dofs.reshape(-1, dofs.shape[-1])
            if a["dofs"].ndim == 2:
                dofs = torch.view_as_real(dofs.to(torch.complex128).resolve_conj()).flatten(1)
            values = run_batch(program, ops, a, dofs.to(dtype), points, single)
        elif "dofs" in a:
            values = run_batch(program, ops, a, a["dofs"].reshape(1, -1), points, single)
        else:
            values = program.run(ops, a, points, columns, single)
        if program.is_complex:
            values = torch.complex(values[..., 0::2], values[..., 1::2])
        return values.reshape(leading + program.value_shape)

    def extra_repr(self) -> str:
        form = self._program.form
        shape = self._program.value_shape
        return f"{type(form).__name__.lower()}, dim={form.dim}, degree={form.degree}, {shape=}"

    def _signature(self) -> int:
        return zlib.crc32(self._program.signature.encode())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Every cast comes through here, a parent module's too. Refuse before anything changes."""
        witness, signature = vars(self)["witness"], vars(self)["signature"]
        dtype = fn(witness).dtype
        if fn(signature).dtype != signature.dtype:
            raise InputError("type() would also cast the indices. Use to(), float() or double().")
        if dtype != witness.dtype:
            self._program.check_dtype(read_dtype(dtype))
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if int(state.get(prefix + "signature", self._signature())) != self._signature():
            raise InputError(
                "This state_dict is from an export of another mesh, degree, construction or form. "
                "Load it into an export of the network that it came from."
            )
        for name in self._names:
            loaded = state.get(prefix + name)
            if loaded is not None and getattr(self, name).is_floating_point():
                single = read_dtype(loaded.dtype) == "float32"
                if single and name not in ("weight", "dofs"):
                    self._program.require_single()
                    self._check_witness(state.get(prefix + "witness"), (WITNESS_IN_SINGLE,))
        if prefix + "witness" in state:
            witness = state[prefix + "witness"]
            self._check_witness(witness, (WITNESS, WITNESS_IN_SINGLE))
            if float(witness) != WITNESS:
                self._program.require_single()
        self._adopt_dof_map(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def _adopt_dof_map(self, state: dict[str, Any], prefix: str) -> None:
        """Take the kind of map from DOFs that `state` has. Until 0.2, it was always sparse."""
        theirs = {
            key.removeprefix(prefix): table
            for key, table in state.items()
            if key.startswith(prefix + "dof_")
        }
        if (
            not theirs
            or "dofs" not in self._names
            or ("dof_rows" in theirs) == hasattr(self, "dof_rows")
        ):
            return
        # Otherwise the loading fails, and this module must still have its own map.
        for name in ("dofs", "frames"):
            if (
                prefix + name not in state
                or state[prefix + name].shape != getattr(self, name).shape
            ):
                return
        tables = {name: self.__dict__.pop(name) for name in self._table_names}
        tables = {name: table for name, table in tables.items() if not name.startswith("dof_")}
        witness = tables["witness"]
        for name, table in theirs.items():
            dtype = witness.dtype if table.is_floating_point() else table.dtype
            tables[name] = table.to(witness.device, dtype, copy=True)
        self._names = (*(name for name in self._names if not name.startswith("dof_")), *theirs)
        self._keep_tables(tables)

    @staticmethod
    def _check_witness(witness: Tensor | None, allowed: tuple[float, ...]) -> None:
        if witness is None or float(witness) not in allowed:
            raise InputError(
                "The hidden layers in this state_dict have been rounded too far, or only in part, "
                "and their gates would be wrong. Cast the module, and not its state_dict."
            )


def make_module(
    piecewise: Piecewise, routed: bool, dtype: Any, dofs: bool, train_hidden: bool
) -> NetworkModule:
    """See `Network.to_torch`."""
    if train_hidden and routed:
        raise InputError(
            "train_hidden=True needs routed=False: the routed form's search holds only for the "
            "hidden layers that it was built for."
        )
    program, arrays = build_program(piecewise, routed, read_dtype(dtype), dofs)
    return NetworkModule(program, arrays, train_hidden)


def _check_points(x: Any) -> None:
    if not isinstance(x, Tensor):
        raise InputTypeError(f"x must be a tensor, not {type(x).__name__}. Use torch.as_tensor(x).")
    if x.is_complex() or (x.is_floating_point() and x.dtype not in (torch.float32, torch.float64)):
        raise InputTypeError(f"x must hold float64, float32 or integers, not {x.dtype}.")
