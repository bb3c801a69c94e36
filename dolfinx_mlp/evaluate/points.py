"""The points that users pass to a network, and all that happens to those outside its mesh."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, as_points, shown
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.tables import Description
from dolfinx_mlp.tolerances import POINT_ROUNDINGS

Outside = float | complex | str
# From points `(n, d)` and how far to look `(n,)`, to the candidates of `mesh.nearest`.
FindNearest = Callable[[Array, Array], Array]


def rounding_of(dtype: np.dtype) -> float:
    """How far points of this type may be from where they were meant, as a share of their size."""
    is_coarse = dtype.kind == "f" and dtype.itemsize < 8
    return POINT_ROUNDINGS * float(np.finfo(dtype).eps) if is_coarse else 0


class Query(NamedTuple):
    """A user's points, and what is to become of those outside the mesh.

    Attributes:
        points: `(n, columns)`, in float64.
        leading: The shape that they had, without the coordinates.
        given_type: Theirs, which says how far rounding may have moved them.
        within: A point counts as inside up to this distance.
    """

    points: Array
    leading: tuple[int, ...]
    given_type: np.dtype
    outside: Outside
    within: float

    @property
    def takes_nearest(self) -> bool:
        return isinstance(self.outside, str) and self.outside == "nearest"

    @property
    def may_move(self) -> bool:
        """Whether `pull_in` can do anything."""
        return bool(rounding_of(self.given_type) or self.within or self.takes_nearest)

    def unfilled(self, rows: Array | None = None) -> "Query":
        """The query for some `rows`, or all, that leaves NaN for its caller to refuse or fill."""
        outside = "nearest" if self.takes_nearest else np.nan
        if rows is None:
            return Query(self.points, self.leading, self.given_type, outside, self.within)
        return Query(self.points[rows], (len(rows),), self.given_type, outside, self.within)

    def pull_in(
        self, missing: Array, description: Description, find_nearest: FindNearest
    ) -> tuple[Array, Array]:
        """Move the rows `missing`, which are outside, onto the mesh if they may go there.

        Returns:
            Their points `(n, d)`, NaN where they are not moved; and which count as inside.
        """
        dim = description.dim
        points = self.points[missing]
        rows = np.flatnonzero(np.isfinite(points).all(axis=1))
        finite = points.take(rows, axis=0)
        x = finite[:, :dim].copy()
        moved = np.full((len(points), dim), np.nan)
        is_near = np.zeros(len(points), bool)

        allowed = np.zeros(len(x))
        rounding = rounding_of(self.given_type)
        if rounding:
            allowed += rounding * np.hypot.reduce(finite, axis=1, initial=0)
        if self.within:
            allowed += self.within + description.flatness
        reach = np.full(len(x), np.inf) if self.takes_nearest else allowed
        nearest = find_nearest(x, reach)[:, 1:]

        padding = finite[:, dim:] - description.padding[: points.shape[1] - dim]
        gaps = np.hstack([nearest - x, (np.abs(padding) - description.flatness).clip(min=0)])
        is_near[rows] = np.hypot.reduce(gaps, axis=1, initial=0) <= allowed
        moved[rows] = np.where(is_near[rows, None] | self.takes_nearest, nearest, np.nan)
        return moved, is_near

    def refuse(self, missing: Array) -> None:
        """Raise if the user has asked for that, and some rows `missing` are outside the mesh."""
        if len(missing) and self.outside == "raise":
            raise InputError(
                f"{len(missing)} of {len(self.points)} points are outside the mesh; the first is "
                f"point {missing[0]}, at {self.points[missing[0]].tolist()}. "
                'Pass outside="nearest" or a fill value to accept them.'
            )

    def filled(self, values: Array, missing: Array) -> Array:
        """`values` `(n, ...)` with rows `missing` filled. A NaN coordinate always gives NaN."""
        if not len(missing) and isinstance(self.outside, float | str):
            return values
        fill = np.nan if isinstance(self.outside, str) else self.outside
        if np.iscomplexobj(fill):
            values = values.astype(complex, copy=False)
        values[missing] = fill
        if not np.isnan(fill):
            values[missing[np.isnan(self.points[missing]).any(axis=1)]] = np.nan
        return values


def read_query(x: ArrayLike, description: Description, outside: Outside, within: float) -> Query:
    """Check a user's points and options."""
    check_outside(outside, within)
    points, leading = as_points(x, description.columns)
    given_type = x.dtype if isinstance(x, np.ndarray) else np.asarray(x).dtype
    return Query(points, leading, given_type, outside, within)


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
