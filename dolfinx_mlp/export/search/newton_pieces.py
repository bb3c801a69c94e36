"""Pieces of mapped cells in which a fixed number of Newton steps is proved to find every point.

A piece has a box around it, to which the iterates are clipped, and axes in which its thin direction
is one. The sizes of its map's Taylor coefficients bound the error after each step, in each
coordinate by itself. A piece whose bounds do not fall fast enough is halved.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.halving import Pieces, central_jacobians, edge_directions, halve_while_open
from dolfinx_mlp.shapes.nodal import bernstein_basis, central_monomials
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import FIXED_NEWTON_MARGIN, PROVED_RESIDUAL, SINGULAR, SKEW_AXES

MOST_STEPS = 7
# Toward a vertex where the Jacobian vanishes, pieces shrink until they fit in a dead zone.
PIECES_PER_CELL = 64
SPARE_PIECES = 2**14
CHUNK_CONTROLS = 2**17


class NewtonPieces(NamedTuple):
    """In a piece, a point z of the box from zero to `1 + 2·margin` stands for `corner + axes @ z`.

    Attributes:
        cells: `(n,)`.
        controls: `(n, G, d)`, whose hull holds the piece.
        corners, starts: `(n, tdim)`, that corner in the cell, and the z to start from.
        axes: `(n, tdim, tdim)`.
        steps: `(n,)`, how many are enough.
    """

    cells: Array
    controls: Array
    corners: Array
    starts: Array
    axes: Array
    steps: Array


class Expansion(NamedTuple):
    """Pieces' maps around their centres, in coordinates z along some `turns` `(n, tdim, tdim)`.

    Attributes:
        low, high: `(n, tdim)`, the box in which the iterates stay.
        jacobians: `(n, d, tdim)`, at the centre.
        sizes: `(n, d, G)`, those of the coefficients of degree two and more. The first tdim rows
            are changes of z, and the others lie along the normals.
    """

    turns: Array
    low: Array
    high: Array
    jacobians: Array
    sizes: Array


def newton_pieces(maps: Maps, zones: Array) -> NewtonPieces:
    """Pieces that cover the cells, whose dead zones are `zones` `(cells,)`."""
    shape = maps.shape
    count = len(maps.nodes)
    budget = PIECES_PER_CELL * count + SPARE_PIECES
    step = CHUNK_CONTROLS // maps.nodes.shape[1] + 1
    proved = []

    def examine(pieces: Pieces, level: int) -> tuple[Pieces, Array]:
        nonlocal budget
        budget -= len(pieces.owners)
        if budget < 0:
            raise _refusal(maps, int(np.bincount(pieces.owners).argmax()))
        pieces = pieces._replace(controls=pieces.controls - pieces.controls[:, :1])
        with np.errstate(all="ignore"):
            expansion = _expand(shape, maps.degree, pieces.controls)
            allowed = PROVED_RESIDUAL * (zones / maps.sizes)[pieces.owners]
            steps = _steps_needed(shape, maps.degree, expansion, allowed)
            is_open = steps > MOST_STEPS
            proved.append(_described(maps, pieces, expansion, steps, ~is_open))
            if not is_open.any():
                return pieces.take(is_open), steps[is_open]
            rest = Expansion(*(array[is_open] for array in expansion))
            return pieces.take(is_open), _most_bent(shape, maps.degree, rest)

    for start in range(0, count, step):
        cells = np.arange(start, min(start + step, count))
        whole = Pieces.whole(shape, cells, maps.local_controls(cells))
        halve_while_open(shape, maps.degree, whole, examine, step)
    return NewtonPieces(*map(np.concatenate, zip(*proved, strict=True)))


def _refusal(maps: Maps, cell: int) -> InputError:
    place = ", ".join(f"{x:.6g}" for x in maps.nodes[cell].mean(axis=0))
    return InputError(
        f"The cell at ({place}) is so distorted that no fixed number of Newton steps is sure to "
        "find its points. net(x) is not affected. Refine the mesh there, or export "
        "net.straighten(tolerance)."
    )


def _expand(shape: Shape, degree: int, controls: Array) -> Expansion:
    jacobians = central_jacobians(shape, degree, controls)
    turns = _thin_axes(shape, jacobians)
    centre = shape.coordinates(shape.lattice(0)[0])
    vertices = (shape.coordinates(shape.at_vertices) - centre) @ turns
    low = vertices.min(axis=1)
    high = vertices.max(axis=1)
    margins = FIXED_NEWTON_MARGIN * (high - low)

    # The values on the lattice, turned around the centre, give the coefficients in z.
    lattice = shape.lattice(degree)
    values = bernstein_basis(shape, degree, lattice) @ controls
    is_turned = (turns != np.eye(shape.dim)).any(axis=(1, 2))
    if is_turned.any():
        turned = centre + (shape.coordinates(lattice) - centre) @ turns[is_turned].swapaxes(1, 2)
        basis = bernstein_basis(shape, degree, shape.forms_at(turned.reshape(-1, shape.dim)))
        values[is_turned] = basis.reshape(len(turned), len(lattice), -1) @ controls[is_turned]
    coefficients = np.linalg.inv(central_monomials(shape, degree)) @ values
    coefficients[:, shape.coordinates(shape.exponents(degree)).sum(axis=1) < 2] = 0

    jacobians = jacobians @ turns
    frames = jacobians
    if controls.shape[2] > shape.dim:
        normals = np.linalg.qr(jacobians, mode="complete")[0][:, :, shape.dim :]
        frames = np.concatenate([jacobians, normals], axis=2)
    sizes = np.abs(_inverses(frames) @ coefficients.swapaxes(1, 2))
    return Expansion(turns, low - margins, high + margins, jacobians, sizes)


def _thin_axes(shape: Shape, jacobians: Array) -> Array:
    """The pieces' own axes; or for a simplex with nearly parallel edges, its principal ones."""
    turns = np.tile(np.eye(shape.dim), (len(jacobians), 1, 1))
    start = 0
    for dim in shape.factors:
        own = slice(start, start + dim)
        start += dim
        columns = jacobians[:, :, own]
        units = np.nan_to_num(columns / np.linalg.norm(columns, axis=1, keepdims=True))
        is_skew = np.linalg.det(units.swapaxes(1, 2) @ units) < SKEW_AXES**2
        turns[is_skew, own, own] = np.linalg.svd(columns[is_skew])[2].swapaxes(1, 2)
    return turns


def _inverses(matrices: Array) -> Array:
    """NaN for a matrix that has none."""
    volumes = np.linalg.det(matrices)
    has_inverse = np.isfinite(volumes) & (volumes != 0)
    inverses = np.full(matrices.shape, np.nan)
    inverses[has_inverse] = np.linalg.inv(matrices[has_inverse])
    return inverses


def _bounds(shape: Shape, degree: int, expansion: Expansion) -> tuple[Array, Array, Array]:
    """Bounds in the box on the nonlinear part `(n, d)`, and on its first and second derivatives."""
    exponents = shape.coordinates(shape.exponents(degree))
    radii = np.maximum(-expansion.low, expansion.high)
    terms = expansion.sizes * (radii[:, None] ** exponents).prod(axis=2)[:, None]
    falling = exponents[:, :, None] * (exponents[:, None] - np.eye(shape.dim))
    slopes = terms @ exponents / radii[:, None]
    bends = np.tensordot(terms, falling, 1) / (radii[:, None, :, None] * radii[:, None, None])
    return terms.sum(axis=2), slopes, bends


def _steps_needed(shape: Shape, degree: int, expansion: Expansion, allowed: Array) -> Array:
    """After how many steps `(n,)` the residual is `allowed`; past MOST_STEPS if that is unknown."""
    tdim = shape.dim
    remainders, slopes, bends = _bounds(shape, degree, expansion)
    along = slopes[:, :tdim]
    across = slopes[:, tdim:]
    identity = np.eye(tdim)

    # On a surface the normal turns, and takes some of the normal remainder into the step.
    leaks = across.swapaxes(1, 2)
    if across.size:
        metric = _inverses(expansion.jacobians.swapaxes(1, 2) @ expansion.jacobians)
        leaks = np.abs(metric) @ np.abs(_inverses(identity - along)).swapaxes(1, 2) @ leaks
    # The Jacobian has an inverse all over the box if the powers of its changes sum to this.
    gains = _inverses(identity - along - leaks @ across)
    is_regular = (gains.sum(axis=2) > 0).all(axis=1)
    gains = np.abs(gains) @ np.concatenate([np.broadcast_to(identity, along.shape), leaks], axis=2)
    stretches = (np.abs(expansion.jacobians) @ (identity + along)).max(axis=1) + across.sum(axis=1)

    widths = expansion.high - expansion.low
    steps = np.full(len(widths), MOST_STEPS + 1)
    # The first step has the centre's own Jacobian.
    errors = np.minimum(remainders[:, :tdim], widths)
    for count in range(1, MOST_STEPS + 1):
        is_done = is_regular & ((stretches * errors).sum(axis=1) <= allowed)
        steps[is_done] = np.minimum(steps[is_done], count)
        second_order = np.einsum("nijk,nj,nk->ni", bends, errors, errors) / 2
        errors = np.minimum(np.einsum("nij,nj->ni", gains, second_order), widths)
    steps[(stretches * widths).sum(axis=1) <= allowed] = 0
    return steps


def _most_bent(shape: Shape, degree: int, expansion: Expansion) -> Array:
    """For each piece, the place in `edge_directions` along which its Jacobian changes most."""
    _, slopes, bends = _bounds(shape, degree, expansion)
    slopes = np.nan_to_num(slopes, nan=1.0).clip(max=1 / SINGULAR)
    bends = np.nan_to_num(bends, nan=1.0).clip(max=1 / SINGULAR)
    along = slopes[:, : shape.dim]

    # In these units the changes are as small as any scaling of the axes can make them.
    radii = np.abs(np.linalg.eigvals(along)).max(axis=1)
    shifted = (2 * radii + FIXED_NEWTON_MARGIN)[:, None, None] * np.eye(shape.dim) - along
    units = np.abs(_inverses(shifted)).sum(axis=2)
    changes = (np.einsum("nijk,nj->nik", bends[:, : shape.dim], units) / units[:, :, None]).max(
        axis=1
    )
    lengths = np.linalg.norm(expansion.jacobians, axis=1)
    changes += (bends[:, shape.dim :] / lengths[:, None, :, None]).max(axis=(1, 2), initial=0)

    forms = np.eye(shape.facet_count)
    edges = shape.coordinates(np.array([forms[j] - forms[i] for i, j in edge_directions(shape)]))
    extents = np.abs(edges @ expansion.turns)
    return np.nan_to_num(np.einsum("nek,nk->ne", extents, changes)).argmax(axis=1)


def _described(
    maps: Maps, pieces: Pieces, expansion: Expansion, steps: Array, chosen: Array
) -> NewtonPieces:
    shape = maps.shape
    cells = pieces.owners[chosen]
    forms = pieces.corners[chosen]
    vertices = shape.coordinates(forms)
    edges = (vertices[:, shape.frame] - vertices[:, :1]).swapaxes(1, 2)
    axes = edges @ expansion.turns[chosen]
    low = expansion.low[chosen]
    scales = (expansion.high[chosen] - low) / (1 + 2 * FIXED_NEWTON_MARGIN)
    corners = vertices.mean(axis=1) + np.einsum("nij,nj->ni", axes, low)

    first_controls = maps.at_forms(cells, forms[:, 0])
    controls = first_controls[:, None] + pieces.controls[chosen] * maps.sizes[cells, None, None]
    return NewtonPieces(
        cells, controls, corners, -low / scales, axes * scales[:, None], steps[chosen]
    )
