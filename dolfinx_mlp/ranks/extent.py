"""The space that all ranks' cells take up."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.cells import Cells
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tolerances import dead_zone


class Extent(NamedTuple):
    """The lowest and highest coordinates `box` `(2, d)`; the rest is as in `Description`."""

    box: Array
    levels: tuple[float, ...]
    flatness: float

    @property
    def dim(self) -> int:
        return self.box.shape[1]


def find_extent(team: Team, cells: Cells) -> Extent:
    """A mesh whose last coordinates are constant leaves them out, if it is flat. Collective."""
    if not team.any(len(cells.vertices)):
        raise InputError("The mesh has no cells on any rank. Check how it was made.")
    points = cells.points if cells.nodes is None else cells.nodes.reshape(-1, cells.nodes.shape[2])
    box = box_around(team, points)
    flatness = float(dead_zone(np.abs(box).max(), cells.single_precision))
    dim = cells.shape.dim
    if (box[1, dim:] - box[0, dim:] > flatness).any():
        dim = box.shape[1]
    return Extent(box[:, :dim].copy(), tuple(box[:, dim:].mean(axis=0).tolist()), flatness)


def box_around(team: Team, points: Array) -> Array:
    """The lowest and the highest coordinates `(2, d)` of all ranks' `points`. Collective."""
    negated_lows = [-x.min(initial=np.inf) for x in points.T]
    highs = [x.max(initial=-np.inf) for x in points.T]
    # Adding zero turns -0.0 into 0.0.
    return team.allreduce([negated_lows, highs], "max") * [[-1], [1]] + 0.0
