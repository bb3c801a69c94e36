"""Closed cells, which overlap on the skeleton; the output is divided by how many hold the point."""

import numpy as np

from dolfinx_mlp.construct.part import Part
from dolfinx_mlp.construct.regions import Regions


def averaged(part: Part) -> Regions:
    return Regions("overlap", closed=np.ones(part.cells.shape, bool))
