"""What float32 asks of a mesh: a centre for the coordinates, and wider dead zones.

An export's numbers are the same for both types, so a cast cannot make them wrong. They measure
distances in float32's dead zones, and a float64 export accepts only a small share of those.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.ops import Ops, Tensor, Tensors
from dolfinx_mlp.mesh.facets import Facets
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tolerances import (
    FIT,
    POINT_ROUNDINGS,
    SINGLE_ROUNDING,
    WIDEST_GUARD,
    WITNESS_IN_SINGLE,
    widest_dead_zone,
)

# Coordinates and the dead zones' reciprocals, and their products, must stay within float32.
SINGLE_RANGE = 1e18


@dataclass(frozen=True)
class Precision:
    """How an export measures a mesh.

    Attributes:
        centre: `(d,)`, subtracted from every point first.
        widening: The ratio of float32's dead zones to the network's own; one if `obstacle`.
        obstacle: Why float32 cannot resolve the mesh, or nothing.
    """

    centre: Array
    widening: float
    obstacle: str


def read_dtype(dtype: object) -> str:
    """The name, "float32" or "float64", of a type of NumPy, PyTorch or JAX."""
    try:
        name = np.dtype(cast(DTypeLike, dtype)).name
    except TypeError:
        name = str(dtype).removeprefix("torch.")
    if name not in ("float32", "float64"):
        raise InputError(
            f"An export works in float64 or float32, not {name}: with fewer digits it "
            "cannot tell the cells apart."
        )
    return name


def refuse_obstacle(obstacle: str, way_out: str) -> None:
    """Raise if there is a reason why float32 cannot resolve a mesh."""
    if obstacle:
        raise InputError(
            f"float32 cannot resolve this mesh: {obstacle}. {way_out}, or move the mesh nearer to "
            "the origin and coarsen it."
        )


def for_precision(ops: Ops, arrays: Tensors, pair: Tensor, single: bool) -> Tensor:
    """The first of a `pair`; or the second, for a `single` argument or arrays once in float32."""
    if single:
        return pair[1]
    return ops.where(arrays["witness"] > WITNESS_IN_SINGLE, pair[0], pair[1])


def measure_precision(tables: Tables, facets: Facets, routed: bool) -> Precision:
    """Size the dead zones for the worst rounding of `w·(x - centre) + b` in float32."""
    points = tables.points
    dim = tables.description.dim
    zones = tables.dead_zones()
    # The box's nearest point to the origin: unlike its middle, this makes no coordinate larger.
    corner = np.clip(0, points.min(axis=0), points.max(axis=0))
    if np.abs(points).max() > SINGLE_RANGE or zones.min() * 2**29 < 1 / SINGLE_RANGE:
        return Precision(corner, 1.0, "its coordinates are beyond the range of that type")
    centre = corner.astype(np.float32).astype(float)
    # The difference, w, b and the products are each rounded, and then d - 1 partial sums.
    errors = POINT_ROUNDINGS * np.linalg.norm(points, axis=1)
    errors += (dim + 3) * np.linalg.norm(points - centre, axis=1)
    needed = SINGLE_ROUNDING * errors[tables.cells].max(axis=1, keepdims=True)
    if (
        tables.mesh.nodes is not None
    ):  # and so is each of the map's terms, which are the cell's size
        needed += SINGLE_ROUNDING * (dim + 3) * tables.mesh.maps.sizes[:, None]
    widening = max(1.0, FIT + float((needed / zones).max()))
    shares = (widening * zones / np.abs(facets.heights)).max(axis=1)
    if tables.radii is not None and not routed:  # the guards grow with the zones
        room = WIDEST_GUARD * np.abs(facets.heights).min(axis=1) / widest_dead_zone(zones.shape[1])
        shares = np.maximum(shares, widening * tables.radii.max(axis=1, initial=0) / room)
    if shares.max() <= widest_dead_zone(facets.heights.shape[1]):
        return Precision(centre, widening, "")
    cell = shares.argmax()
    place = ", ".join(f"{x:.9g}" for x in points[tables.cells[cell]].mean(axis=0))
    height = np.abs(facets.heights[cell]).min()
    return Precision(corner, 1.0, f"the cell at ({place}) is only {height:.2g} thick")
