"""Numbers of all ranks, closed up so that they have no gaps."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.ranks.ghosts import route_to_owners
from dolfinx_mlp.ranks.team import Team


class ClosedUp:
    """The `numbers` `(n,)` below `end`, of all ranks, counted in their order. Collective.

    Each rank gets one stretch of them, and the stretches follow each other as the ranks do.

    Attributes:
        route: From each of the `numbers` to the rank whose stretch has it.
        kept: For each number of this rank's stretch, a row that arrives with it.
        numbers: `(n,)`, the new ones, below `total`.
    """

    def __init__(self, team: Team, numbers: Array, end: int | None = None) -> None:
        if end is None:
            end = int(team.allreduce(numbers.max(initial=0), "max")) + 1
        self._team = team
        self.route = team.route(numbers // (end // team.size + 1))
        arrived = self.route.forward(numbers)
        distinct, self.kept, places = np.unique(arrived, return_index=True, return_inverse=True)
        self.arrived_count = len(arrived)
        self.numbers = self.route.backward(team.offset(len(distinct)) + places)
        self.total = team.total(len(distinct))

    def stretch_of(self, rows: Array) -> Array:
        """This rank's stretch of all ranks' `rows` `(n, ...)`, one for each number. Collective."""
        return self.route.forward(rows).take(self.kept, axis=0)

    def look_up(self, rows: Array, wanted: Array) -> Array:
        """The same for the new numbers that are `wanted` `(w,)`, wherever they are. Collective."""
        stretch = self.stretch_of(rows)
        start = self._team.offset(len(stretch))
        route, places = route_to_owners(self._team, range(start, start + len(stretch)), wanted)
        return route.backward(stretch.take(places, axis=0))
