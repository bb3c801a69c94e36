"""The paper's scalar representation theorem: open cells, and zero on the skeleton."""

import numpy as np

from dolfinx_mlp.construct.part import Part
from dolfinx_mlp.construct.regions import Regions


def zero_skeleton(part: Part) -> Regions:
    return Regions("zero", closed=np.zeros(part.cells.shape, bool))
