"""Calls at a few points, as from a particle tracer. Their time is all in getting to the kernels."""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.lattice_values import LatticeValues
from dolfinx_mlp.evaluate.polynomials import polynomial_gradients, polynomial_values
from dolfinx_mlp.kernels.jit import Kernel
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.locate.index import Index
from dolfinx_mlp.locate.walk import find_cells

FEW_POINTS = 256


class FewPoints:
    """The walk and the polynomials of affine cells, whose types are told only at the first call."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self._compiled: dict[Kernel, Callable[..., object] | None] = {}

    def __call__(self, fields: Sequence[LatticeValues], x: Array, gradient: bool) -> Array | None:
        """The results at `x` from `as_points`; None unless every point is plainly in a cell."""
        for values in fields:
            if values.table is None or values.field.is_complex:
                return None
        index = self._index
        index.prepare_for(len(x))
        cells = np.zeros(len(x) + LANES, np.int32)
        forms = np.zeros((max(len(index.sizes.facets), x.shape[1]), len(cells)))
        if self._run(find_cells, *index.walk_arguments(x, cells, forms)):
            return None

        results = []
        for values in fields:
            table = np.ascontiguousarray(values.table)
            if gradient:
                out = np.empty((len(x), table.shape[2] * len(index.sizes.axes)))
                arguments = (values.basis, table, cells, index.words, cells, forms, out)
                self._run(polynomial_gradients, *arguments, index.sizes)
            else:
                out = np.empty((len(x), table.shape[2]))
                self._run(polynomial_values, values.basis, table, cells, forms, out, index.sizes)
            results.append(out)
        return results[0] if len(results) == 1 else np.hstack(results)

    def _run(self, kernel: Kernel, *arguments: object) -> object:
        compiled = self._compiled.get(kernel)
        if compiled is None:
            compiled = self._compiled[kernel] = kernel.unchecked(*arguments)
        return (compiled or kernel)(*arguments)
