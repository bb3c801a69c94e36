"""The nodal basis of `shapes.nodal`, on tensors."""

from functools import reduce
from itertools import accumulate
from operator import add
from typing import NamedTuple, Self

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.ops import Coordinates, Ops, Tensor
from dolfinx_mlp.shapes.nodal import factors, recurrence
from dolfinx_mlp.shapes.shape import Shape


class TensorBasis(NamedTuple):
    """A lattice in plain numbers.

    Attributes:
        ends: Where the reference coordinates of each factor of the shape end.
        forms, size: F and M.
    """

    ends: tuple[int, ...]
    steps: list[list[float]]
    forms: int
    size: int

    @classmethod
    def of(cls, shape: Shape, degree: int) -> Self:
        steps = recurrence(shape, degree).tolist()
        ends = tuple(accumulate(shape.factors))
        return cls(ends, steps, shape.facet_count, shape.lattice_size(degree))

    def with_complements(self, ops: Ops, coordinates: Tensor, whole: float) -> Tensor:
        """The forms `(..., F)`. With the complements taken so, rounding only moves the point."""
        spans = zip((0, *self.ends), self.ends, strict=False)
        rests = [whole - ops.sum(coordinates[..., start:end])[..., None] for start, end in spans]
        return ops.concat([*rests, coordinates])

    def __call__(self, ops: Ops, table: Tensor, scaled: Tensor) -> Tensor:
        """The basis `(..., M)` at `degree` times the reference coordinates, by `factor_table`."""
        forms = self.with_complements(ops, scaled, len(self.steps))
        every = ops.concat(factors(self.steps, forms, ops.constant(forms) * 0 + 1))
        return self._products(ops, every, table, -1)

    def by_rows(self, ops: Ops, table: Tensor, scaled: Coordinates) -> Tensor:
        """The same as `(M, n)`, from a vector for each coordinate."""
        spans = zip((0, *self.ends), self.ends, strict=False)
        complements = [len(self.steps) - reduce(add, scaled[start:end]) for start, end in spans]
        one = ops.constant(scaled[0]) * 0 + 1
        by_form = [factors(self.steps, form, one) for form in [*complements, *scaled]]
        every = [factor for of_power in zip(*by_form, strict=True) for factor in of_power]
        return self._products(ops, ops.stack(every), table, 0)

    def _products(self, ops: Ops, every: Tensor, table: Tensor, axis: int) -> Tensor:
        basis = ops.take(every, table[0], axis)
        for i in range(1, min(self.forms, len(self.ends) * len(self.steps))):
            basis = basis * ops.take(every, table[i], axis)
        return basis


def factor_table(shape: Shape, degree: int) -> Array:
    """The factors `(F, M)` of each basis function. Those other than one come first."""
    places = shape.exponents(degree) * shape.facet_count + np.arange(shape.facet_count)
    return -np.sort(-places, axis=1).T
