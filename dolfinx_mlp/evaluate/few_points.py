"""Calls at a few points, as from a particle tracer. Their time is all in getting to the kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.polynomials import Basis, polynomial_gradients, polynomial_values
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.locate.index import Index
from dolfinx_mlp.locate.walk import find_cells

FEW = 256


class FewPoints:
    """The walk and the polynomials of affine cells, whose types are told only at the first call."""

    def __init__(self, index: Index, basis: Basis, gradient: bool) -> None:
        self._index, self._basis = index, basis
        self._kernel = polynomial_gradients if gradient else polynomial_values
        self._words = (index.words,) * gradient
        self._columns = len(index.sizes.axes) if gradient else 1
        self._walk: Callable[..., Any] | None = None
        self._compute: Callable[..., Any] | None = None

    def __call__(self, values: Array, x: Array) -> Array | None:
        """The results at `x` from `as_points`; None unless every point is plainly in a cell."""
        if values.dtype != np.float64 or not values.flags.c_contiguous:
            return None
        index, room = self._index, len(x) + LANES
        index.prepare_for(len(x))
        rows = max(len(index.sizes.facets), x.shape[1])
        cells, forms = np.zeros(room, np.int32), np.zeros((rows, room))
        arguments: tuple[Any, ...] = index.walk_arguments(x, cells, forms)
        self._walk = self._walk or find_cells.unchecked(*arguments)
        if (self._walk or find_cells)(*arguments):
            return None
        out = np.empty((len(x), values.shape[2] * self._columns))
        arguments = (self._basis, values, *self._words, cells, forms, out, index.sizes)
        self._compute = self._compute or self._kernel.unchecked(*arguments)
        (self._compute or self._kernel)(*arguments)
        return out
