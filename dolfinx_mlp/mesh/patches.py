"""The nearest point of curved simplices, into which a mapped mesh's surface is cut."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.mesh.boxes import boxes_around, build_tree, unshared
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.nearest import (
    Simplices,
    nearest_of,
    nearest_points,
    no_candidates,
    rival_patches,
)
from dolfinx_mlp.shapes.mapping import adjugate, with_complements
from dolfinx_mlp.shapes.nodal import nodal_basis, nodal_slopes
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tolerances import NEWTON_STEP

CHUNK_POINTS = 2**12
MAX_STEPS = 40
MAX_CLIPPED_STEPS = 3
# The descent starts from the best point of a lattice this many times finer than the patch's own.
START_SAMPLING = 2


class Patches:
    """Simplices of dimension `dim`, with the `nodes` `(s, G, d)` of `degree`."""

    def __init__(self, dim: int, degree: int, nodes: Array) -> None:
        maps = Maps(simplex(dim), degree, nodes)
        self._maps = maps
        controls = maps.control_points()
        corners = maps.positions(np.eye(dim + 1))
        sags = np.linalg.norm(controls - maps.shape.lattice(degree) @ corners, axis=2).max(axis=1)
        tree = build_tree(boxes_around(controls, np.zeros(len(nodes))))
        self._straight = Simplices(tree, *unshared(corners), sags)

    def nearest(self, x: Array, reach: Array) -> Array:
        """The candidates of `mesh.nearest` for `x` `(n, d)`, looking as far as `reach` `(n,)`."""
        best = no_candidates(x)
        first = nearest_points(self._straight, x, reach)[1]
        near = np.flatnonzero(first >= 0)
        for rows in np.split(near, range(CHUNK_POINTS, len(near), CHUNK_POINTS)):
            each = np.arange(len(rows))
            points = x[rows]
            bound = nearest_of(points, *self._on_faces(points, each, first[rows]))
            asking, rivals = rival_patches(self._straight, points, bound)
            others = rivals != first[rows][asking]
            owners, candidates = self._on_faces(points, asking[others], rivals[others])
            best[rows] = nearest_of(points, np.append(each, owners), np.vstack([bound, candidates]))
        return best

    def _on_faces(self, x: Array, rows: Array, patches: Array) -> tuple[Array, Array]:
        """A candidate on every face of each of `patches`, and the row of `x` that it is for."""
        maps = self._maps
        found = []
        for support in [*maps.shape.faces, np.ones(maps.shape.facet_count, bool)]:
            nodes = maps.nodes[patches[:, None], maps.shape.face_positions(maps.degree, support)]
            face = Maps(simplex(support.sum() - 1), maps.degree, nodes)
            points = _descend(face, x[rows]) if face.shape.dim else nodes[:, 0]
            found.append(np.column_stack([np.full(len(rows), support.sum()), points]))
        candidates = np.concatenate(found)
        # A descent that has ended on the rim of its face is a candidate on that smaller face.
        candidates[np.isnan(candidates).any(axis=1), 0] = 0
        return np.tile(rows, len(found)), candidates


def _descend(maps: Maps, x: Array) -> Array:
    """The nearest inner point `(n, d)` of each simplex to its `x` by Newton's method, or NaN."""
    shape = maps.shape
    degree = maps.degree
    offsets = maps.offsets
    target = (x - maps.nodes[:, 0]) / maps.sizes[:, None]
    starts = shape.lattice(START_SAMPLING * degree)
    samples = nodal_basis(shape, degree, starts) @ offsets
    forms = starts[(samples * (samples / 2 - target[:, None])).sum(axis=2).argmin(axis=1)]
    slopes = nodal_slopes(shape, degree, shape.lattice(degree))
    curvatures = (slopes[:, None] @ slopes).reshape(-1, *slopes.shape[1:])
    operators = np.concatenate([np.eye(len(slopes[0]))[None], slopes, curvatures])
    tables = np.tensordot(offsets, operators, (1, 2)).transpose(0, 2, 1, 3)
    active = np.arange(len(x))
    # For each point, the steps in a row that have left the simplex.
    clipped = np.zeros(len(x), int)
    for _ in range(MAX_STEPS):
        terms = np.einsum("nodg,ng->odn", tables[active], nodal_basis(shape, degree, forms[active]))
        rest = target[active].T - terms[0]
        tangents = terms[1 : 1 + shape.dim]
        metric = np.einsum("adn,bdn->abn", tangents, tangents)
        hessian = metric - (terms[1 + shape.dim :] * rest).sum(axis=1).reshape(metric.shape)
        is_convex = (hessian[0, 0] > 0) & (adjugate(list(map(list, hessian)))[1] > 0)
        rows, divisor = adjugate(list(map(list, np.where(is_convex, hessian, metric))))
        with np.errstate(all="ignore"):
            steps = np.einsum("abn,bn->an", np.array(rows), (tangents * rest).sum(axis=1)) / divisor
            moved = forms[active] + np.transpose(with_complements(shape, list(steps), 0))
            clipped[active] = np.where((moved >= 0).all(axis=1), 0, clipped[active] + 1)
            forms[active] = moved.clip(min=0) / moved.clip(min=0).sum(axis=1, keepdims=True)
        active = active[
            (np.abs(steps).max(axis=0) > NEWTON_STEP) & (clipped[active] < MAX_CLIPPED_STEPS)
        ]
        if not len(active):
            break
    moves = np.einsum("ng,ngd->nd", nodal_basis(shape, degree, forms), offsets)
    return np.where(clipped[:, None] > 0, np.nan, maps.nodes[:, 0] + moves * maps.sizes[:, None])
