"""A network that is the sum of its ranks' networks."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dolfinx_mlp.arrays import as_integer
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.network.base import BaseNetwork, stored_sizes
from dolfinx_mlp.network.origin import Conversion, FieldView, Origin, Step, after
from dolfinx_mlp.network.saving import add_snapshot
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.ranks.halo import gather_halo
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import pack
from dolfinx_mlp.store.save import save_tables
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tables.merge import canonical, join


class PartitionedNetwork(BaseNetwork):
    """A network spread over ranks, from `convert` or `load`. Its calls are collective."""

    def __init__(self, team: Team, origin: Origin, plane_count: int) -> None:
        self._team, self._evaluator, self._plane_count = team, origin.root, plane_count
        self._origin, self._steps, tables = origin, (), origin.root.tables
        guard_gates = 2 * self.dim * np.count_nonzero(tables.optional().get("owns", 0))
        totals = team.allreduce([guard_gates, tables.widths[1], *stored_sizes(tables)], "sum")
        self._widths, self._sizes = (2 * plane_count + int(totals[0]), int(totals[1])), totals[2:]
        shares_points = tables.description.rule.divides and team.size > 1 and self.has_layers
        self._halo = gather_halo(team, self._directory, tables) if shares_points else None
        self._local = Network(origin.root, self._halo, whole=team.size == 1)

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
        return self._from(self._origin.copy(), self._steps)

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
        """Gather the whole network, which has the weights and the exports. Collective.

        Args:
            root: The one rank that gets it. By default all do.
            dofs: Keep the DOF vector and the map from it to the output weights.

        Returns:
            The network, or None on the ranks other than `root`.

        Raises:
            dolfinx_mlp.Error: `root` is no rank, or there are no DOFs to keep.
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
            u: A function in the converted space, an expression like the converted one, or a
                dictionary with the same keys. For a network from `grad`, `div` or `curl`, it is
                what was converted before differentiation.

        Raises:
            dolfinx_mlp.Error: `u` is of another space or mesh, the mesh has moved, or the network
                was loaded. The network is then unchanged.
        """
        origin = self._origin
        if origin.conversion is None:
            raise InputError(
                "A loaded network has no function space to update from. Use convert(u)."
            )
        reader, hidden, _ = origin.conversion
        values, error, dofs = reader.read(u, hidden.ordering)
        tables = hidden.fill(values, error)
        if not isinstance(self._evaluator, FieldView):
            self._evaluator.tables = after(self._steps, tables)
        origin.root.tables, origin.conversion = tables, Conversion(reader, hidden, dofs)

    def save(
        self, path: str | PathLike[str], *, dofs: bool = False, time: float | None = None
    ) -> None:
        """Write one shard per rank to a folder, atomically. Collective.

        Args:
            path: The folder, which all ranks must see. A network that is there is replaced.
            dofs: Keep the DOF vector and the map from it to the output weights. A series always
                does.
            time: Save it as the snapshot at this time of the series in `path`, or start one.

        Raises:
            dolfinx_mlp.Error: The folder holds something else, or a series of another mesh or
                space. Nothing in it has been changed.
        """
        if self._team.any(time is not None):
            return add_snapshot(self, path, time, self._plane_count)
        return save_tables(self._team, self._portable(dofs), self._plane_count, path)

    def _portable(self, dofs: bool) -> Tables:
        self._team.check_same(bool(dofs), "dofs")
        return replace(self._tables, dofs=self._dofs()) if dofs else self._tables

    def _like(self, evaluator: Evaluator, origin: Origin, steps: tuple[Step, ...]) -> Self:
        twin = copy(self)
        twin._evaluator, twin._origin, twin._steps, twin._writer = evaluator, origin, steps, None
        twin._local = Network(evaluator, self._halo, whole=self._team.size == 1)
        twin._sizes = self._team.allreduce(stored_sizes(evaluator.tables), "sum")
        return twin
