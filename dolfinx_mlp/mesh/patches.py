"""The nearest point of curved intervals, triangles and quadrilaterals.

Boxes around the control points tell which patches may be nearest. Newton's method then looks in
each, and a bound must prove that the patch has no nearer point. Where it cannot, the patch is
halved. So the result never depends on Newton's method having converged.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.descent import Best, search_pieces
from dolfinx_mlp.mesh.hulls import build_hull_tree, likeliest_items, rival_items
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.nearest import no_candidates
from dolfinx_mlp.shapes.halving import (
    Bernstein,
    Pieces,
    edge_lengths,
    halve_while_open,
    slope_matrices,
)
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import NEAREST_ROUNDING, POINT_ROUNDING, concavity_rounding

CHUNK_POINTS = 2**12
# The control points that are worked on at once.
CHUNK_CONTROLS = 2**14
# The search gives up on a point that has needed this many pieces of one patch.
MAX_PIECES = 2**18


class Patches:
    """The faces that are the images of `maps`."""

    def __init__(self, maps: Maps) -> None:
        shape = maps.shape
        self._maps = maps
        self._origins = np.ascontiguousarray(maps.nodes[:, 0])
        # From its own origin, a coordinate that is constant on a patch stays exact.
        self._controls = maps.local_controls(np.arange(len(maps.nodes))) * maps.sizes[:, None, None]
        self._roundings = NEAREST_ROUNDING * np.abs(maps.nodes).max(axis=(1, 2))
        spanning = shape.positions(maps.degree, maps.degree * shape.at_vertices[[0, *shape.frame]])
        self._tree = build_hull_tree(self._origins[:, None] + self._controls, spanning)

    def nearest(self, x: Array, reach: Array) -> Array:
        """The candidates of `mesh.nearest` for `x` `(n, d)`, looking as far as `reach` `(n,)`."""
        candidates = no_candidates(x)
        first = likeliest_items(self._tree, x, reach)
        near = np.flatnonzero(first >= 0)
        for start in range(0, len(near), CHUNK_POINTS):
            rows = near[start : start + CHUNK_POINTS]
            candidates[rows] = self._nearest_from(first[rows], x[rows], reach[rows])
        return candidates

    def _nearest_from(self, first: Array, x: Array, reach: Array) -> Array:
        """The candidates for `x`, each of which is likely to be in its `first` patch `(n,)`."""
        best = Best.none(x, self._maps.shape)
        self._improve(best, x, np.arange(len(x)), first)

        done = 0
        while done < len(x):
            rows, rivals, done = rival_items(self._tree, x, reach, best.candidates, done)
            is_new = rivals != first[rows]
            self._improve(best, x, rows[is_new], rivals[is_new])

        # At a high order the control points have lost digits, which the nodes still have.
        best.candidates[:, 1:] = self._maps.at_forms(best.patches, best.forms)
        return best.candidates

    def _improve(self, best: Best, x: Array, rows: Array, patches: Array) -> None:
        """Search all of each of `patches` `(p,)` for the point of `x` in its entry of `rows`."""
        shape = self._maps.shape
        degree = self._maps.degree
        piece_counts = np.zeros(len(rows), int)

        def examine(pieces: Pieces, level: int) -> tuple[Pieces, Array]:
            np.add.at(piece_counts, pieces.owners, 1)
            if piece_counts[pieces.owners].max() > MAX_PIECES:
                raise _refusal(x[rows[piece_counts.argmax()]])
            pieces = self._left_open(best, x, rows[pieces.owners], patches[pieces.owners], pieces)
            return pieces, edge_lengths(shape, degree, pieces.controls).argmax(axis=1)

        step = CHUNK_CONTROLS // self._controls.shape[1] + 1
        for start in range(0, len(rows), step):
            pairs = np.arange(start, min(start + step, len(rows)))
            whole = Pieces.whole(shape, pairs, self._controls[patches[pairs]])
            halve_while_open(shape, degree, whole, examine, step)

    def _left_open(
        self, best: Best, x: Array, rows: Array, patches: Array, pieces: Pieces
    ) -> Pieces:
        """Improve `best` by the `pieces`, and return those that may hold a still nearer point."""
        maps = self._maps
        places = (self._origins, self._roundings)
        rooms = search_pieces(maps.shape, maps.degree, pieces, places, patches, x, rows, best)
        doubtful = np.flatnonzero(rooms != np.inf)
        pieces = pieces.take(doubtful)
        if not len(doubtful):
            return pieces

        # Near a centre of curvature, much of a piece is almost equally far. Only the distance's own
        # second derivatives are then small enough to decide.
        patches = patches[doubtful]
        away = pieces.controls[:, 0] - (x[rows[doubtful]] - self._origins[patches])
        concavities = _concavities(maps.shape, maps.degree, pieces.controls, away)
        rounding = concavity_rounding(self._roundings[patches], away, maps.degree)
        return pieces.take(~((concavities - rounding).clip(min=0) <= rooms[doubtful]))


def _concavities(shape: Shape, degree: int, controls: Array, away: Array) -> Array:
    """How far `(n,)` a squared distance may fall below any of its tangent planes in a piece.

    The distance is from the point that has the piece's first control point `away` `(n, d)` from it.
    """
    exponents = shape.exponents(degree)
    base = 2 * degree + 1
    offsets = controls - controls[:, :1]
    with np.errstate(over="ignore", invalid="ignore"):
        squares = []
        for offset, shift in zip(offsets.transpose(2, 0, 1), away.T, strict=True):
            left = Bernstein.of(shape, exponents, offset, base)
            right = Bernstein.of(shape, exponents, offset + 2 * shift[:, None], base)
            squares.append(left.times(right).on_lattice(shape, 2 * degree, base))
        coefficients = np.sum(squares, axis=0)
        slopes = slope_matrices(shape, 2 * degree).swapaxes(1, 2)
        along_s, along_t = np.pad(slopes, ((0, 2 - shape.dim), (0, 0), (0, 0)))
        ss = coefficients @ along_s @ along_s
        st = coefficients @ along_s @ along_t
        tt = coefficients @ along_t @ along_t
        # A step's square is at most two, which cancels the half in Taylor's formula.
        least_eigenvalues = (ss + tt) / 2 - np.hypot((ss - tt) / 2, st)
    own_rounding = POINT_ROUNDING * base**2 * np.square(offsets).max(axis=(1, 2))
    return own_rounding - least_eigenvalues.min(axis=1)


def _refusal(point: Array) -> InputError:
    return InputError(
        f"The search for the mesh's nearest point to {point.tolist()} has given up: too many "
        "parts of a curved facet are almost equally near. Move that point, or refine the mesh."
    )
