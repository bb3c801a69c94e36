"""One step of Newton's method in a mapped cell, on eight points side by side.

It is plain arithmetic, and is traced into vector instructions for each shape and degree. A cell's
record holds its first node, the reciprocal of its size, its dead zone in that unit, and the
monomial coefficients of its map around the reference cell's centre.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.kernels.tracing import Rows, Traced, traced
from dolfinx_mlp.shapes import PRODUCTS
from dolfinx_mlp.shapes.mapping import Matrix, adjugate, dot, with_complements
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tolerances import (
    LEAST_DAMPING,
    NEWTON_MARGIN,
    NEWTON_RESIDUAL,
    NEWTON_STEP,
    UNDERFLOW,
)

# The rows of the scratch. DOLFINx has at most 3 coordinates and 6 facets.
ACTIVE = 0
DEPTH = 1
TARGET = 2
FORMS = TARGET + 3
RECORD = FORMS + 6
# Where the Jacobian vanishes, a dead zone counts as no more than this share of the cell.
WIDEST_SHARE = 0.1

Term = tuple[tuple[int, ...], Traced]


class Kind(NamedTuple):
    """What a version of the code is for. A kernel gets each number as the length of a tuple."""

    dim: int
    facet_count: int
    factor_count: int
    degree: int
    is_damped: int

    @property
    def shape(self) -> Shape:
        for shape in PRODUCTS.values():
            if (shape.facet_count, len(shape.factors)) == (self.facet_count, self.factor_count):
                return shape
        return simplex(self.facet_count - 1)


class Linearized(NamedTuple):
    """A map at the reference `coordinates`: how far it is from the target, and its Jacobian."""

    coordinates: list[Traced]
    residual: list[Traced]
    jacobian: Matrix
    zone: Traced


def _horner(terms: list[Term], at: list[Traced]) -> list[Traced | None]:
    """The sum of `terms`, each exponents and a coefficient, and then its slopes. None is zero."""
    if not at:
        return [terms[0][1]]
    totals: list[Traced | None] = [None] * (len(at) + 1)
    highest = max(exponents[-1] for exponents, _ in terms)
    for power in range(highest, -1, -1):
        own = [(exponents[:-1], value) for exponents, value in terms if exponents[-1] == power]
        # By the product rule, the slope along the last axis gains the value so far.
        added = [*_horner(own, at[:-1]), totals[0]]
        totals = [_times_plus(old, at[-1], new) for old, new in zip(totals, added, strict=True)]
    return totals


def _times_plus(old: Traced | None, factor: Traced, new: Traced | None) -> Traced | None:
    if old is None:
        return new
    return old * factor if new is None else old * factor + new


def _linearized(rows: Rows, kind: Kind) -> Linearized:
    shape = kind.shape
    exponents = list(map(tuple, shape.coordinates(shape.exponents(kind.degree)).tolist()))
    coordinates = [rows[FORMS + i] for i in range(kind.factor_count, kind.facet_count)]
    centre = shape.coordinates(shape.lattice(0)[0])
    centred = [x - middle for x, middle in zip(coordinates, centre, strict=True)]
    residual = []
    jacobian = []
    for j in range(kind.dim):
        first = RECORD + kind.dim + 2 + j * len(exponents)
        terms = [(powers, rows[first + i]) for i, powers in enumerate(exponents)]
        value, *slopes = _horner(terms, centred)
        assert value is not None
        target = (rows[TARGET + j] - rows[RECORD + j]) * rows[RECORD + kind.dim]
        residual.append(target - value)
        jacobian.append(slopes)
    return Linearized(coordinates, residual, jacobian, rows[RECORD + kind.dim + 1])


def _inverse(matrix: Matrix) -> Matrix:
    cofactors, divisor = adjugate(matrix)
    share = 1 / (abs(divisor) > UNDERFLOW).where(divisor, UNDERFLOW)
    return [[entry * share for entry in row] for row in cofactors]


def _damped_steps(here: Linearized) -> list[Traced]:
    """The step of Levenberg and Marquardt, damped by the square of the residual.

    Across a thin cell, a plain step is huge until the point is nearly found along it. This one is
    never longer than half the cell, in whatever direction that is thin.
    """
    columns = list(zip(*here.jacobian, strict=True))
    normal = [[dot(one, other) for other in columns] for one in columns]
    damping = dot(here.residual, here.residual) + LEAST_DAMPING
    for i, row in enumerate(normal):
        row[i] = row[i] + damping
    descent = [dot(column, here.residual) for column in columns]
    return [dot(row, descent) for row in _inverse(normal)]


@traced
def advance(rows: Rows, lengths: list[int]) -> Traced:
    """One step in the active lanes. A lane's result does not depend on the other lanes."""
    kind = Kind(*lengths)
    here = _linearized(rows, kind)
    if kind.is_damped:
        steps = _damped_steps(here)
    else:
        steps = [dot(row, here.residual) for row in _inverse(here.jacobian)]
    enough = here.zone * NEWTON_RESIDUAL
    active = (rows[ACTIVE] > 0) & (dot(here.residual, here.residual) > enough * enough)

    taken = []
    for i, (x, step) in enumerate(zip(here.coordinates, steps, strict=True)):
        moved = (x + step).clip(-NEWTON_MARGIN, 1 + NEWTON_MARGIN)
        rows[FORMS + kind.factor_count + i] = active.where(moved, x)
        taken.append(moved - x)
    active &= dot(taken, taken) > NEWTON_STEP**2
    rows[ACTIVE] = active.where(1, 0)
    return active


@traced
def measure(rows: Rows, lengths: list[int]) -> Traced:
    """Set the complements, and the least distance inside a facet, in dead zones."""
    kind = Kind(*lengths)
    here = _linearized(rows, kind)
    inverse_columns = zip(*_inverse(here.jacobian), strict=True)
    slopes = [with_complements(kind.shape, list(column), 0) for column in inverse_columns]
    depth = None
    for i, form in enumerate(with_complements(kind.shape, here.coordinates)):
        rows[FORMS + i] = form
        steepness = sum(abs(column[i]) for column in slopes)
        own = form / (steepness * here.zone).clip(UNDERFLOW, WIDEST_SHARE)
        depth = own if depth is None else (own < depth).where(own, depth)
    has_converged = dot(here.residual, here.residual) <= here.zone * here.zone
    rows[DEPTH] = has_converged.where(depth, -np.inf)
    return has_converged
