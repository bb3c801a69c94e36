"""The search in a mapped cell that cannot miss, for the points that Newton's method has not found.

A piece of the cell is dropped if `locate.exclusion` shows that it misses the point, or if a plane
parts its control points from that. The others are searched from their centres, and halved again. A
point is outside only when no piece is left.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.locate.exclusion import miss_origin
from dolfinx_mlp.locate.newton import InverseMaps
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.halving import (
    Pieces,
    central_jacobians,
    edge_lengths,
    halve_while_open,
    to_bernstein,
)
from dolfinx_mlp.shapes.mapping import adjugate, with_complements
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import hull_margin

# The control points that are worked on at once.
CHUNK_CONTROLS = 2**14


def search_by_halving(
    maps: Maps, inverse: InverseMaps, x: Array, cells: Array
) -> tuple[Array, Array]:
    """Look for each of `x` `(n, d)` in its one of the `cells` `(n,)`.

    Returns:
        The forms `(F, n)` and the depths `(n,)` of `InverseMaps.pull_back`.
    """
    shape = maps.shape
    forms = np.zeros((shape.facet_count, len(x)))
    depths = np.full(len(x), -np.inf)
    growth = np.abs(to_bernstein(shape, maps.degree)).sum(axis=1).max()
    margins = hull_margin(inverse.zones[cells], growth)

    def examine(pieces: Pieces, level: int) -> tuple[Pieces, Array]:
        pieces = pieces.take(depths[pieces.owners] < -1)
        pieces = _around_origin(shape, maps.degree, pieces, margins)
        owners = pieces.owners
        if not len(owners):
            return pieces, owners

        tried = np.ascontiguousarray(pieces.corners.mean(axis=1).T)
        found = inverse.pull_back_carefully(x[owners], cells[owners], tried)
        holding = np.flatnonzero(found >= -1)
        winners = holding[np.unique(owners[holding], return_index=True)[1]]
        forms[:, owners[winners]] = tried[:, winners]
        depths[owners[winners]] = found[winners]

        # A piece that is smaller than the rounding of its control points has no more to tell.
        lengths = edge_lengths(shape, maps.degree, pieces.controls)
        is_open = (depths[owners] < -1) & (lengths.max(axis=1) > margins[owners])
        return pieces.take(is_open), lengths[is_open].argmax(axis=1)

    step = CHUNK_CONTROLS // maps.nodes.shape[1] + 1
    for start in range(0, len(x), step):
        rows = np.arange(start, min(start + step, len(x)))
        own = cells[rows]
        targets = (x[rows] - maps.nodes[own, 0]) / maps.sizes[own, None]
        whole = Pieces.whole(shape, rows, maps.local_controls(own) - targets[:, None])
        halve_while_open(shape, maps.degree, whole, examine, step)
    return forms, depths


def _around_origin(shape: Shape, degree: int, pieces: Pieces, margins: Array) -> Pieces:
    """The `pieces` that may come within their owners' `margins` of the origin, along each axis."""
    distances = np.sqrt(pieces.controls.shape[2]) * margins[pieces.owners]
    pieces = pieces.take(~miss_origin(shape, degree, pieces.controls, distances))
    if not len(pieces.owners):
        return pieces

    jacobians = central_jacobians(shape, degree, pieces.controls)
    rows = adjugate([list(row) for row in jacobians.transpose(1, 2, 0)])[0]
    facet_normals = np.array(with_complements(shape, list(np.array(rows)), 0)).transpose(2, 1, 0)
    is_near = ~_are_parted(pieces.controls, facet_normals, margins[pieces.owners])
    pieces = pieces.take(is_near)

    # In a thin cell, all facets' normals point almost the same way, and its own axes tell more.
    axes = np.linalg.svd(jacobians[is_near])[0]
    return pieces.take(~_are_parted(pieces.controls, axes, margins[pieces.owners]))


def _are_parted(controls: Array, directions: Array, margins: Array) -> Array:
    """Whether all `controls` `(n, G, d)` are on one side along one of `directions` `(n, d, k)`."""
    heights = controls @ directions
    widths = margins[:, None] * np.abs(directions).sum(axis=1)
    return ((heights.min(axis=1) > widths) | (heights.max(axis=1) < -widths)).any(axis=1)
