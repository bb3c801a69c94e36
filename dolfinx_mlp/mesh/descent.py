"""Newton's method for the nearest point of a curved piece, and the proof that none is nearer.

One kernel serves all shapes and degrees. Points have three coordinates, and pieces two reference
axes; those that are lacking are zero. Steps are measured along the `Axes`, whose tangents are
normal to each other, so that a thin piece loses no digits.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import compiled_kernel, inlined
from dolfinx_mlp.kernels.vectors import (
    ZERO,
    Vector,
    inner,
    largest,
    length,
    minus,
    plus,
    row_of,
    scaled,
    share_along,
    vector_at,
    without,
)
from dolfinx_mlp.mesh.nearest import gain_over, keep_nearer, no_candidates
from dolfinx_mlp.shapes.halving import Pieces
from dolfinx_mlp.shapes.jets import (
    POSITION,
    BernsteinBasis,
    bernstein_table,
    differentiate,
    evaluate_jet,
    set_positions,
)
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import NEWTON_STEP, POINT_ROUNDING

MAX_STEPS = 12
# The rows of a jet after the position: the derivatives along the reference axes s and t.
JET_SIZE = 6
S, T, SS, ST, TT = range(1, JET_SIZE)
# Each is the derivative of a row along an axis.
DERIVATIVES = ((POSITION, 0, S), (POSITION, 1, T), (S, 0, SS), (S, 1, ST), (T, 1, TT))
# In the coordinates of `Axes`, no step within a piece has a larger square than this.
LONGEST_SQUARE = 5

Pair = tuple[float, float]
# The entries 00, 01 and 11 of a symmetric matrix.
Symmetric = tuple[float, float, float]


class Best(NamedTuple):
    """The `candidates` of some points so far, with their `patches` `(n,)` and `forms` `(n, F)`."""

    candidates: Array
    patches: Array
    forms: Array

    @classmethod
    def none(cls, x: Array, shape: Shape) -> "Best":
        forms = np.full((len(x), shape.facet_count), np.nan)
        return cls(no_candidates(x), np.zeros(len(x), np.int64), forms)


class Reference(NamedTuple):
    """A shape and its Bernstein basis, as the kernel takes them.

    Attributes:
        vertices: `(V, 2)`, their reference coordinates.
        edges: `(E, 2)`, pairs of vertices.
        forms: `(F, 3)`, the value of each at the origin, and its slopes.
        vertex_forms: `(V, F)`, which forms are one at each vertex.
    """

    vertices: Array
    edges: Array
    forms: Array
    vertex_forms: Array
    basis: BernsteinBasis


class Axes(NamedTuple):
    """Two reference directions, and their images, which are normal to each other."""

    first: Pair
    second: Pair
    along: Vector
    across: Vector


@cache
def _reference(shape: Shape, degree: int) -> Reference:
    padding = ((0, 0), (0, 2 - shape.dim))
    at_vertices = shape.at_vertices
    vertices = np.pad(shape.coordinates(at_vertices), padding).astype(float)
    pairs = combinations(range(len(vertices)), 2)
    edges = [(i, j) for i, j in pairs if np.count_nonzero(at_vertices[i] != at_vertices[j]) == 2]
    slopes = np.pad((at_vertices[shape.frame] - at_vertices[0]).T, padding)
    forms = np.column_stack([at_vertices[0], slopes]).astype(float, order="C")
    basis = bernstein_table(shape, degree)
    return Reference(vertices, np.array(edges), forms, at_vertices.copy(), basis)


def search_pieces(
    shape: Shape,
    degree: int,
    pieces: Pieces,
    places: tuple[Array, Array],
    patches: Array,
    x: Array,
    rows: Array,
    best: Best,
) -> Array:
    """Improve `best` by the `pieces` of `patches` `(p,)`, each for its entry of `rows` in `x`.

    Args:
        places: For all patches, the origin `(s, d)` of their controls, and their rounding `(s,)`.

    Returns:
        Infinity for each piece `(p,)` that is proved to hold no point nearer by more than that
        rounding. For the others, how far the squared distance may fall below its tangent plane
        before one is.
    """
    count, size, dim = pieces.controls.shape
    rooms = np.full(count, np.inf)
    scratch = (
        np.empty((JET_SIZE, size, 3)),
        np.empty((JET_SIZE, 3)),
        np.empty((shape.facet_count, degree + 1)),
        np.empty((1, 1 + dim)),
    )
    pairs = (patches.astype(np.int64), rows.astype(np.int64))
    pieces = Pieces(*map(np.ascontiguousarray, pieces))
    _search_pieces(_reference(shape, degree), pieces, places, pairs, x, best, scratch, rooms)
    return rooms


@compiled_kernel
def _search_pieces(
    reference: Reference,
    pieces: Pieces,
    places: tuple,
    pairs: tuple,
    x: Array,
    best: Best,
    scratch: tuple,
    rooms: Array,
) -> None:
    origins, roundings = places
    patches, rows = pairs
    controls, jet, powers, candidate = scratch
    dim = x.shape[1]
    for piece in range(len(rows)):
        row = rows[piece]
        patch = patches[piece]
        set_positions(pieces.controls, piece, controls)
        origin = _padded(origins, patch, 0)
        target = minus(_padded(x, row, 0), origin)
        rounding = roundings[patch]
        so_far = minus(_padded(best.candidates, row, 1), origin)
        if _is_behind(controls, target, so_far, rounding):
            continue

        for term, axis, into in DERIVATIVES:
            differentiate(reference.basis, controls, term, axis, into)
        place, face_size, tangent = _descend(reference, controls, target, powers, jet)
        candidate[0, 0] = face_size
        for j in range(dim):
            candidate[0, 1 + j] = origins[patch, j] + jet[POSITION, j]
        if keep_nearer(candidate, 0, x, best.candidates, row, dim):
            best.patches[row] = patch
            _set_forms(reference, pieces.corners[piece], place, best.forms[row])

        # The proof is about the point just found, which may be further than the best.
        away = minus(row_of(jet, POSITION), target)
        excess = -2 * gain_over(candidate, 0, x, best.candidates, row, dim)[0]
        allowed = rounding * (largest(away) + rounding) + max(excess, 0.0)
        axes = _axes(jet)
        normal = _normal_part(away, axes, face_size, tangent)
        if _is_beyond_plane(controls, row_of(jet, POSITION), away, normal, allowed):
            continue
        if _is_convex(reference, controls, place, axes, away, normal, allowed):
            continue
        rooms[piece] = allowed + _rises(reference, place, axes, away)[0]


@inlined
def _descend(
    reference: Reference, controls: Array, target: Vector, powers: Array, jet: Array
) -> tuple[Pair, int, Pair]:
    """Move toward the `target` from the piece's centre, and leave the last point's `jet`.

    Returns:
        That point's reference coordinates, the size of its face, and that face's direction if it is
        an edge.
    """
    place = (0.0, 0.0)
    for vertex in reference.vertices:
        share = 1 / len(reference.vertices)
        place = (place[0] + share * vertex[0], place[1] + share * vertex[1])
    face_size = 1
    tangent = (0.0, 0.0)
    # The curvature counts with the way from the target that is expected after the step. The present
    # way is mostly tangential, and would swamp the short axis of a thin piece.
    expected = ZERO
    has_converged = False
    for steps in range(MAX_STEPS + 1):
        for form in range(len(powers)):
            powers[form, 1] = _form_at(reference, form, place)
        evaluate_jet(reference.basis, controls, powers, jet, JET_SIZE)
        if has_converged or steps == MAX_STEPS:
            break
        away = minus(row_of(jet, POSITION), target)
        axes = _axes(jet)
        slope = (inner(away, axes.along), inner(away, axes.across))
        bend = _bend(row_of(jet, SS), row_of(jet, ST), row_of(jet, TT), expected, axes)
        hessian = (
            bend[0] + inner(axes.along, axes.along),
            bend[1],
            bend[2] + inner(axes.across, axes.across),
        )
        moved, face_size, tangent = _least_of_model(reference, place, axes, slope, hessian)
        step = _in_axes(axes, moved[0] - place[0], moved[1] - place[1])
        expected = plus(plus(away, step[0], axes.along), step[1], axes.across)
        has_converged = steps > 0 and max(abs(step[0]), abs(step[1])) <= NEWTON_STEP
        place = moved
    return place, face_size, tangent


@inlined
def _least_of_model(
    reference: Reference, place: Pair, axes: Axes, slope: Pair, hessian: Symmetric
) -> tuple[Pair, int, Pair]:
    """As `_descend`, for the quadratic with this `slope` and `hessian` at `place`."""
    coupling = hessian[1] / hessian[0]
    pivot = hessian[2] - coupling * hessian[1]
    if hessian[0] > 0 and pivot > 0:
        across = (coupling * slope[0] - slope[1]) / pivot
        along = -slope[0] / hessian[0] - coupling * across
        s = place[0] + along * axes.first[0] + across * axes.second[0]
        t = place[1] + along * axes.first[1] + across * axes.second[1]
        is_inside = True
        for form in range(len(reference.forms)):
            is_inside &= _form_at(reference, form, (s, t)) >= 0
        if is_inside:
            return (s, t), 3, (0.0, 0.0)

    # In doubt an edge wins over a vertex, as in `keep_nearer`.
    doubt = POINT_ROUNDING * (abs(slope[0]) + abs(slope[1]))
    least = np.inf
    result = (place, 1, (0.0, 0.0))
    vertices = reference.vertices
    for edge in range(len(reference.edges)):
        start = reference.edges[edge, 0]
        end = reference.edges[edge, 1]
        way = (vertices[end, 0] - vertices[start, 0], vertices[end, 1] - vertices[start, 1])
        tangent = _in_axes(axes, way[0], way[1])
        to_start = _in_axes(axes, vertices[start, 0] - place[0], vertices[start, 1] - place[1])
        rise = slope[0] * tangent[0] + slope[1] * tangent[1] + _between(hessian, to_start, tangent)
        curvature = _between(hessian, tangent, tangent)
        if curvature > 0:
            share = min(max(-rise / curvature, 0.0), 1.0)
        else:
            share = 1.0 if 2 * rise + curvature < 0 else 0.0
        step = (to_start[0] + share * tangent[0], to_start[1] + share * tangent[1])
        value = slope[0] * step[0] + slope[1] * step[1] + _between(hessian, step, step) / 2
        is_vertex = share == 0 or share == 1
        value += doubt if is_vertex else 0.0
        if value < least:
            least = value
            moved = (vertices[start, 0] + share * way[0], vertices[start, 1] + share * way[1])
            result = (moved, 1 if is_vertex else 2, way)
    return result


@inlined
def _is_behind(controls: Array, target: Vector, so_far: Vector, rounding: float) -> bool:
    """Whether a plane keeps all of a piece further from the `target` than the point `so_far`."""
    count = controls.shape[1]
    centre = ZERO
    for node in range(count):
        centre = plus(centre, 1 / count, vector_at(controls, POSITION, node))
    away = minus(centre, target)
    lead = inner(minus(centre, so_far), plus(away, 1.0, minus(so_far, target)))
    doubt = 4 * rounding * largest(away)
    return lead + 2 * _lowest(controls, centre, away) > doubt


@inlined
def _is_beyond_plane(
    controls: Array, found: Vector, away: Vector, normal: Vector, allowed: float
) -> bool:
    """Whether the plane through `found` shows that no squared distance is `allowed` less than its.

    For any u, |away + u|² - |away|² is at least 2 normal·u - |normal - away|².
    """
    tilt = minus(normal, away)
    is_beyond = 2 * _lowest(controls, found, normal) - inner(tilt, tilt) >= -allowed
    return is_beyond or 2 * _lowest(controls, found, away) >= -allowed


@inlined
def _is_convex(
    reference: Reference,
    controls: Array,
    place: Pair,
    axes: Axes,
    away: Vector,
    normal: Vector,
    allowed: float,
) -> bool:
    """Whether a convex quadratic about `place` shows the same as `_is_beyond_plane` asks.

    A step δ moves the point by some u, and adds |u|² + 2 away·u to the squared distance. Of what is
    `allowed`, the second estimate may lose a half, and the other two a quarter each.
    """
    loss = allowed / 4
    # First, the `normal` takes the place of `away`, at the price of a share of |u|².
    tilt = minus(normal, away)
    kept = 1 - inner(tilt, tilt) / loss

    # Second, 2 normal·u has a linear part, which lies between its values at the vertices. If it is
    # nowhere much below zero, it is above its own square over its range.
    slope = (2 * inner(normal, axes.along), 2 * inner(normal, axes.across))
    lowest, highest = _rises(reference, place, axes, normal)
    highest = max(highest, loss)
    if not (kept >= 0 and -lowest <= loss):
        return False

    # Third, what remains is a quadratic form in δ, whose matrix lies in the hull of these.
    kept *= _least_stretch(controls, axes) ** 2
    floor = loss / LONGEST_SQUARE
    first = floor + kept * inner(axes.along, axes.along) + slope[0] / highest * slope[0]
    mixed = slope[0] / highest * slope[1]
    second = floor + kept * inner(axes.across, axes.across) + slope[1] / highest * slope[1]
    is_convex = True
    for node in range(controls.shape[1]):
        ss = vector_at(controls, SS, node)
        st = vector_at(controls, ST, node)
        bend = _bend(ss, st, vector_at(controls, TT, node), normal, axes)
        pivot = first + bend[0]
        coupling = mixed + bend[1]
        is_convex &= (pivot > 0) & (second + bend[2] >= coupling / pivot * coupling)
    return is_convex


@inlined
def _rises(reference: Reference, place: Pair, axes: Axes, direction: Vector) -> Pair:
    """The least and the largest of 2 direction·u, over the piece's tangent plane at `place`."""
    lowest = 0.0
    highest = 0.0
    for vertex in range(len(reference.vertices)):
        s = reference.vertices[vertex, 0] - place[0]
        t = reference.vertices[vertex, 1] - place[1]
        rise = 2 * inner(direction, _image(axes.along, axes.across, _in_axes(axes, s, t)))
        lowest = min(lowest, rise)
        highest = max(highest, rise)
    return lowest, highest


@inlined
def _least_stretch(controls: Array, axes: Axes) -> float:
    """Each step in a piece is at least this share as long as its image under the `axes`."""
    long = length(axes.along)
    short = length(axes.across)
    is_curve = short == 0
    least = 1.0
    for node in range(controls.shape[1]):
        s = vector_at(controls, S, node)
        t = vector_at(controls, T, node)
        along = _image(s, t, axes.first)
        across = _image(s, t, axes.second)
        stretch = inner(along, axes.along) / long / long
        if not is_curve:
            other = inner(across, axes.across) / short / short
            shear = (inner(along, axes.across) + inner(across, axes.along)) / long / short
            stretch = (stretch + other - np.sqrt((stretch - other) ** 2 + shear**2)) / 2
        elif inner(across, across) > 0:
            return 0.0
        if not stretch > 0:
            return 0.0
        least = min(least, stretch)
    return least


@inlined
def _normal_part(away: Vector, axes: Axes, face_size: int, tangent: Pair) -> Vector:
    """What is left of `away` without its part along the face of `_descend`."""
    if face_size == 3:
        return without(without(away, axes.along), axes.across)
    if face_size == 2:
        step = _in_axes(axes, tangent[0], tangent[1])
        return without(away, _image(axes.along, axes.across, step))
    return away


@inlined
def _axes(jet: Array) -> Axes:
    """The longer reference axis, and the other one less its part along that."""
    s = row_of(jet, S)
    t = row_of(jet, T)
    if inner(s, s) >= inner(t, t):
        return Axes((1.0, 0.0), (-share_along(t, s), 1.0), s, without(t, s))
    return Axes((0.0, 1.0), (1.0, -share_along(s, t)), t, without(s, t))


@inlined
def _in_axes(axes: Axes, s: float, t: float) -> Pair:
    """A reference step as a sum of the two `axes`."""
    if axes.first[0]:
        return s - axes.second[0] * t, t
    return t - axes.second[1] * s, s


@inlined
def _bend(ss: Vector, st: Vector, tt: Vector, normal: Vector, axes: Axes) -> Symmetric:
    """The Hessian, in the `axes`, of the height along `normal`."""
    heights = (inner(ss, normal), inner(st, normal), inner(tt, normal))
    return (
        _between(heights, axes.first, axes.first),
        _between(heights, axes.first, axes.second),
        _between(heights, axes.second, axes.second),
    )


@inlined
def _set_forms(reference: Reference, corners: Array, place: Pair, forms: Array) -> None:
    """Set the `forms` `(F,)` in the whole patch of a `place` in the piece with these `corners`."""
    for form in range(len(forms)):
        forms[form] = 0.0
    for vertex in range(len(corners)):
        weight = 1.0
        for form in range(len(forms)):
            if reference.vertex_forms[vertex, form]:
                weight *= _form_at(reference, form, place)
        for form in range(len(forms)):
            forms[form] += weight * corners[vertex, form]


@inlined
def _form_at(reference: Reference, form: int, place: Pair) -> float:
    forms = reference.forms
    return forms[form, 0] + forms[form, 1] * place[0] + forms[form, 2] * place[1]


@inlined
def _lowest(controls: Array, base: Vector, direction: Vector) -> float:
    """The least height of a piece's control points above `base`, times the `direction`'s length."""
    lowest = np.inf
    for node in range(controls.shape[1]):
        height = inner(minus(vector_at(controls, POSITION, node), base), direction)
        lowest = min(lowest, height) if height > -np.inf else -np.inf
    return lowest


@inlined
def _between(matrix: Symmetric, left: Pair, right: Pair) -> float:
    top = matrix[0] * right[0] + matrix[1] * right[1]
    bottom = matrix[1] * right[0] + matrix[2] * right[1]
    return left[0] * top + left[1] * bottom


@inlined
def _image(s: Vector, t: Vector, step: Pair) -> Vector:
    return plus(scaled(step[0], s), step[1], t)


@inlined
def _padded(rows: Array, row: int, start: int) -> Vector:
    """The two or three coordinates from column `start` on."""
    third = rows[row, start + 2] if rows.shape[1] > start + 2 else 0.0
    return rows[row, start], rows[row, start + 1], third
