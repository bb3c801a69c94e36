"""The paper's half-open decomposition: every face belongs to the region of one cell."""

import numpy as np

from dolfinx_mlp.construct.part import Part
from dolfinx_mlp.construct.regions import Regions
from dolfinx_mlp.construct.shelling import search_decomposition
from dolfinx_mlp.construct.star import closed_toward_star


def half_open(part: Part) -> Regions:
    closed = closed_toward_star(part)
    if part.team.any((part.boundary & ~closed).any()):
        to_root = part.team.route(np.zeros(len(part.cells), np.int32))
        corners = to_root.forward(part.points[part.cells])
        with part.team.together():
            closed = search_decomposition(corners) if len(corners) else closed[:0]
        closed = to_root.backward(closed)
    return Regions("cell", closed)
