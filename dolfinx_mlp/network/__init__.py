"""The networks and probes that users hold, and how they are pickled.

A pickle names `restore` in this module, and nothing else of the package.
"""

import copyreg
from collections.abc import Callable, Sequence
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Json
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.steps import Step
from dolfinx_mlp.network.base import BaseNetwork, view_of
from dolfinx_mlp.network.partitioned import PartitionedNetwork
from dolfinx_mlp.network.probe import Probe, parts_of
from dolfinx_mlp.network.view import View, spread_over_ranks
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import pack, unpack
from dolfinx_mlp.store.series.reader import Series
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.fields import field_of_table

__all__ = ["Network", "PartitionedNetwork", "Probe", "restore"]

Recipe = tuple[Callable[..., Any], tuple[object, ...]]


def restore(
    kind: str,
    saved: Json,
    halo: Json | None = None,
    steps: Sequence[tuple[Any, ...]] = (),
    series: Json | None = None,
) -> Network | PartitionedNetwork:
    """A network from the head of a manifest and a block. Its name must never change.

    Args:
        kind: "whole", "partitioned", or "part" for one rank's share.
        halo: The other ranks' cells that a part's layers count.
        steps: From the saved fields to the network.
        series: Where the other times are.
    """
    piecewise = unpack(saved)
    halo_tables = unpack(halo).tables if halo else None
    partition = Partition.alone(piecewise.tables, halo_tables, is_whole=kind != "part")
    opened = None
    if series is not None:
        times = np.array(series["times"])
        opened = Series(Team(), Path(series["folder"]), series["token"], times, kind == "whole")
    view = View.of(partition, piecewise, tuple(Step(*step) for step in steps), series=opened)
    view.origin.time = None if series is None else series.get("time")
    return PartitionedNetwork(view) if kind == "partitioned" else Network(view)


def _network_recipe(network: BaseNetwork) -> Recipe:
    view = view_of(network)
    piecewise, steps = view.detached()
    partition = view.partition
    if partition.team.size > 1:
        raise spread_over_ranks(partition.team.size)
    kind = "whole" if partition.is_whole else "part"
    if isinstance(network, PartitionedNetwork):
        kind = "partitioned"

    halo = None
    if partition.halo is not None:
        zero = field_of_table(np.zeros((len(partition.halo.cells), 1, 1)), (), 0)
        halo = pack(Piecewise(partition.halo, (zero,), ()))
    series = None
    if view.series is not None:
        series = {
            "folder": str(view.series.folder),
            "token": view.series.token,
            "times": view.series.times.tolist(),
            "time": view.origin.time,
        }
    return restore, (kind, pack(piecewise), halo, list(map(tuple, steps)), series)


def _probe_recipe(probe: Probe) -> Recipe:
    view, request = parts_of(probe)
    locate_again = methodcaller("probe", request.x, request.outside, within=request.within)
    return locate_again, (Network(view),)


copyreg.pickle(Network, _network_recipe)
copyreg.pickle(PartitionedNetwork, _network_recipe)
copyreg.pickle(Probe, _probe_recipe)
