"""The paper's interior representation: the half-open rule alone, which may miss the boundary."""

from dolfinx_mlp.construct.part import Part
from dolfinx_mlp.construct.regions import Regions
from dolfinx_mlp.construct.star import closed_toward_star


def interior(part: Part) -> Regions:
    return Regions("cell", closed_toward_star(part))
