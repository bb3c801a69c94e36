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
    halve,
    slope_controls,
)
from dolfinx_mlp.shapes.mapping import determinant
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
    for start in range(0, len(maps.nodes), step):
        cells = np.arange(start, min(start + step, len(maps.nodes)))
        waiting = [(Pieces.whole(shape, cells, maps.local_controls(cells)), 0)]
        while waiting:
            pieces, level = waiting.pop()
            coefficients, at_vertices = _relative_determinants(shape, maps.degree, pieces.controls)
            lowest = -allowed[pieces.owners]
            if level == last_level or not maps.mapping.is_embedded:
                is_turned = ~(at_vertices.min(axis=1) >= lowest)
                if is_turned.any():
                    return int(pieces.owners[is_turned].min())

            doubtful = pieces.take(~(coefficients.min(axis=1) >= lowest))
            if level == last_level or not len(doubtful.owners):
                continue
            longest = edge_lengths(shape, 1, doubtful.corners).argmax(axis=1)
            halves = halve(shape, maps.degree, doubtful, longest)
            for first in range(0, len(halves.owners), step):
                waiting.append((halves.take(slice(first, first + step)), level + 1))
    return None


def _relative_determinants(shape: Shape, degree: int, controls: Array) -> tuple[Array, Array]:
    """The coefficients `(n, K)` of det J over its value at the centre, and its vertex values."""
    centre = central_jacobians(shape, degree, controls)
    if controls.shape[2] > shape.dim:
        # An embedded piece is seen along its normals at the centre.
        ends = np.concatenate([np.zeros_like(centre[..., :1]), centre], axis=2).swapaxes(1, 2)
        tangents = complete_frames(*unshared(ends), range(shape.dim))[0]
        controls = controls @ tangents.swapaxes(1, 2)
        centre = tangents @ centre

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
