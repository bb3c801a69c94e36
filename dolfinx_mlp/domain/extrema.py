"""The largest or the least value, with a point that has it and a bound that no value passes.

One product bounds all cells. Those that may hold a better value than the best known are halved,
all together, until their bounds are near enough. The least value is the largest of its negative.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array, check_tolerance, shown
from dolfinx_mlp.domain.enclosures import Quantities, halving_rounding
from dolfinx_mlp.domain.facets import tags_on_both_sides
from dolfinx_mlp.errors import InputError, warn
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh.tags import Tag
from dolfinx_mlp.shapes.halving import Pieces, bends, edge_lengths, halve_while_open
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.tolerances import CLIMBED, DIFFERENCE_STEP

CHUNK_NUMBERS = 2**16
# A rank gives up when its open pieces hold more numbers than this, and four times those at first.
MOST_NUMBERS = 2**22
HALVINGS_PER_AXIS = 30
CLIMBING_STEPS = 30

Component = int | Sequence[int] | None


class Extremum(NamedTuple):
    """A cell has the `value` at the `point` `(d,)`, and no value passes the `bound`."""

    value: float
    point: Array
    bound: float


class Faces(NamedTuple):
    """The same face of some `cells`, or the whole of each.

    Attributes:
        forms, positions: Where its own forms and lattice are among the cell's.
    """

    shape: Shape
    cells: Array
    forms: Array
    positions: Array


class Found(NamedTuple):
    """A `score` at the `forms` of one of the `faces`, which is that of the `cell`."""

    score: float
    faces: Faces | None = None
    cell: int = 0
    forms: Array = np.empty(0)


@dataclass(frozen=True)
class Score:
    """What is made largest: the `sign` times one real column, or times the norm of several."""

    quantities: Quantities
    sign: int
    is_norm: bool

    def table(self, faces: Faces, cells: Array) -> Array:
        table = self.quantities.table(cells)
        return table if len(faces.positions) == table.shape[1] else table[:, faces.positions]

    def at(self, columns: Array) -> Array:
        """The scores `(...)` for the table's `columns` `(..., C)`. A value that is none loses."""
        values = self.quantities.values(columns)
        if self.quantities.are_quotients:
            is_finite = np.isfinite(values).all(axis=-1)
            values = np.where(is_finite[..., None], values, 0)
        scores = self.sign * (_norms(values) if self.is_norm else values[..., 0])
        return np.where(is_finite, scores, -np.inf) if self.quantities.are_quotients else scores

    def bounds(self, controls: Array, roundings: Array) -> Array:
        """No score in a piece is above its bound `(n,)`."""
        coefficients, slack = self.quantities.enclosure(controls, roundings)
        if not self.is_norm:
            return (self.sign * coefficients[:, :, 0]).max(axis=1) + slack[:, 0]
        slack = slack.sum(axis=1)
        if self.sign > 0:
            return _norms(coefficients).max(axis=1) + slack
        # A vector is at least as long as its part along any direction.
        means = coefficients.mean(axis=1)
        lengths = np.hypot.reduce(means, axis=1, initial=0, keepdims=True)
        directions = means / np.where(lengths > 0, lengths, 1)
        shortest = np.einsum("nkm,nm->kn", coefficients, directions).min(axis=0)
        return np.minimum(slack - shortest, 0)

    def directions(self, shape: Shape, pieces: Pieces) -> Array:
        """Where halving gains most. Along a ridge, where all is straight, it gains nothing."""
        if self.quantities.are_quotients or (self.is_norm and self.sign < 0):
            return edge_lengths(shape, 1, pieces.corners).argmax(axis=1)
        return bends(shape, self.quantities.degree, pieces.controls).argmax(axis=1)


def _norms(values: Array) -> Array:
    """Those along the last axis, whose squares may be beyond float64."""
    unit = np.abs(values).max(initial=0) or 1.0
    scaled = values / unit
    return unit * np.sqrt(np.einsum("...m,...m->...", scaled, scaled))


def extremum(
    partition: Partition,
    piecewise: Piecewise,
    sign: int,
    tolerance: float,
    component: Component,
    facets: Tag | None,
) -> Extremum:
    """See `Network.max`, for which the `sign` is one. Collective."""
    team = partition.team
    name = "max()" if sign > 0 else "min()"
    with team.together():
        check_tolerance(tolerance)
        outputs = _outputs(piecewise.value_shape, component)
        quantities = Quantities(piecewise, outputs, name)
    team.check_same((float(tolerance), outputs, facets is None), "The arguments")
    is_norm = quantities.is_complex or (component is None and piecewise.value_size > 1)
    score = Score(quantities, sign, is_norm)
    result, is_tight = search(partition, score, float(tolerance), facets)

    with team.together():
        _warn_of_approximation(piecewise, outputs, name)
        if not is_tight:
            warn(
                f"{name} has stopped at the value {result.value!r} and the bound {result.bound!r}, "
                "which are further apart than the tolerance. The extremum is almost reached on a "
                "whole line or surface, a Jacobian vanishes, or rounding allows no more. The "
                "bound still holds; raise the tolerance to be rid of this warning."
            )
    return result


def search(
    partition: Partition, score: Score, tolerance: float, facets: Tag | None
) -> tuple[Extremum, bool]:
    """The extremum, and whether its bound is within the `tolerance`. Collective."""
    team = partition.team
    all_faces = _faces_of(partition, score, facets)
    with team.together():
        screened = [_screen(score, faces) for faces in all_faces]
        size = max((own for _, _, own in screened), default=0.0)
        best = max((found for found, _, _ in screened), key=lambda found: found.score)
        best = _climbed(score, best, size)
    known, size = team.allreduce([best.score, size], "max").tolist()

    # The other half is for the rounding by which a corner's coefficient and its value differ.
    allowed = tolerance * size / 2
    bound = -np.inf
    with team.together():
        for faces, (_, bounds, _) in zip(all_faces, screened, strict=True):
            is_open = ~(bounds <= known + allowed)
            bound = max(bound, bounds[~is_open].max(initial=-np.inf))
            if is_open.any():
                found, own = _refine(score, faces, faces.cells[is_open], known, allowed)
                bound = max(bound, own)
                if found.score > known:
                    best = _climbed(score, found, size)
                    known = max(known, best.score)

    point: list[float] = []
    if best.faces is not None:
        forms = np.zeros((1, partition.tables.mesh.shape.facet_count))
        forms[0, best.faces.forms] = best.forms
        point = partition.tables.mesh.maps_of(np.array([best.cell])).positions(forms)[0, 0].tolist()
    negated, point = team.least((-best.score, point))
    if not point:
        raise InputError("There is no value here. Ask the whole network, or for other facets.")
    highest = -negated
    bound = max(float(team.allreduce(bound, "max")), highest)
    # Adding zero turns -0.0 into 0.0.
    result = Extremum(score.sign * highest + 0.0, np.array(point), score.sign * bound + 0.0)
    return result, bound - highest <= tolerance * size


def _screen(score: Score, faces: Faces) -> tuple[Found, Array, float]:
    """The best of the faces' lattice points, each face's bound, and the largest size found."""
    degree = score.quantities.degree
    lattice = faces.shape.lattice(degree)
    best = Found(-np.inf)
    bounds = np.empty(len(faces.cells))
    size = 0.0
    step = CHUNK_NUMBERS // (len(lattice) * len(score.quantities.exponents)) + 1
    for start in range(0, len(faces.cells), step):
        cells = faces.cells[start : start + step]
        table = score.table(faces, cells)
        scores = score.at(table)
        row, place = np.unravel_index(scores.argmax(), scores.shape)
        if scores[row, place] > best.score:
            best = Found(float(scores[row, place]), faces, int(cells[row]), lattice[place])
        size = max(size, float(np.abs(scores).max(where=scores > -np.inf, initial=0)))
        bounds[start : start + step] = score.bounds(
            *score.quantities.controls(faces.shape, cells, table)
        )
    return best, bounds, size


def _refine(
    score: Score, faces: Faces, cells: Array, known: float, allowed: float
) -> tuple[Found, float]:
    """The best that halving finds in some of the `faces`, and the bound that it proves."""
    shape = faces.shape
    degree = score.quantities.degree
    controls, roundings = score.quantities.controls(shape, cells, score.table(faces, cells))
    sizes = np.abs(controls).max(axis=1)
    at_corners = shape.positions(degree, degree * shape.at_vertices)
    most_pieces = max(MOST_NUMBERS // (controls[0].size + shape.at_vertices.size), 4 * len(cells))
    best = Found(-np.inf)
    bound = -np.inf

    def examine(pieces: Pieces, level: int) -> tuple[Pieces, Array]:
        nonlocal best, bound
        scores = score.at(pieces.controls[:, at_corners])
        row, corner = np.unravel_index(scores.argmax(), scores.shape)
        if scores[row, corner] > best.score:
            cell = int(cells[pieces.owners[row]])
            best = Found(float(scores[row, corner]), faces, cell, pieces.corners[row, corner])

        rounded = roundings[pieces.owners] + halving_rounding(degree, level, sizes[pieces.owners])
        bounds = score.bounds(pieces.controls, rounded)
        gaps = bounds - max(known, best.score)
        # A gap that is mostly rounding stays, however small the piece gets.
        of_values = rounded[:, : len(score.quantities.exponents)].sum(axis=1)
        is_open = ~(gaps <= np.maximum(allowed, 2 * of_values))
        if level >= HALVINGS_PER_AXIS * shape.dim or np.count_nonzero(is_open) > most_pieces:
            is_open[:] = False
        bound = max(bound, bounds[~is_open].max(initial=-np.inf))
        pieces = pieces.take(is_open)
        return pieces, score.directions(shape, pieces) if is_open.any() else pieces.owners

    whole = Pieces.whole(shape, np.arange(len(cells)), controls)
    halve_while_open(shape, degree, whole, examine, 2 * most_pieces)
    return best, bound


def _climbed(score: Score, found: Found, size: float) -> Found:
    """What a quasi-Newton method reaches from there in the same face, by the cell's own values."""
    faces = found.faces
    if faces is None:
        return found
    shape = faces.shape
    degree = score.quantities.degree
    table = score.table(faces, np.array([found.cell]))[0]

    def score_at(coordinates: Array) -> Array:
        return score.at(nodal_basis(shape, degree, shape.forms_at(coordinates)) @ table)

    points = shape.coordinates(found.forms)[None]
    is_curved = degree > 1 or score.is_norm or score.quantities.are_quotients
    if shape.dim and degree and size and is_curved:
        points = np.vstack(
            [points, _peak_near(shape, points[0], lambda x: score_at(x) / size, score)]
        )
    scores = score_at(points)
    best = scores.argmax()
    return found._replace(score=float(scores[best]), forms=shape.forms_at(points)[best])


def _peak_near(
    shape: Shape, start: Array, score_at: Callable[[Array], Array], score: Score
) -> Array:
    """The reference coordinates of a local maximum of scores whose size is about one."""
    from scipy.optimize import minimize

    steps = DIFFERENCE_STEP * np.vstack(
        [np.zeros(shape.dim), np.eye(shape.dim), -np.eye(shape.dim)]
    )

    def loss(coordinates: Array) -> tuple[float, Array]:
        scores = score_at(coordinates + steps).clip(-1e100, 1e100)
        # A norm has a kink at zero, and its square has none.
        losses = -scores * np.abs(scores) if score.is_norm else -scores
        ahead, behind = losses[1:].reshape(2, -1)
        return losses[0], (ahead - behind) / (2 * DIFFERENCE_STEP)

    origin = shape.at_vertices[0]
    rises = (shape.at_vertices[shape.frame] - origin).T.astype(float)
    inside = {"type": "ineq", "fun": lambda x: origin + rises @ x, "jac": lambda _: rises}
    options = {"ftol": CLIMBED, "maxiter": CLIMBING_STEPS}
    peak = minimize(loss, start, jac=True, method="SLSQP", constraints=inside, options=options).x
    forms = np.nan_to_num(origin + rises @ peak).clip(min=0)
    sums = np.bincount(shape.factor_of, forms)
    return shape.coordinates(forms / np.where(sums > 0, sums, 1)[shape.factor_of])


def _outputs(value_shape: tuple[int, ...], component: Component) -> list[int]:
    """The flat places of what a user has chosen."""
    if component is None:
        return list(range(prod(value_shape)))
    index = tuple(component) if isinstance(component, list | tuple) else (component,)
    are_integers = all(isinstance(i, int | np.integer) and not isinstance(i, bool) for i in index)
    if not (
        are_integers
        and len(index) == len(value_shape)
        and all(-length <= i < length for i, length in zip(index, value_shape, strict=True))
    ):
        raise InputError(
            f"component must be an index into values of shape {value_shape}, not "
            f"{shown(component)}. Count from 0, or leave it out."
        )
    return [int(np.ravel_multi_index(index, value_shape, mode="wrap"))] if index else [0]


def _faces_of(partition: Partition, score: Score, facets: Tag | None) -> list[Faces]:
    """All cells; or the facets with a user's tag, from both sides. Collective."""
    mesh = partition.tables.mesh
    shape = mesh.shape
    supports = np.ones((1, shape.facet_count), bool)
    is_chosen = np.ones((len(mesh.cells), 1), bool)
    if facets is not None:
        tags = partition.find_tags("facet", facets)
        supports = ~np.eye(shape.facet_count, dtype=bool)
        is_chosen = np.isin(tags_on_both_sides(partition), tags)
    faces = []
    for support, column in zip(supports, is_chosen.T, strict=True):
        positions = shape.face_positions(score.quantities.degree, support)
        cells = np.flatnonzero(column).astype(np.int32)
        faces.append(Faces(shape.face(support), cells, shape.face_forms(support), positions))
    return faces


def _warn_of_approximation(piecewise: Piecewise, outputs: list[int], name: str) -> None:
    errors = []
    for part, own in zip(
        piecewise.parts, spans([part.size for part in piecewise.parts]), strict=True
    ):
        is_chosen = any(own.start <= output < own.stop for output in outputs)
        if is_chosen and part.is_approximate:
            errors.append(part.error)
    if errors:
        warn(
            f"This network is an approximation, with an error of about {max(errors):.1e} of its "
            f"largest value. The value and the bound of {name} are the approximation's, and not "
            "those of what it approximates."
        )
