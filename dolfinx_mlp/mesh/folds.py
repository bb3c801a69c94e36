"""Finding a mapped cell that is folded, by the Bernstein coefficients of its determinant."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.mesh.boxes import unshared
from dolfinx_mlp.mesh.frames import complete_frames
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.halving import (
    Bernstein,
    Pieces,
    central_jacobians,
    edge_lengths,
    halve_while_open,
    slope_controls,
)
from dolfinx_mlp.shapes.mapping import adjugate, determinant
from dolfinx_mlp.shapes.shape import Shape

# The coefficients that are worked on at once.
CHUNK_NUMBERS = 2**18
# Each halving across all axes brings the coefficients four times nearer to the values.
HALVINGS_PER_AXIS = 7


def first_folded(maps: Maps, allowed: Array) -> int | None:
    """A cell whose Jacobian turns over, by more than a share `allowed` `(cells,)` of its size.

    A curve or a surface may turn as far as it likes. It is folded if it does so in a tiny piece.
    """
    shape = maps.shape
    step = CHUNK_NUMBERS // shape.lattice_size(max(maps.mapping.volume_degree, maps.degree)) + 1
    last_level = HALVINGS_PER_AXIS * shape.dim
    folded: list[int] = []

    def examine(pieces: Pieces, level: int) -> tuple[Pieces, Array]:
        controls, centre = _flattened(shape, maps.degree, pieces.controls)
        is_bent = ~_is_nearly_affine(shape, maps.degree, controls, centre)
        pieces = pieces.take(is_bent)
        if not is_bent.any():
            return pieces, pieces.owners

        coefficients, at_vertices = _relative_determinants(
            shape, maps.degree, controls[is_bent], centre[is_bent]
        )
        lowest = -allowed[pieces.owners]
        if level == last_level or not maps.mapping.is_embedded:
            is_turned = ~(at_vertices.min(axis=1) >= lowest)
            folded.extend(pieces.owners[is_turned].tolist())
        is_doubtful = ~(coefficients.min(axis=1) >= lowest)
        may_go_on = level < last_level and not folded
        doubtful = pieces.take(is_doubtful & may_go_on)
        return doubtful, edge_lengths(shape, 1, doubtful.corners).argmax(axis=1)

    for start in range(0, len(maps.nodes), step):
        cells = np.arange(start, min(start + step, len(maps.nodes)))
        whole = Pieces.whole(shape, cells, maps.local_controls(cells))
        halve_while_open(shape, maps.degree, whole, examine, step)
        if folded:
            return min(folded)
    return None


def _flattened(shape: Shape, degree: int, controls: Array) -> tuple[Array, Array]:
    """The controls `(n, G, tdim)` of pieces, and their Jacobians `(n, tdim, tdim)` at the centre.

    An embedded piece is seen along its normals there.
    """
    centre = central_jacobians(shape, degree, controls)
    if controls.shape[2] == shape.dim:
        return controls, centre
    ends = np.concatenate([np.zeros_like(centre[..., :1]), centre], axis=2).swapaxes(1, 2)
    tangents = complete_frames(*unshared(ends), range(shape.dim))[0]
    return controls @ tangents.swapaxes(1, 2), tangents @ centre


def _is_nearly_affine(shape: Shape, degree: int, controls: Array, centre: Array) -> Array:
    """Which pieces `(n,)` need no determinant, since J over J at the `centre` is never singular.

    That is so if it differs from the identity by a Frobenius norm below one.
    """
    rows, divisors = adjugate([list(row) for row in centre.transpose(1, 2, 0)])
    squares = np.zeros(len(controls))
    with np.errstate(all="ignore"):
        straightened = (controls - controls[:, :1]) @ (np.array(rows) / divisors).T
        for axis, unit in enumerate(np.eye(shape.dim)):
            changes = slope_controls(shape, degree, straightened, axis)[1] - unit
            squares += np.einsum("nkd,nkd->nk", changes, changes).max(axis=1)
    return squares < 1


def _relative_determinants(
    shape: Shape, degree: int, controls: Array, centre: Array
) -> tuple[Array, Array]:
    """The coefficients `(n, K)` of det J over its value at the `centre`, and its vertex values."""
    base = shape.dim * degree + 1
    columns = []
    for axis in range(shape.dim):
        exponents, slopes = slope_controls(shape, degree, controls, axis)
        columns.append(
            [Bernstein.of(shape, exponents, row, base) for row in slopes.transpose(2, 0, 1)]
        )
    volume = _determinant(columns)

    central = determinant([list(row) for row in centre.transpose(1, 2, 0)])
    with np.errstate(all="ignore"):
        coefficients = volume.controls() / central[:, None]
    # At a vertex, one product of powers is one and the others are zero.
    return coefficients, coefficients[:, volume.weights == 1]


def _determinant(columns: list[list[Bernstein]]) -> Bernstein:
    """By expanding along the first column."""
    if len(columns) == 1:
        return columns[0][0]
    products = []
    for row, entry in enumerate(columns[0]):
        minor = [column[:row] + column[row + 1 :] for column in columns[1:]]
        products.append(entry.times(_determinant(minor)))
    terms = sum((-1) ** row * product.terms for row, product in enumerate(products))
    return products[0]._replace(terms=np.asarray(terms))
