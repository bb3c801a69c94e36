"""A vector's ghost entries, and the ranks that own them."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.ranks.team import Route, Team


def route_to_owners(team: Team, owned: range, numbers: Array) -> tuple[Route, Array]:
    """The way from some `numbers` to the ranks whose stretches have them. Collective.

    Returns:
        That way, and the places in this rank's `owned` stretch of those that come here.
    """
    ends = team.gather(owned.stop, None)
    route = team.route(np.searchsorted(ends, numbers, side="right"))
    return route, route.forward(numbers) - owned.start


class Ghosts:
    """For a vector of the `owned` entries and then those with the numbers `ghosts`. Collective."""

    def __init__(self, team: Team, owned: range, ghosts: Array) -> None:
        self._count = len(owned)
        self._route, self._places = route_to_owners(team, owned, ghosts)

    def summed(self, vector: Array) -> Array:
        """The owned entries, with those of all ranks' ghosts added."""
        owned = vector[: self._count].copy()
        np.add.at(owned, self._places, self._route.forward(vector[self._count :]))
        return owned

    def spread(self, owned: Array) -> Array:
        """The whole vector, whose ghosts have their owners' values. That is `summed` transposed."""
        return np.concatenate([owned, self._route.backward(owned[self._places])])
