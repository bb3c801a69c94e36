"""Most points need one trip: to the rank that has most cells around them, and back."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.evaluator import Evaluator, Polynomials
from dolfinx_mlp.locate.bins import Bins
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.ranks.extent import box_around
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tables import Tables

# Every rank holds them all.
MAX_BINS = 2**18
CELLS_PER_BIN = 4


class Shortcut:
    """A likely rank for each point. Its calls are collective."""

    def __init__(self, team: Team, tables: Tables) -> None:
        wanted = min(team.total(len(tables.cells)) // CELLS_PER_BIN + 1, MAX_BINS)
        self._team = team
        self._bins = Bins.over(box_around(team, tables.points), wanted)
        centres = self._bins.of(centroids(tables.points, tables.cells))
        votes = np.bincount(centres, minlength=self._bins.size) * team.size + team.rank
        self._ranks = (team.allreduce(votes, "max") % team.size).astype(np.int32)

    def values(self, evaluator: Evaluator, x: Array, gradient: bool) -> Array:
        """The results `(n, m)` at `x` `(n, d)`; NaN unless plainly in a cell of the likely rank."""
        route = self._team.route(self._ranks.take(self._bins.of(x)))
        results, missing = Polynomials(evaluator, gradient).at_points(route.forward(x), True)
        if missing is not None:
            results[missing] = np.nan
        return route.backward(results)
