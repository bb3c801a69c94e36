"""The same cells in two partitions of a mesh, found by hashes of their nodes."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.ranks.team import Route, Team


class Twins(NamedTuple):
    """The way from each of some cells to the same cell of another partition.

    Attributes:
        wanted: The other's cells on this rank that the `route` brings requests for.
    """

    route: Route
    wanted: Array

    def fetch(self, rows: Array) -> Array:
        """For each of the cells, its twin's among the other partition's `rows`. Collective."""
        return self.route.backward(rows[self.wanted])


def find_twins(team: Team, sought: Array, offered: Array) -> Twins | None:
    """For the hashes `sought`; None unless each is `offered` once among all ranks. Collective."""
    count = len(sought)
    groups = Rendezvous(team, np.concatenate([sought, offered]).view(np.int64)[:, None])
    offers = np.zeros((count + len(offered), 3))
    offers[count:, 0] = 1
    offers[count:, 1] = team.rank
    offers[count:, 2] = np.arange(len(offered))
    offer_counts, ranks, places = groups.reduce(offers, group_sum)[:count].T
    if team.any((offer_counts != 1).any()):
        return None
    route = team.route(ranks.astype(np.int32))
    return Twins(route, route.forward(places.astype(np.int32)))
