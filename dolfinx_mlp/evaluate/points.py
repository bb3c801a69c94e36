"""The points and options that users pass to a network."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, shown
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.tables import Description
from dolfinx_mlp.tolerances import POINT_ROUNDINGS

Outside = float | complex | str
# From points `(n, d)` and how far to look `(n,)`, to the candidates of `mesh.nearest`.
FindNearest = Callable[[Array, Array], Array]


def rounding_of(x: ArrayLike) -> float:
    """How far the points `x` may be from where they were meant, as a share of their size."""
    dtype = np.asarray(x).dtype
    is_coarse = dtype.kind == "f" and dtype.itemsize < 8
    return POINT_ROUNDINGS * float(np.finfo(dtype).eps) if is_coarse else 0


class Reach(NamedTuple):
    """A point counts as inside up to a share `rounding` of its size, or the distance `within`.

    If `always`, it is moved onto the mesh from further away too.
    """

    rounding: float
    within: float = 0.0
    always: bool = False


def pull_in(
    points: Array, description: Description, reach: Reach, find_nearest: FindNearest
) -> tuple[Array, Array]:
    """Move `points` `(n, columns)` that are outside onto the mesh, if they are in `reach`.

    Returns:
        The points `(n, d)`, NaN where they are not moved; and which count as inside.
    """
    dim = description.dim
    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    finite = points.take(rows, axis=0)
    x = finite[:, :dim].copy()
    moved = np.full((len(points), dim), np.nan)
    is_near = np.zeros(len(points), bool)

    allowed = np.zeros(len(x))
    if reach.rounding:
        allowed += reach.rounding * np.hypot.reduce(finite, axis=1, initial=0)
    if reach.within:
        allowed += reach.within + description.flatness
    nearest = find_nearest(x, np.full(len(x), np.inf) if reach.always else allowed)[:, 1:]

    padding = finite[:, dim:] - description.padding[: points.shape[1] - dim]
    gaps = np.hstack([nearest - x, (np.abs(padding) - description.flatness).clip(min=0)])
    is_near[rows] = np.hypot.reduce(gaps, axis=1, initial=0) <= allowed
    moved[rows] = np.where(is_near[rows, None] | reach.always, nearest, np.nan)
    return moved, is_near


def off_plane(points: Array, description: Description) -> Array:
    """Which `points` `(n, columns)` have padding that puts them beside a flat mesh."""
    padding = points[:, description.dim :]
    flat = np.abs(padding - description.padding[: padding.shape[1]]) <= description.flatness
    return ~flat.all(axis=1)


def check_outside(outside: Outside, within: float, also: str = "") -> None:
    """Refuse options that mean nothing. The caller may have dealt with the word `also`."""
    if not (_is_number(within) and not isinstance(within, complex | bool) and within >= 0):
        raise InputError(f"within must be a distance of zero or more, not {shown(within)}.")
    if not isinstance(outside, str | float) and np.ndim(outside):
        raise InputError(
            'outside must be a number, "raise" or "nearest", and the second argument is an array. '
            "Pass all coordinates in one array, as in net(np.stack([X, Y], axis=-1))."
        )
    is_known = outside in ("raise", "nearest") if isinstance(outside, str) else _is_number(outside)
    if not is_known:
        words = f'"{also}", "raise"' if also else '"raise"'
        raise InputError(f'outside must be a number, {words} or "nearest", not {shown(outside)}.')


def _is_number(value: Outside) -> bool:
    return type(value) is float or (np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biufc")


def refuse_outside(points: Array, missing: Array) -> None:
    """Raise if some rows `missing` of `points` are outside the mesh."""
    if len(missing):
        raise InputError(
            f"{len(missing)} of {len(points)} points are outside the mesh; the first is point "
            f"{missing[0]}, at {points[missing[0]].tolist()}. "
            'Pass outside="nearest" or a fill value to accept them.'
        )


def fill_outside(values: Array, points: Array, missing: Array, outside: Outside) -> Array:
    """`values` `(n, ...)` with rows `missing` filled. A NaN coordinate always gives NaN."""
    fill = np.nan if isinstance(outside, str) else outside
    if np.iscomplexobj(fill):
        values = values.astype(complex, copy=False)
    values[missing] = fill
    if not np.isnan(fill):
        values[missing[np.isnan(points[missing]).any(axis=1)]] = np.nan
    return values
