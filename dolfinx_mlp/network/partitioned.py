"""A network that is the sum of its ranks' networks."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from dolfinx_mlp.arrays import PathName, as_flag, as_integer
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.network.base import BaseNetwork
from dolfinx_mlp.network.summary import summary
from dolfinx_mlp.network.view import View
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.store.series.times import TimeLike
from dolfinx_mlp.tables.merge import canonical, join

if TYPE_CHECKING:
    from dolfinx_mlp.read.reader import Functions


class PartitionedNetwork(BaseNetwork):
    """A network spread over ranks, from `convert` or `load`. Its calls are collective."""

    def __repr__(self) -> str:
        size = self._view.team.size
        where = " on 1 rank" if size == 1 else f" on {size} ranks"
        return summary(type(self).__name__, self._view, where)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            hint = f": call net.assemble().{name}" if hasattr(Network, name) else ""
            raise AttributeError(f"PartitionedNetwork has no attribute {name!r}{hint}")

    @cached_property
    def local(self) -> Network:
        """This rank's network. The ranks' `local.forward(x)` sum to the whole."""
        return Network(self._view.local())

    def assemble(self, root: int | None = None, *, dofs: bool = False) -> Network | None:
        """Gather the whole network, which has the weights and the exports. Collective.

        Args:
            root: The one rank that gets it. By default all do.
            dofs: Keep the DOF vectors, and the maps from them to the output weights.

        Returns:
            The network, or None on the ranks other than `root`.

        Raises:
            dolfinx_mlp.Error: `root` is no rank, or there are no DOFs to keep.
        """
        team = self._view.team
        with team.together():
            dofs = as_flag(dofs, "dofs")
            if root is not None and as_integer(root, "root", 0) >= team.size:
                raise InputError(f"root must be a rank below {team.size}, not {root}.")
        team.check_same(root, "root")
        self._check_dofs(dofs)
        self._view.warn_if_outdated()
        parts = team.gather(self._portable(dofs), root)
        with team.together():
            return Network(View.alone(canonical(join(parts)))) if parts else None

    def update(self, u: Functions) -> None:
        """Take the present values of `u`, in place; the hidden layers stay. Collective.

        For a `Function` it costs about a copy of the DOFs.

        Args:
            u: A function in the converted space, an expression like the converted one, or a
                dictionary with the same keys. `net[name]` also takes that field's function alone.
                For a network from `grad`, `div` or `curl`, it is what was converted before
                differentiation.

        Raises:
            dolfinx_mlp.Error: `u` is of another space or mesh, the mesh has moved, or the network
                was loaded. The network is then unchanged.
        """
        self._view.update(u)

    def save(
        self,
        path: PathName,
        *,
        dofs: bool = False,
        time: TimeLike | None = None,
        drop_later: bool = False,
        new_mesh: bool = False,
    ) -> None:
        """Write the network to a folder, atomically. Collective.

        Args:
            path: The folder, which all ranks must see. A network that is there is replaced.
            dofs: Keep the DOF vectors, and the maps from them to the output weights. A series
                always does.
            time: Save it as the snapshot at this time of the series in `path`, or start one. It may
                be a `fem.Constant`. One that differs from a saved time only by rounding is that
                time.
            drop_later: Also remove the snapshots after `time`, for a run that has gone back.
            new_mesh: Allow a mesh that the series does not have yet.

        Raises:
            dolfinx_mlp.Error: The folder holds something else, or a series of another mesh or
                space. Nothing in it has been changed.
        """
        team = self._view.team
        with team.together():
            dofs = as_flag(dofs, "dofs")
        if not team.any(time is not None):
            self._check_dofs(dofs)
        self._save(path, dofs, time, drop_later, new_mesh)

    def _check_dofs(self, are_wanted: bool) -> None:
        self._view.team.check_same(are_wanted, "dofs")
        if are_wanted:
            self._view.require_dofs(of_all_fields=False)
