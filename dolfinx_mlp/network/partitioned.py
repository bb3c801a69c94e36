"""A network that is the sum of its ranks' networks."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from dolfinx_mlp.arrays import as_integer
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.network.base import BaseNetwork, Derivative, stored_sizes
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.ranks.halo import gather_halo
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import pack
from dolfinx_mlp.store.save import save_tables
from dolfinx_mlp.tables import CellDofs, Tables
from dolfinx_mlp.tables.factored import checked_dofs
from dolfinx_mlp.tables.merge import canonical, join

if TYPE_CHECKING:
    from dolfinx_mlp.construct.hidden_layers import HiddenLayers
    from dolfinx_mlp.read.dofs import FunctionDofs
    from dolfinx_mlp.read.reader import FunctionReader


class Conversion(NamedTuple):
    """What `update` needs, and the DOFs of the function that was read last."""

    reader: FunctionReader
    hidden: HiddenLayers
    dofs: FunctionDofs | None


class PartitionedNetwork(BaseNetwork):
    """A network spread over ranks, from `convert` or `load`. Its calls are collective."""

    def __init__(
        self,
        team: Team,
        evaluator: Evaluator,
        plane_count: int,
        conversion: Conversion | None = None,
        derivatives: tuple[Derivative, ...] = (),
    ) -> None:
        self._team, self._evaluator, self._plane_count = team, evaluator, plane_count
        self._conversion, self._derivatives = conversion, derivatives
        tables = evaluator.tables
        guard_gates = 2 * self.dim * np.count_nonzero(tables.optional().get("owns", 0))
        totals = team.allreduce([guard_gates, tables.widths[1], *stored_sizes(tables)], "sum")
        self._widths, self._sizes = (2 * plane_count + int(totals[0]), int(totals[1])), totals[2:]
        shares_points = tables.description.rule.divides and team.size > 1 and self.has_layers
        halo = gather_halo(team, self._directory, tables) if shares_points else None
        self._local = Network(evaluator, halo, whole=team.size == 1)

    def __reduce__(self) -> tuple[Any, ...]:
        from dolfinx_mlp.network import restore

        self._require_one_rank()
        return restore, ("partitioned", pack(self._tables))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: Any) -> Self:
        self._require_one_rank()
        return self._with(self._tables, self._derivatives)

    def _require_one_rank(self) -> None:
        if self._team.size > 1:
            raise InputTypeError(
                f"This network is spread over {self._team.size} ranks, so no one of them can "
                "pickle or copy it. Do that to net.assemble(), or use net.save(path)."
            )

    def __repr__(self) -> str:
        return self._summary(
            f" on {self._team.size} rank{'s' * (self._team.size > 1)}", self._sizes
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            hint = f": call net.assemble().{name}" if hasattr(Network, name) else ""
            raise AttributeError(f"PartitionedNetwork has no attribute {name!r}{hint}")

    def _count_neurons(self) -> tuple[int, int]:
        return self._widths

    @property
    def local(self) -> Network:
        """This rank's network. The ranks' `local.forward(x)` sum to the whole."""
        return self._local

    def assemble(self, root: int | None = None, *, dofs: bool = False) -> Network | None:
        """The whole network on every rank, or on `root` alone and None elsewhere. Collective.

        Args:
            dofs: Keep the DOF vector and the map from it to the output weights.
        """
        with self._team.together():
            if root is not None and as_integer(root, "root", 0) >= self._team.size:
                raise InputError(f"root must be a rank below {self._team.size}, not {root}.")
        self._team.check_same(root, "root")
        parts = self._team.gather(self._portable(dofs), root)
        with self._team.together():
            return Network(Evaluator(canonical(join(parts)))) if parts else None

    def update(self, u: Any) -> None:
        """Take new output weights from `u`, in place; the hidden layers stay. Collective.

        Args:
            u: A function in the converted space, or an expression like the converted one. For a
                network from `grad`, `div` or `curl`, the function before differentiation.
        """
        if self._conversion is None:
            raise InputError(
                "A loaded network has no function space to update from. Use convert(u)."
            )
        reader, hidden, _ = self._conversion
        values, error, dofs = reader.read(u, hidden.ordering)
        tables = hidden.fill(values, error)
        for derivative in self._derivatives:
            tables = derivative(tables)
        self._evaluator.tables, self._conversion = tables, Conversion(reader, hidden, dofs)

    def save(self, path: str | PathLike[str], *, dofs: bool = False) -> None:
        """Write one shard per rank to the folder `path`, atomically. Collective.

        Args:
            dofs: Keep the DOF vector and the map from it to the output weights.
        """
        save_tables(self._team, self._portable(dofs), self._plane_count, path)

    def _portable(self, dofs: bool) -> Tables:
        self._team.check_same(bool(dofs), "dofs")
        return replace(self._tables, dofs=self._dofs()) if dofs else self._tables

    def _dofs(self) -> CellDofs:
        if self._derivatives:
            raise InputError(
                "The networks of grad(), div() and curl() have no DOFs. Use those of the network "
                "before differentiation, or interpolate the derivative into a space and convert it."
            )
        with self._team.together():
            if self._conversion is None:
                return self._local._dofs()
            if self._conversion.dofs is None:
                raise InputError(
                    "This network comes from an expression, which has no DOFs. Interpolate the "
                    "expression into a function space, and convert that Function."
                )
            return checked_dofs(self._tables, self._conversion.dofs.on_cells())

    def _derive(self, derivative: Derivative) -> Self:
        return self._with(derivative(self._tables), (*self._derivatives, derivative))

    def _with(self, tables: Tables, derivatives: tuple[Derivative, ...]) -> Self:
        evaluator = Evaluator(tables, self._evaluator)
        return type(self)(self._team, evaluator, self._plane_count, self._conversion, derivatives)
