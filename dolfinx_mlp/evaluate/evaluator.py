"""A rank's tables together with what is built from them on first use."""

from functools import cached_property
from typing import Any

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.index import Index
from dolfinx_mlp.evaluate.points import (
    Outside,
    check_outside,
    fill_outside,
    padding_levels,
    pull_in,
    read_points,
    refuse_outside,
    rounding_of,
)
from dolfinx_mlp.tables import Tables


class Evaluator:
    """Routed values in one process. `tables` may give way to others of the same hidden layers."""

    def __init__(self, tables: Tables, parent: "Evaluator | None" = None) -> None:
        self.tables = tables
        self._parent = parent

    @cached_property
    def index(self) -> Index:
        return self._parent.index if self._parent else Index(self.tables)

    def __reduce__(self) -> tuple[type, tuple[Tables]]:
        return Evaluator, (self.tables,)

    def within_rounding(self, points: Array, rounding: float) -> Array:
        """`points` `(n, columns)`, with those that only `rounding` put outside on the mesh."""
        about, points = self.tables.description, points.copy()
        missing = self.index.values_at(self.tables.values, points, False)[1]
        if missing is not None:
            moved, near = pull_in(points[missing], about, rounding, False, self.index.nearest)
            points[missing[near], : about.dim] = moved[near]
            points[missing[near], about.dim :] = padding_levels(about)[
                : points.shape[1] - about.dim
            ]
        return points

    def at(self, x: Any, outside: Outside, gradient: bool) -> Array:
        """The values or gradients at a user's points."""
        about, values = self.tables.description, self.tables.values
        check_outside(outside)
        points, leading = read_points(x, about)
        out, missing = self.index.values_at(values, points, gradient)
        if missing is not None:
            if (rounding := rounding_of(x)) or outside == "nearest":
                moved, _ = pull_in(
                    points[missing], about, rounding, outside == "nearest", self.index.nearest
                )
                out[missing], lost = self.index.values_at(values, moved, gradient)
                missing = missing[:0] if lost is None else missing[lost]
            if outside == "raise":
                refuse_outside(points, missing)
            out = fill_outside(out, points, missing, outside)
        return out.reshape(leading + about.value_shape + (about.dim,) * gradient)
