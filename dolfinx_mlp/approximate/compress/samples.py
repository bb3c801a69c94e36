"""The points of the mesh that the boxes' polynomials are fitted to. They prove nothing."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.sites import find_sites
from dolfinx_mlp.kernels.groups import group_max, label_rows
from dolfinx_mlp.mesh.faces import lattice_names, point_names
from dolfinx_mlp.tables.fields import part_maxima

# With fewer, small boxes would find most of their points only through failed proofs.
FEWEST_SAMPLES = 2**15
# These count a point once for each of its cells.
MOST_SAMPLES = 2**20
# A point of the mesh stands in for one of a box if it is within this share of the box from it.
NEAR_THE_BOX = 0.005


class Units(NamedTuple):
    """How a function's values become real columns of size one, and how their errors are judged.

    Attributes:
        sizes: `(columns,)`, a value that each column's part has. Its largest is no smaller.
        parts: `(columns, parts)`, which columns make up each part.
    """

    sizes: Array
    parts: Array

    def columns(self, values: Array) -> Array:
        return np.ascontiguousarray(values).view(np.float64) / self.sizes

    def errors(self, differences: Array) -> Array:
        """The longest of the parts `(...)` of some `differences` `(..., columns)`."""
        if differences.shape[-1] == 1:
            return np.abs(differences[..., 0])
        with np.errstate(over="ignore"):
            squares = np.minimum(differences**2, np.finfo(float).max / differences.shape[-1])
        return np.sqrt((squares @ self.parts).max(axis=-1))


class Samples(NamedTuple):
    """Points `x` `(n, d)` with their `values` `(n, columns)`.

    Attributes:
        jumps: `(n,)`. Where cells disagree, the values are in the middle, and this far from some.
    """

    x: Array
    values: Array
    jumps: Array

    def take(self, rows: Array | slice) -> "Samples":
        return Samples(self.x[rows], self.values[rows], self.jumps[rows])

    def near(self, low: Array, high: Array) -> "Samples":
        """Those in a box, or just outside it."""
        margins = NEAR_THE_BOX * (high - low)
        return self.take(((self.x >= low - margins) & (self.x <= high + margins)).all(axis=1))

    def for_box(self, low: Array, high: Array) -> "Samples":
        """Those `near` a box; or if there are none, the nearest one, since a fit needs some."""
        near = self.near(low, high)
        if len(near.x):
            return near
        gaps = np.maximum(low - self.x, self.x - high) / (high - low)
        return self.take(gaps.max(axis=1).argmin(keepdims=True))

    def joined(self, other: "Samples") -> "Samples":
        return Samples(*map(np.concatenate, zip(self, other, strict=True)))


def samples_of(evaluator: Evaluator) -> tuple[Samples, Units]:
    """A lattice in each cell, or on a very large mesh in some. They come in random order."""
    piecewise = evaluator.piecewise
    mesh = piecewise.tables.mesh
    shape = mesh.shape
    count = len(mesh.cells)
    divisions = max(field.degree for field in piecewise.fields) + 1
    while count * shape.lattice_size(divisions) < FEWEST_SAMPLES and divisions < 64 // shape.dim:
        divisions += 1
    indices = shape.exponents(divisions)
    rng = np.random.default_rng(0)
    cells = np.sort(rng.permutation(count)[: MOST_SAMPLES // len(indices) + 1]).astype(np.int32)

    forms = indices / divisions
    values = evaluator.in_cells(cells.repeat(len(forms)), np.tile(forms, (len(cells), 1)))
    # A quotient has no value where its Jacobian vanishes.
    is_finite = np.isfinite(values).all(axis=1)
    values = values[is_finite]
    widths = [part.size * (1 + piecewise.is_complex) for part in piecewise.parts]
    largest = part_maxima(piecewise.parts, values)
    units = Units(
        np.where(largest > 0, largest, 1).repeat(widths), np.eye(len(widths)).repeat(widths, axis=0)
    )

    names = lattice_names(shape, point_names(mesh.points)[mesh.cells[cells]], indices)
    labels, first = label_rows(names.reshape(-1, 1)[is_finite])
    columns = units.columns(values)
    highest = group_max(labels, len(first), columns)
    lowest = -group_max(labels, len(first), -columns)
    x = mesh.maps_of(cells).positions(forms).reshape(len(is_finite), -1)[is_finite][first]
    samples = Samples(x, (highest + lowest) / 2, units.errors((highest - lowest) / 2))
    return samples.take(rng.permutation(len(x))), units


def samples_in_box(
    partition: Partition, evaluator: Evaluator, units: Units, low: Array, high: Array, count: int
) -> Samples:
    """Chebyshev's `count` points along each axis of a box, or the mesh's nearest to them.

    A fit is worst on its box's faces, and the cells' own lattices have no points there.
    """
    shares = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    grid = shares[np.indices([count] * len(low)).reshape(len(low), -1).T]
    extents = high - low
    sites = find_sites(partition, low + grid * extents, np.nan, extents.max() / count, True)
    values = units.columns(sites.values(evaluator, gradient=False).reshape(len(grid), -1))
    samples = Samples(sites.sought, values, np.zeros(len(grid)))
    return samples.take(np.isfinite(values).all(axis=1)).near(low, high)
