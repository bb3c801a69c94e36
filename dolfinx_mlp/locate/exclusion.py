"""A proof that a thin, curved piece of a cell does not hold a point just beside it.

No plane parts the two until the piece is flatter than the gap, which takes many halvings. But call
z a point's place in a straight model of the piece. If the map's derivative in z is within a share
ρ < 1 of the identity, a residual r at z confines the point's own place to a ball of the radius
ρ|r| / (1 - ρ²) around z + r / (1 - ρ²). The point is outside if that ball misses the model.

To make the ball small, z moves to the model's nearest point to z + r, again and again. That point
is kept as a mean of a few vertices, as in Wolfe's algorithm.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import compiled_kernel, inlined
from dolfinx_mlp.kernels.vectors import (
    ZERO,
    Vector,
    inner,
    length,
    minus,
    plus,
    row_of,
    scaled,
    set_row,
    share_along,
    vector_at,
    without,
)
from dolfinx_mlp.mesh.nearest import Scratch, project, set_frame
from dolfinx_mlp.shapes.jets import (
    POSITION,
    BernsteinBasis,
    bernstein_table,
    differentiate,
    evaluate_jet,
    set_positions,
)
from dolfinx_mlp.shapes.shape import Shape

MAX_STEPS = 32
# Beyond this ρ the ball shrinks so slowly that halving the piece is quicker.
LARGEST_DISTORTION = 0.8


class Model(NamedTuple):
    """The straight model of one piece, and the arrays that the search in it works in.

    Attributes:
        controls: `(1 + tdim, G, 3)`, of the piece's own jet.
        columns: `(tdim, 3)`, those of the model's Jacobian.
        normals: `(tdim, 3)`, each less its parts along the earlier ones.
        changes: `(tdim, 3)`, how the piece's own `normals` differ from those at one control point.
        vertices: `(V, 3)`, from its centre.
        face, weights: `(4,)`, the vertices of which z is a mean, and their weights.
        target, position: `(1, 3)`, z + r and the piece's point at z.
        powers: For `evaluate_jet`.
    """

    controls: Array
    columns: Array
    normals: Array
    changes: Array
    vertices: Array
    face: Array
    weights: Array
    target: Array
    position: Array
    powers: Array


def miss_origin(shape: Shape, degree: int, controls: Array, margins: Array) -> Array:
    """Which pieces with `controls` `(n, G, d)` are proved to stay `margins` from the origin."""
    forms = shape.at_vertices.astype(float)
    places = np.ascontiguousarray(shape.coordinates(forms - shape.lattice(0)))
    model = Model(
        controls=np.empty((1 + shape.dim, controls.shape[1], 3)),
        columns=np.empty((shape.dim, 3)),
        normals=np.empty((shape.dim, 3)),
        changes=np.empty((shape.dim, 3)),
        vertices=np.empty((len(forms), 3)),
        face=np.empty(4, np.int64),
        weights=np.empty(4),
        target=np.empty((1, 3)),
        position=np.empty((1, 3)),
        powers=np.empty((shape.facet_count, degree + 1)),
    )
    pieces = np.ascontiguousarray(controls)
    misses = np.zeros(len(controls), bool)
    basis = bernstein_table(shape, degree)
    _miss_origin(basis, forms, places, pieces, margins, model, Scratch.of(3), misses)
    return misses


@compiled_kernel
def _miss_origin(
    basis: BernsteinBasis,
    forms: Array,
    places: Array,
    pieces: Array,
    margins: Array,
    model: Model,
    scratch: Scratch,
    misses: Array,
) -> None:
    controls = model.controls
    for piece in range(len(pieces)):
        set_positions(pieces, piece, controls)
        for axis in range(len(model.columns)):
            differentiate(basis, controls, POSITION, axis, 1 + axis)
        _fit(controls, places, model)
        distortion = _distortion(controls, model)
        if distortion <= LARGEST_DISTORTION:
            margin = margins[piece] / (1 - distortion)
            misses[piece] = _ball_misses(basis, forms, controls, distortion, margin, model, scratch)


@inlined
def _fit(controls: Array, places: Array, model: Model) -> None:
    """Give the `model` the piece's mean Jacobian. Its vertices have the reference `places`."""
    count = controls.shape[1]
    for axis in range(len(model.columns)):
        column = ZERO
        for node in range(count):
            column = plus(column, 1 / count, vector_at(controls, 1 + axis, node))
        set_row(model.columns, axis, column)
        for earlier in range(axis):
            column = without(column, row_of(model.normals, earlier))
        set_row(model.normals, axis, column)
    for vertex in range(len(places)):
        point = ZERO
        for axis in range(len(model.columns)):
            point = plus(point, places[vertex, axis], row_of(model.columns, axis))
        set_row(model.vertices, vertex, point)


@inlined
def _distortion(controls: Array, model: Model) -> float:
    """A bound on ρ: the largest Frobenius norm among the control points. NaN if there is none."""
    worst = 0.0
    for node in range(controls.shape[1]):
        square = 0.0
        for axis in range(len(model.columns)):
            column = row_of(model.columns, axis)
            change = minus(vector_at(controls, 1 + axis, node), column)
            for earlier in range(axis):
                share = share_along(column, row_of(model.normals, earlier))
                change = plus(change, -share, row_of(model.changes, earlier))
                column = plus(column, -share, row_of(model.normals, earlier))
            set_row(model.changes, axis, change)
            square += inner(change, change) / inner(column, column)
        if not square < np.inf:
            return np.nan
        worst = max(worst, square)
    return np.sqrt(worst)


@inlined
def _ball_misses(
    basis: BernsteinBasis,
    forms: Array,
    controls: Array,
    distortion: float,
    margin: float,
    model: Model,
    scratch: Scratch,
) -> bool:
    """Whether some z has a ball that misses the model by the `margin`."""
    model.face[0] = 0
    model.weights[0] = 1.0
    size = 1
    centre = ZERO
    radius = 0.0
    is_nearest = True
    for _ in range(MAX_STEPS):
        if is_nearest:
            place, residual = _residual(basis, forms, controls, size, model)
            if length(residual) <= margin:
                return False
            set_row(model.target, 0, plus(place, 1.0, residual))
            centre = plus(place, 1 / (1 - distortion**2), residual)
            radius = distortion / (1 - distortion**2) * length(residual) + margin

        for corner in range(size):
            set_row(scratch.corners, corner, row_of(model.vertices, model.face[corner]))
        set_frame(scratch, size, 3)
        is_on_face = project(scratch, size, model.target, 0, 3)
        size = _move_toward(scratch.weights, size, is_on_face, model)
        is_nearest = False
        if not size:
            return False
        if not is_on_face:
            continue

        base = row_of(scratch.corners, 0)
        outward = minus(row_of(model.target, 0), base)
        for edge in range(2 * (size - 1)):
            outward = without(outward, row_of(scratch.frame, edge % (size - 1)))
        outward = scaled(1 / length(outward), outward)
        top, height = _highest_vertex(model, base, outward)
        if inner(minus(centre, base), outward) - height > radius:
            return True
        is_nearest = size > len(model.columns) or not height > margin
        if not is_nearest:
            model.face[size] = top
            model.weights[size] = 0.0
            size += 1
    return False


@inlined
def _residual(
    basis: BernsteinBasis, forms: Array, controls: Array, size: int, model: Model
) -> tuple[Vector, Vector]:
    """z and r, at the mean of the face's first `size` vertices."""
    place = ZERO
    for form in range(forms.shape[1]):
        model.powers[form, 1] = 0.0
    for corner in range(size):
        vertex = model.face[corner]
        place = plus(place, model.weights[corner], row_of(model.vertices, vertex))
        for form in range(forms.shape[1]):
            model.powers[form, 1] += model.weights[corner] * forms[vertex, form]
    evaluate_jet(basis, controls, model.powers, model.position, 1)
    return place, scaled(-1.0, row_of(model.position, POSITION))


@inlined
def _move_toward(wanted: Array, size: int, is_on_face: bool, model: Model) -> int:
    """Move the weights toward those of `project`, and drop a vertex whose weight comes to zero.

    Returns:
        How many vertices are left, or zero if rounding has spoilt the weights.
    """
    wanted[0] = 1.0
    for corner in range(1, size):
        wanted[0] -= wanted[corner]
    share = 1.0
    dropped = -1
    for corner in range(size):
        weight = model.weights[corner]
        if wanted[corner] < 0 and weight / (weight - wanted[corner]) <= share:
            share = weight / (weight - wanted[corner])
            dropped = corner
    for corner in range(size):
        model.weights[corner] += share * (wanted[corner] - model.weights[corner])
    if is_on_face:
        return size
    if dropped < 0:
        return 0
    model.face[dropped] = model.face[size - 1]
    model.weights[dropped] = model.weights[size - 1]
    return size - 1


@inlined
def _highest_vertex(model: Model, base: Vector, upward: Vector) -> tuple[int, float]:
    """The vertex that is highest above `base`, and its height."""
    top = 0
    highest = 0.0
    for vertex in range(len(model.vertices)):
        height = inner(minus(row_of(model.vertices, vertex), base), upward)
        if height > highest:
            top = vertex
            highest = height
    return top, highest
