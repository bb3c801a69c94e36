"""One box's polynomial, and the best place to cut the box in two."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dolfinx_mlp.approximate.compress.samples import Samples, Units
from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tolerances import LAWSON_FLOOR, RIDGE, UNDERFLOW

# A fit looks at this many samples for each coefficient, and then at the worst of the others.
SAMPLES_PER_TERM = 20
CHUNK_POINTS = 2**12
UNTHREADED_PRODUCTS = 2**18
EXCHANGES = 14
LAWSON_STEPS = 5
# A sample that comes in has this share of the largest weight.
NEW_WEIGHT = 0.1
# Levelling goes on to this share of the goal, since a proof with more room is quicker.
ENOUGH = 0.95
# Where a box may be cut, as shares of its samples' range. The first wins a tie.
CUTS = np.array([1 / 2, 1 / 3, 2 / 3, 1 / 5, 4 / 5])


@dataclass(frozen=True, eq=False)
class Box:
    """The points above `low` `(d,)` and up to `high`, with a polynomial.

    Attributes:
        coefficients: `(N, columns)`, in the `chebyshev_basis` of the box.
        error: The largest at its `samples`.
        has_own_samples: Whether those include a grid on this very box.
        is_levelled: Whether the error has been made as small as it will get.
        caution: The error counts this many times, since a proof has failed on the box.
    """

    low: Array
    high: Array
    samples: Samples
    degree: int
    coefficients: Array
    error: float
    has_own_samples: bool = False
    is_levelled: bool = False
    caution: float = 1.0

    def basis_at(self, x: Array) -> Array:
        return chebyshev_basis((x - self.low) / (self.high - self.low), self.degree)


@cache
def term_degrees(dim: int, degree: int) -> Array:
    """The degrees `(N, d)` along each axis of the terms of a total `degree`."""
    return simplex(dim).exponents(degree)[:, 1:]


def chebyshev_basis(shares: Array, degree: int) -> Array:
    """The basis `(n, N)` at the points that lie these `shares` `(n, d)` across their box."""
    t = 2 * shares.T - 1
    along = np.ones((degree + 1, *t.shape))
    for power in range(1, degree + 1):
        along[power] = t if power == 1 else 2 * t * along[power - 1] - along[power - 2]
    degrees = term_degrees(len(t), degree)
    basis = along[degrees[:, 0], 0]
    for axis in range(1, len(t)):
        basis *= along[degrees[:, axis], axis]
    return basis.T


def fitted(low: Array, high: Array, samples: Samples, degree: int, units: Units) -> Box:
    """The box with the least-squares fit to its first samples."""
    box = Box(low, high, samples, degree, np.empty(0), np.inf)
    few = samples.take(slice(SAMPLES_PER_TERM * len(term_degrees(len(low), degree))))
    basis = box.basis_at(few.x)
    box = replace(box, coefficients=_solved(_gram(basis, basis), basis.T @ few.values))
    return replace(box, error=float(errors_at(box, box.samples, units).max()))


def levelled(box: Box, units: Units, goal: float) -> Box:
    """The same with a fit that is nearer to the least largest error, by Lawson's reweighting."""
    errors = errors_at(box, box.samples, units)
    best = replace(box, error=float(errors.max()), is_levelled=True)
    size = SAMPLES_PER_TERM * len(box.coefficients) // 4
    rows = np.arange(min(size, len(errors)))
    weights = np.zeros(len(errors))
    weights[rows] = errors[rows]
    for _ in range(EXCHANGES):
        if best.error <= ENOUGH * goal:
            break
        worst = np.argsort(-errors)[: size // 2 + 1]
        weights[worst] = np.maximum(weights[worst], weights.max() * NEW_WEIGHT)
        rows = np.union1d(rows, worst)
        samples = box.samples.take(rows)
        basis = box.basis_at(samples.x)
        own = weights[rows] + UNDERFLOW
        for _ in range(LAWSON_STEPS):
            own /= own.sum()
            weighted = basis * own[:, None]
            coefficients = _solved(_gram(weighted, basis), weighted.T @ samples.values)
            misses = units.errors(basis @ coefficients - samples.values) + samples.jumps
            # No fit has a largest error below this one's weighted mean.
            if own @ misses**2 > goal**2:
                return best
            own *= misses / (misses.max() or 1) + LAWSON_FLOOR
        weights[rows] = own
        trial = replace(best, coefficients=coefficients)
        errors = errors_at(trial, box.samples, units)
        if errors.max() < best.error:
            best = replace(trial, error=float(errors.max()))
    return best


def best_cut(box: Box, units: Units, thinnest: float) -> tuple[int, float] | None:
    """The axis and the level that leave the least errors; None if all samples are at one place."""
    samples = box.samples
    # Some samples lie just outside the box.
    lowest = np.maximum(samples.x.min(axis=0), box.low)
    extents = np.minimum(samples.x.max(axis=0), box.high) - lowest
    # The longest axis wins a tie.
    axes = [axis for axis in np.argsort(-extents).tolist() if extents[axis] > thinnest]
    if not axes:
        return None
    cut_axes = np.repeat(axes, len(CUTS))
    levels = lowest[cut_axes] + extents[cut_axes] * np.tile(CUTS, len(axes))

    few = samples.take(slice(SAMPLES_PER_TERM * len(box.coefficients)))
    basis = box.basis_at(few.x)
    rests = few.values - basis @ box.coefficients
    is_below = few.x.T[cut_axes] <= levels[:, None]
    gram = _gram(basis, basis)
    grams = np.array([_gram(basis[own], basis[own]) for own in is_below])
    sides = np.concatenate([is_below, ~is_below])
    loads = basis.T @ (sides[:, :, None] * rests)
    changes = _solved(np.concatenate([grams, gram - grams]), loads, np.trace(gram) / len(gram))
    misses = (units.errors(basis @ changes - rests) + few.jumps) * sides
    # A side counts by its samples, or cutting off a sliver would always seem best.
    counts = sides.sum(axis=1)
    means = np.sqrt((misses**2).sum(axis=1) / counts.clip(min=1))
    best = (counts * np.sqrt(means * misses.max(axis=1))).reshape(2, -1).sum(axis=0).argmin()
    return int(cut_axes[best]), float(levels[best])


def _gram(left: Array, right: Array) -> Array:
    """`left.T @ right`, in products too small for BLAS's threads, which crawl on a busy machine."""
    size = left.shape[1]
    rows = max(UNTHREADED_PRODUCTS // size**2, 1)
    whole = len(left) // rows * rows
    lefts, rights = (array[:whole].reshape(-1, rows, size) for array in (left, right))
    return (lefts.swapaxes(1, 2) @ rights).sum(axis=0) + left[whole:].T @ right[whole:]


def _solved(gram: Array, loads: Array, size: float | None = None) -> Array:
    """The mesh may fill little of a box, and the ridge keeps the polynomial tame in the rest."""
    count = gram.shape[-1]
    size = np.trace(gram) / count if size is None else size
    return np.linalg.solve(gram + RIDGE * size * np.eye(count), loads)


def errors_at(box: Box, samples: Samples, units: Units) -> Array:
    """Those `(n,)` of a box's polynomial."""
    errors = samples.jumps.copy()
    for start in range(0, len(errors), CHUNK_POINTS):
        chunk = slice(start, start + CHUNK_POINTS)
        fits = box.basis_at(samples.x[chunk]) @ box.coefficients
        errors[chunk] += units.errors(fits - samples.values[chunk])
    return errors
