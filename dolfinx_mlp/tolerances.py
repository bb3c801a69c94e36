"""Every geometric tolerance, as a share of the dead zone.

A point is "on" a plane when it is within the dead zone's half-width `tol`. For a mesh vertex to be
on all its planes, three errors must fit in `tol` together: the plane's fit (FIT), the vertex's
move when doubled nodes are welded (WELD), and the rounding of the point and of `w·x + b`, which
takes a few ulps of the 10 that remain.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import MAX_COORDINATE

EPS = float(np.finfo(np.float64).eps)

DEAD_ZONE_ULPS = 32
# Coordinates stored in float32 are still computed with in float64, so only they are rounded.
FLOAT32_DEAD_ZONE_ULPS = 4
FIT = 10 / 32
WELD = 12 / 32
# Boxes reach this many dead zones beyond their cells, past any point that a gate accepts.
BOX_PADDING = 4
# A point of a coarser type has been rounded, and perhaps computed in that type: this many of its
# epsilons, times its distance from the origin, may lie between it and the mesh.
POINT_EPSILONS = 2
# Basix and DOLFINx's compiled code agree to this share of a value's terms, at any degree.
DOF_ROUNDING = 1e-9


def dead_zone(magnitude: Array, single_precision: bool = False) -> Array:
    """The half-width of the dead zone where coordinates are as large as `magnitude`."""
    ulps = FLOAT32_DEAD_ZONE_ULPS * 2**29 if single_precision else DEAD_ZONE_ULPS
    return ulps * np.spacing(np.maximum(magnitude, 1 / MAX_COORDINATE))


def widest_dead_zone(dim: int) -> float:
    """The largest share of a cell's height that a dead zone may take.

    Moving all facets out by this share raises a form by under a quarter of its largest vertex
    value, which is the headroom that the localizer leaves.
    """
    return 1 / (8 * (dim + 1))
