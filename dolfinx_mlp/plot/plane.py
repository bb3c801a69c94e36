"""The plane that a picture shows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array, as_numbers
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.tables import Tables


@dataclass(frozen=True)
class Plane:
    """The points that differ from `origin` `(d,)` along the `free` axes alone.

    Attributes:
        box: `(2, 2)`, the range along each free axis of the cells that reach the plane.
    """

    origin: Array
    free: list[int]
    box: Array
    title: str


def axis_names(dim: int) -> list[str]:
    """What pictures and tables call the coordinates."""
    return list("xyz"[:dim]) if dim <= 3 else [f"x{axis}" for axis in range(dim)]


def choose_plane(tables: Tables, at: Mapping[str, float]) -> Plane:
    """The plane with the coordinates `at`, or one through the middle of the mesh."""
    dim = tables.description.dim
    names = axis_names(dim)
    count = max(dim - 2, 0)
    if at and not (isinstance(at, Mapping) and len(at) == count and set(at) <= set(names)):
        wanted = f"{count} of {', '.join(names)}" if count else "no coordinate"
        raise InputError(f"A picture in {dim}D holds {wanted} fixed, so at={at} does not fit.")
    fixed = [names.index(name) for name in at] or list(range(2, dim))
    free = [axis for axis in range(dim) if axis not in fixed]
    corners = (
        tables.points[tables.cells]
        if tables.mesh.nodes is None
        else tables.mesh.maps.control_points()
    )
    low = corners.min(axis=1)
    high = corners.max(axis=1)
    slack = tables.dead_zones().max(axis=1, keepdims=True)

    def reaching(origin: Array) -> Array:
        return ((low - slack <= origin) & (origin <= high + slack))[:, fixed].all(axis=1)

    origin = (low.min(axis=0) + high.max(axis=0)) / 2
    if at:
        origin[fixed] = as_numbers(list(at.values()), "at")
    elif tables.description.rule.is_zero or not reaching(origin).any():
        # The middle may lie between two parts, or on facets where the network is zero.
        centres = corners.mean(axis=1)
        origin = centres[np.abs(centres - origin)[:, fixed].sum(axis=1).argmin()]
    title = ", ".join(f"{names[i]} = {origin[i]:.10g}" for i in fixed)
    cut = reaching(origin)
    if not cut.any():
        spans = (f"{names[i]} from {low[:, i].min():g} to {high[:, i].max():g}" for i in fixed)
        raise InputError(f"The slice {title} misses the mesh, which has {', '.join(spans)}.")
    box = np.column_stack([low[cut].min(axis=0), high[cut].max(axis=0)])
    return Plane(origin, free, box[free], title)
