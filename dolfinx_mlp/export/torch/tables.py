"""A module's constant tables: in its `state_dict`, but not among its buffers.

Code that averages models, such as `AveragedModel`, does arithmetic on every buffer. That would
truncate indices, turn infinities into NaN and move the gates.
"""

import zlib
from collections.abc import Callable
from itertools import chain
from typing import Any, Self, cast

import torch
from torch import Tensor

from dolfinx_mlp.errors import InputError


class TableModule(torch.nn.Module):
    """Holds tables as plain attributes, which are cast, moved, saved and loaded like buffers.

    The one buffer, `fingerprint`, is empty, and its shape is the tables' checksum. It stops code
    that carries parameters and buffers from one module to another, and leaves the tables behind.

    Hints change no value. They are in no `state_dict`, and follow the tables when they are used.
    """

    fingerprint: Tensor
    _hint_names: tuple[str, ...] = ()

    def _keep_hints(self, hints: dict[str, Tensor]) -> None:
        self._hint_names = tuple(hints)
        self.__dict__.update(hints)

    def _hints(self, table: Tensor) -> dict[str, Tensor]:
        """The hints, on the device of a `table` and with its precision."""
        hints = {}
        for name in self._hint_names:
            hint = getattr(self, name)
            hints[name] = hint.to(table.device, table.dtype if hint.is_floating_point() else None)
        return hints

    def _keep_tables(self, tables: dict[str, Tensor]) -> None:
        self._table_names = tuple(tables)
        self.__dict__.update(tables)
        self._checksum = 0
        for table in tables.values():
            # The checksum is taken in float32, so that a cast changes nothing.
            if not table.is_meta:
                data = table.detach().to("cpu", torch.float32).contiguous().numpy()
                self._checksum = zlib.crc32(data.data, self._checksum)
        real_tables = (table for table in tables.values() if table.is_floating_point())
        empty = next(chain(self.parameters(), real_tables)).new_empty(0, self._checksum)
        self.register_buffer("fingerprint", empty, persistent=False)

    def _tables(self) -> dict[str, Tensor]:
        """The tables, on the device where the parameters and buffers are."""
        fingerprint = self.fingerprint
        if fingerprint.shape[-1] != self._checksum:
            raise InputError(
                "These buffers are from an export of another mesh, and are only a part of it. "
                "Pass that export's whole state_dict()."
            )
        return {name: getattr(self, name).to(fingerprint.device) for name in self._table_names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # In release 0.1 the tables were buffers.
        if "_table_names" not in state:
            self.__dict__["_buffers"] = {}
            self._keep_tables(state["_buffers"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in self._table_names:
            table = getattr(self, name)
            moved = fn(table)
            # An ensemble calls a copy on the meta device, and brings only parameters and buffers.
            setattr(self, name, table.to(moved.dtype) if moved.is_meta else moved)
        for name in self._hint_names:
            hint = getattr(self, name)
            device = fn(hint[:0]).device
            # No `state_dict` could give a hint its numbers back.
            if device.type != "meta":
                setattr(self, name, hint.to(device))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, state: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        # Copies, because some averages work in place on a state_dict.
        state.update({prefix + name: table.clone() for name, table in self._tables().items()})

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        self._buffers.update({name: self.__dict__.pop(name) for name in self._table_names})
        try:
            super()._load_from_state_dict(state, prefix, *rest)
        finally:
            tables = {name: cast(Tensor, self._buffers.pop(name)) for name in self._table_names}
            self._keep_tables(tables)
