"""A network that is the sum of its ranks' networks."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, cast

from dolfinx_mlp.network.base import BaseNetwork
from dolfinx_mlp.network.summary import summary
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.tables import Piecewise

if TYPE_CHECKING:
    from dolfinx_mlp.read.survey import Functions


# These members of a `Network` give the same whatever order its cells are in.
IN_ANY_ORDER = ("mesh", "dofs", "dofs_at", "boundary_dofs")


class PartitionedNetwork(BaseNetwork):
    """A network spread over ranks, from `convert` or `load`. Its calls are collective.

    On one rank it also has all the members of a `Network`. On several, those need `assemble()`.
    """

    _last_whole: tuple[Piecewise, Network] | None = None

    def __repr__(self) -> str:
        size = self._view.team.size
        where = " on 1 rank" if size == 1 else f" on {size} ranks"
        return summary(type(self).__name__, self._view, where)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name.startswith("_") or not hasattr(Network, name):
                raise AttributeError(f"PartitionedNetwork has no attribute {name!r}")
            if self._view.team.size > 1:
                hint = f"call net.assemble().{name}"
                raise AttributeError(f"PartitionedNetwork has no attribute {name!r}: {hint}")
            return getattr(Network(self._view) if name in IN_ANY_ORDER else self._whole(), name)

    def _whole(self) -> Network:
        """On one rank, `assemble()`. It is kept until the next `update`."""
        present = self._view.origin.piecewise
        if self._last_whole is None or self._last_whole[0] is not present:
            self._last_whole = (present, cast(Network, self.assemble()))
        return self._last_whole[1]

    @cached_property
    def local(self) -> Network:
        """This rank's network. The ranks' `local.forward(x)` sum to the whole."""
        return Network(self._view.local())

    def assemble(self, root: int | None = None, *, dofs: bool | None = None) -> Network | None:
        """Gather the whole network, which has the weights and the exports. Collective.

        A series keeps its times.

        Args:
            root: The one rank that gets it. By default all do.
            dofs: Whether to keep the DOF vectors, and the maps from them to the output weights. By
                default they are kept where there are any.

        Returns:
            The network, or None on the ranks other than `root`.

        Raises:
            dolfinx_mlp.Error: `root` is no rank, or `dofs` is True and there are none.
        """
        view = self._assembled(root, dofs)
        return None if view is None else Network(view)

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
