"""One coarse grid, for putting points together with their neighbours or with their rank."""

from typing import NamedTuple, Self

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import axes_of, kernel


class Bins(NamedTuple):
    """Along each axis `(d,)`: the lowest coordinate, the bins per length, and their number."""

    low: Array
    scales: Array
    counts: Array

    @classmethod
    def over(cls, box: Array, wanted: int) -> Self:
        """No more than about `wanted` bins, as near to cubes as the `box` `(2, d)` allows."""
        sides = np.maximum(box[1] - box[0], (box[1] - box[0]).max() / wanted)
        ranked = -np.sort(-np.log(sides))
        density = ((np.log(wanted) - ranked.cumsum()) / np.arange(1, len(sides) + 1)).min()
        counts = np.round(sides * np.exp(density)).clip(min=1)
        return cls(box[0].copy(), counts / sides, counts)

    @property
    def size(self) -> int:
        return int(self.counts.prod())

    def of(self, x: Array) -> Array:
        """The bin `(n,)` that is nearest to each of `x` `(n, columns)`."""
        bins = np.empty(len(x), np.int32)
        _find_bins(self, x, bins, axes_of(len(self.low)))
        return bins


@kernel
def _find_bins(grid: Bins, x: Array, bins: Array, axes: tuple) -> None:
    low, scales, counts = grid
    for row in range(len(x)):
        number = 0.0
        for j in range(len(axes)):
            place = (x[row, j] - low[j]) * scales[j]
            place = place if place > 0 else 0.0
            number = number * counts[j] + np.floor(place if place < counts[j] else counts[j] - 1)
        bins[row] = np.int32(number)
