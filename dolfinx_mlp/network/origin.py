"""What a network's values come from: a live function, a series, or just its tables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.store.series import Series
from dolfinx_mlp.tables import CellDofs, Tables
from dolfinx_mlp.tables.dofs import side_by_side
from dolfinx_mlp.tables.factored import checked_dofs
from dolfinx_mlp.tables.fields import FieldOf

if TYPE_CHECKING:
    from dolfinx_mlp.construct.hidden_layers import HiddenLayers
    from dolfinx_mlp.read.dofs import FunctionDofs
    from dolfinx_mlp.read.fields import FieldsReader
    from dolfinx_mlp.read.reader import FunctionReader

# The choice of a field, or a derivative.
Step = Callable[[Tables], Tables]


class Conversion(NamedTuple):
    """What `update` needs, and the DOFs that were read last: a function's, or a dictionary."""

    reader: FunctionReader | FieldsReader
    hidden: HiddenLayers
    dofs: Any


@dataclass
class Origin:
    """The `root` of a network before any step. A network shares it with its fields."""

    root: Evaluator
    conversion: Conversion | None = None
    series: Series | None = None

    def copy(self, tables: Tables | None = None) -> Origin:
        """One that no `update` of this one changes, with other `tables` if they are given."""
        return replace(self, root=Evaluator(tables or self.root.tables, self.root))

    def select(self, steps: tuple[Step, ...]) -> tuple[Tables, tuple[Step, ...]]:
        """The tables after the choice of a field among `steps`, and the derivatives that remain."""
        tables = self.root.tables
        while steps and isinstance(steps[0], FieldOf):
            tables, steps = steps[0](tables), steps[1:]
        return tables, steps

    def live_dofs(self, tables: Tables) -> list[FunctionDofs | None]:
        """Those of each field of the selected `tables`; none unless they come from DOLFINx."""
        if self.conversion is None:
            return []
        dofs = self.conversion.dofs
        return [dofs[field.name] for field in tables.description.fields] or [dofs]

    def dofs(self, tables: Tables) -> CellDofs:
        """The DOFs of the selected `tables`, checked against them."""
        if self.conversion is None:
            if tables.dofs is None:
                raise InputError(
                    "This network has no DOFs. Convert a Function, and keep them with "
                    "assemble(dofs=True) or save(path, dofs=True)."
                )
            return checked_dofs(tables, tables.dofs)
        parts = [dofs.on_cells() for dofs in self.live_dofs(tables) if dofs]
        if len(parts) < len(self.live_dofs(tables)):
            raise InputError(
                "This network comes from an expression, which has no DOFs. Interpolate the "
                "expression into a function space, and convert that Function."
            )
        whole = parts[0] if len(parts) == 1 else side_by_side(parts, tables.values.shape[1])
        return checked_dofs(tables, whole)


def after(steps: tuple[Step, ...], tables: Tables) -> Tables:
    """`tables` after each of the `steps`."""
    for step in steps:
        tables = step(tables)
    return tables


class FieldView(Evaluator):
    """One field of the tables that `parent` has at any time."""

    def __init__(self, parent: Evaluator, field: FieldOf) -> None:
        self._parent, self._whole, self._field = parent, parent, field
        self._latest = parent.tables, field(parent.tables)

    @property
    def tables(self) -> Tables:  # type: ignore[override]
        if self._latest[0] is not self._whole.tables:
            self._latest = self._whole.tables, self._field(self._whole.tables)
        return self._latest[1]
