"""The networks that users hold, and the one function that their pickles name."""

from typing import Any

from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.network.origin import Origin
from dolfinx_mlp.network.partitioned import PartitionedNetwork
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import unpack

__all__ = ["Network", "PartitionedNetwork", "restore"]


def restore(
    kind: str, saved: dict[str, Any], halo: dict[str, Any] | None = None
) -> Network | PartitionedNetwork:
    """A network from a manifest and a block of the saved format. Its name must never change.

    Args:
        kind: "whole", "partitioned", or "part" for one rank's share.
    """
    evaluator = Evaluator(unpack(saved))
    if kind == "partitioned":
        return PartitionedNetwork(Team(), Origin(evaluator), len(evaluator.tables.planes))
    return Network(evaluator, unpack(halo) if halo else None, whole=kind == "whole")
