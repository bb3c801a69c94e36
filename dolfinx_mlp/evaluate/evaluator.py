"""A rank's tables together with what is built from them on first use."""

from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.index import Index
from dolfinx_mlp.evaluate.points import (
    Outside,
    check_outside,
    fill_outside,
    read_points,
    refuse_outside,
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

    def at(self, x: Any, outside: Outside, gradient: bool) -> Array:
        """The values or gradients at a user's points."""
        about, values = self.tables.description, self.tables.values
        check_outside(outside)
        points, leading = read_points(x, about)
        out, missing = self.index.values_at(values, points, gradient)
        if missing is not None:
            if outside == "raise":
                refuse_outside(points, missing)
            if outside == "nearest":
                strays = points[missing, : about.dim].copy()
                strays[~np.isfinite(points[missing]).all(axis=1)] = np.nan
                nearest = self.index.nearest(strays)[:, 1:].copy()
                out[missing], lost = self.index.values_at(values, nearest, gradient)
                missing = missing[:0] if lost is None else missing[lost]
            out = fill_outside(out, points, missing, outside)
        return out.reshape(leading + about.value_shape + (about.dim,) * gradient)
