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
from dolfinx_mlp.mesh.nearest import gain_over, keep_nearer, no_candidates
from dolfinx_mlp.shapes.halving import Pieces, slope_matrices
from dolfinx_mlp.shapes.nodal import multinomials
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import NEWTON_STEP, POINT_ROUNDING

MAX_STEPS = 12
# The rows of a jet: a position, and its derivatives along the reference axes s and t.
POSITION, S, T, SS, ST, TT = range(6)
# In the coordinates of `Axes`, no step within a piece has a larger square than this.
LONGEST_SQUARE = 5

Vector = tuple[float, float, float]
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
        exponents, weights: `(G, F)` and `(G,)`, of the basis.
    """

    vertices: Array
    edges: Array
    forms: Array
    vertex_forms: Array
    exponents: Array
    weights: Array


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
    exponents = shape.exponents(degree).copy()
    weights = multinomials(shape, exponents)
    return Reference(vertices, np.array(edges), forms, at_vertices.copy(), exponents, weights)


@cache
def derivative_matrices(shape: Shape, degree: int) -> Array:
    """`(5, G, G)`, from Bernstein coefficients to those of the rows S to TT of a jet."""
    s, t = np.pad(slope_matrices(shape, degree), ((0, 2 - shape.dim), (0, 0), (0, 0)))
    return np.array([s, t, s @ s, s @ t, t @ t])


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
    jets = np.zeros((count, 6, size, 3))
    jets[:, POSITION, :, :dim] = pieces.controls
    offsets = jets[:, POSITION] - jets[:, POSITION, :1]
    derivatives = derivative_matrices(shape, degree).reshape(-1, size) @ offsets
    jets[:, S:] = derivatives.reshape(count, 5, size, 3)
    rooms = np.full(count, np.inf)
    scratch = (np.empty((6, 3)), np.empty((shape.facet_count, degree + 1)), np.empty((1, 1 + dim)))
    pairs = (patches.astype(np.int64), rows.astype(np.int64))
    corners = np.ascontiguousarray(pieces.corners)
    reference = _reference(shape, degree)
    _search_pieces(reference, jets, corners, places, pairs, x, best, scratch, rooms)
    return rooms


@compiled_kernel
def _search_pieces(
    reference: Reference,
    jets: Array,
    corners: Array,
    places: tuple,
    pairs: tuple,
    x: Array,
    best: Best,
    scratch: tuple,
    rooms: Array,
) -> None:
    origins, roundings = places
    patches, rows = pairs
    jet, powers, candidate = scratch
    dim = x.shape[1]
    for piece in range(len(jets)):
        row = rows[piece]
        patch = patches[piece]
        controls = jets[piece]
        origin = _padded(origins, patch, 0)
        target = _plus(_padded(x, row, 0), -1.0, origin)
        rounding = roundings[patch]
        so_far = _plus(_padded(best.candidates, row, 1), -1.0, origin)
        if _is_behind(controls, target, so_far, rounding):
            continue

        place, face_size, tangent = _descend(reference, controls, target, powers, jet)
        candidate[0, 0] = face_size
        for j in range(dim):
            candidate[0, 1 + j] = origins[patch, j] + jet[POSITION, j]
        if keep_nearer(candidate, 0, x, best.candidates, row, dim):
            best.patches[row] = patch
            _set_forms(reference, corners[piece], place, best.forms[row])

        # The proof is about the point just found, which may be further than the best.
        away = _plus(_vector(jet, POSITION), -1.0, target)
        excess = -2 * gain_over(candidate, 0, x, best.candidates, row, dim)[0]
        allowed = rounding * (_largest(away) + rounding) + max(excess, 0.0)
        axes = _axes(jet)
        normal = _normal_part(away, axes, face_size, tangent)
        if _is_beyond_plane(controls, _vector(jet, POSITION), away, normal, allowed):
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
    expected = (0.0, 0.0, 0.0)
    has_converged = False
    for steps in range(MAX_STEPS + 1):
        _evaluate(reference, controls, place, powers, jet)
        if has_converged or steps == MAX_STEPS:
            break
        away = _plus(_vector(jet, POSITION), -1.0, target)
        axes = _axes(jet)
        slope = (_dot(away, axes.along), _dot(away, axes.across))
        bend = _bend(_vector(jet, SS), _vector(jet, ST), _vector(jet, TT), expected, axes)
        hessian = (
            bend[0] + _dot(axes.along, axes.along),
            bend[1],
            bend[2] + _dot(axes.across, axes.across),
        )
        moved, face_size, tangent = _least_of_model(reference, place, axes, slope, hessian)
        step = _in_axes(axes, moved[0] - place[0], moved[1] - place[1])
        expected = _plus(_plus(away, step[0], axes.along), step[1], axes.across)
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
    centre = (0.0, 0.0, 0.0)
    for node in range(count):
        centre = _plus(centre, 1 / count, _control(controls, POSITION, node))
    away = _plus(centre, -1.0, target)
    lead = _dot(_plus(centre, -1.0, so_far), _plus(away, 1.0, _plus(so_far, -1.0, target)))
    doubt = 4 * rounding * _largest(away)
    return lead + 2 * _lowest(controls, centre, away) > doubt


@inlined
def _is_beyond_plane(
    controls: Array, found: Vector, away: Vector, normal: Vector, allowed: float
) -> bool:
    """Whether the plane through `found` shows that no squared distance is `allowed` less than its.

    For any u, |away + u|² - |away|² is at least 2 normal·u - |normal - away|².
    """
    tilt = _plus(normal, -1.0, away)
    is_beyond = 2 * _lowest(controls, found, normal) - _dot(tilt, tilt) >= -allowed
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

    A step δ moves the point by some u, and adds |u|² + 2 away·u to the squared distance. Each of
    three estimates may lose a quarter of what is `allowed`.
    """
    loss = allowed / 4
    # First, the `normal` takes the place of `away`, at the price of a share of |u|².
    tilt = _plus(normal, -1.0, away)
    kept = 1 - _dot(tilt, tilt) / loss

    # Second, 2 normal·u has a linear part, which lies between its values at the vertices. If it is
    # nowhere much below zero, it is above its own square over its range.
    slope = (2 * _dot(normal, axes.along), 2 * _dot(normal, axes.across))
    lowest, highest = _rises(reference, place, axes, normal)
    highest = max(highest, loss)
    if not (kept >= 0 and -lowest <= loss):
        return False

    # Third, what remains is a quadratic form in δ, whose matrix lies in the hull of these.
    kept *= _least_stretch(controls, axes) ** 2
    floor = loss / LONGEST_SQUARE
    first = floor + kept * _dot(axes.along, axes.along) + slope[0] / highest * slope[0]
    mixed = slope[0] / highest * slope[1]
    second = floor + kept * _dot(axes.across, axes.across) + slope[1] / highest * slope[1]
    is_convex = True
    for node in range(controls.shape[1]):
        ss = _control(controls, SS, node)
        st = _control(controls, ST, node)
        bend = _bend(ss, st, _control(controls, TT, node), normal, axes)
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
        rise = 2 * _dot(direction, _image(axes.along, axes.across, _in_axes(axes, s, t)))
        lowest = min(lowest, rise)
        highest = max(highest, rise)
    return lowest, highest


@inlined
def _least_stretch(controls: Array, axes: Axes) -> float:
    """Each step in a piece is at least this share as long as its image under the `axes`."""
    long = np.sqrt(_dot(axes.along, axes.along))
    short = np.sqrt(_dot(axes.across, axes.across))
    is_curve = short == 0
    least = 1.0
    for node in range(controls.shape[1]):
        s = _control(controls, S, node)
        t = _control(controls, T, node)
        along = _image(s, t, axes.first)
        across = _image(s, t, axes.second)
        stretch = _dot(along, axes.along) / long / long
        if not is_curve:
            other = _dot(across, axes.across) / short / short
            shear = (_dot(along, axes.across) + _dot(across, axes.along)) / long / short
            stretch = (stretch + other - np.sqrt((stretch - other) ** 2 + shear**2)) / 2
        elif _dot(across, across) > 0:
            return 0.0
        if not stretch > 0:
            return 0.0
        least = min(least, stretch)
    return least


@inlined
def _normal_part(away: Vector, axes: Axes, face_size: int, tangent: Pair) -> Vector:
    """What is left of `away` without its part along the face of `_descend`."""
    if face_size == 3:
        return _without(_without(away, axes.along), axes.across)
    if face_size == 2:
        step = _in_axes(axes, tangent[0], tangent[1])
        return _without(away, _image(axes.along, axes.across, step))
    return away


@inlined
def _axes(jet: Array) -> Axes:
    """The longer reference axis, and the other one less its part along that."""
    s = _vector(jet, S)
    t = _vector(jet, T)
    if _dot(s, s) >= _dot(t, t):
        return Axes((1.0, 0.0), (-_share_along(t, s), 1.0), s, _without(t, s))
    return Axes((0.0, 1.0), (1.0, -_share_along(s, t)), t, _without(s, t))


@inlined
def _in_axes(axes: Axes, s: float, t: float) -> Pair:
    """A reference step as a sum of the two `axes`."""
    if axes.first[0]:
        return s - axes.second[0] * t, t
    return t - axes.second[1] * s, s


@inlined
def _bend(ss: Vector, st: Vector, tt: Vector, normal: Vector, axes: Axes) -> Symmetric:
    """The Hessian, in the `axes`, of the height along `normal`."""
    heights = (_dot(ss, normal), _dot(st, normal), _dot(tt, normal))
    return (
        _between(heights, axes.first, axes.first),
        _between(heights, axes.first, axes.second),
        _between(heights, axes.second, axes.second),
    )


@inlined
def _evaluate(
    reference: Reference, controls: Array, place: Pair, powers: Array, jet: Array
) -> None:
    """Set the `jet` `(6, 3)` at `place` from its `controls` `(6, G, 3)`."""
    for form in range(len(powers)):
        value = _form_at(reference, form, place)
        powers[form, 0] = 1.0
        for exponent in range(1, powers.shape[1]):
            powers[form, exponent] = value * powers[form, exponent - 1]
    for term in range(6):
        for j in range(3):
            jet[term, j] = 0.0
    for node in range(controls.shape[1]):
        weight = reference.weights[node]
        for form in range(len(powers)):
            weight *= powers[form, np.uint64(reference.exponents[node, form])]
        for term in range(6):
            for j in range(3):
                jet[term, j] += weight * controls[term, node, j]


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
        height = _dot(_plus(_control(controls, POSITION, node), -1.0, base), direction)
        lowest = min(lowest, height) if height > -np.inf else -np.inf
    return lowest


@inlined
def _between(matrix: Symmetric, left: Pair, right: Pair) -> float:
    top = matrix[0] * right[0] + matrix[1] * right[1]
    bottom = matrix[1] * right[0] + matrix[2] * right[1]
    return left[0] * top + left[1] * bottom


@inlined
def _without(vector: Vector, direction: Vector) -> Vector:
    """Projecting twice leaves the rest normal to the `direction`, however little is left."""
    rest = _plus(vector, -_share_along(vector, direction), direction)
    return _plus(rest, -_share_along(rest, direction), direction)


@inlined
def _share_along(vector: Vector, direction: Vector) -> float:
    square = _dot(direction, direction)
    return _dot(vector, direction) / square if square > 0 else 0.0


@inlined
def _image(s: Vector, t: Vector, step: Pair) -> Vector:
    return _plus((step[0] * s[0], step[0] * s[1], step[0] * s[2]), step[1], t)


@inlined
def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _largest(a: Vector) -> float:
    return max(abs(a[0]), abs(a[1]), abs(a[2]))


@inlined
def _vector(rows: Array, row: int) -> Vector:
    return rows[row, 0], rows[row, 1], rows[row, 2]


@inlined
def _control(controls: Array, term: int, node: int) -> Vector:
    return controls[term, node, 0], controls[term, node, 1], controls[term, node, 2]


@inlined
def _padded(rows: Array, row: int, start: int) -> Vector:
    """The two or three coordinates from column `start` on."""
    third = rows[row, start + 2] if rows.shape[1] > start + 2 else 0.0
    return rows[row, start], rows[row, start + 1], third
