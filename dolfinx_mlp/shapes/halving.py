"""Pieces of mapped cells, in Bernstein's form: each lies in the hull of its control points.

Halving a piece brings that hull nearer to it, so what holds for small enough pieces can be proved.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.nodal import bernstein_basis, combine_points, multinomials, nodal_slopes
from dolfinx_mlp.shapes.shape import Shape

# An edge is cut a little off its middle, where a symmetric cell has its special points.
CUT = 0.49


class Pieces(NamedTuple):
    """Parts of cells, each of the cells' own shape.

    Attributes:
        owners: `(n,)`, what each piece was cut from.
        controls: `(n, G, d)`, the Bernstein coefficients of its map.
        corners: `(n, V, F)`, the forms of its vertices in the whole cell.
    """

    owners: Array
    controls: Array
    corners: Array

    @classmethod
    def whole(cls, shape: Shape, owners: Array, controls: Array) -> "Pieces":
        """One piece for each cell."""
        corners = np.tile(shape.at_vertices.astype(float), (len(owners), 1, 1))
        return cls(owners, controls, corners)

    def take(self, chosen: Array | slice) -> "Pieces":
        return Pieces(self.owners[chosen], self.controls[chosen], self.corners[chosen])


@cache
def to_bernstein(shape: Shape, degree: int) -> Array:
    """The matrix `(G, G)` from a polynomial's lattice values to its Bernstein coefficients."""
    return np.linalg.inv(bernstein_basis(shape, degree, shape.lattice(degree)))


@cache
def central_slopes(shape: Shape, degree: int) -> Array:
    """The matrix `(tdim, G)` from Bernstein coefficients to the derivatives at the centre."""
    slopes = nodal_slopes(shape, degree, shape.lattice(0))[:, 0]
    return slopes @ bernstein_basis(shape, degree, shape.lattice(degree))


def central_jacobians(shape: Shape, degree: int, controls: Array) -> Array:
    """J `(n, d, tdim)` at the centres of pieces, in their own reference coordinates."""
    return combine_points(central_slopes(shape, degree), controls - controls[:, :1]).swapaxes(1, 2)


@cache
def edge_directions(shape: Shape) -> tuple[tuple[int, int], ...]:
    """The pairs of forms of one factor. Along an edge, one of a pair falls as the other rises."""
    pairs = combinations(range(shape.facet_count), 2)
    return tuple((i, j) for i, j in pairs if shape.factor_of[i] == shape.factor_of[j])


@cache
def neighbours_along(shape: Shape, degree: int, start: int, end: int) -> tuple[Array, Array]:
    """The pairs of control points that differ by one step from the form `start` to `end`."""
    exponents = shape.exponents(degree)
    behind = np.flatnonzero(exponents[:, start] > 0)
    moved = exponents[behind]
    moved[:, start] -= 1
    moved[:, end] += 1
    return behind, shape.positions(degree, moved)


def edge_lengths(shape: Shape, degree: int, controls: Array) -> Array:
    """How far `(n, directions)` neighbouring control points are apart in each direction."""
    lengths = []
    for start, end in edge_directions(shape):
        behind, ahead = neighbours_along(shape, degree, start, end)
        lengths.append(np.abs(controls[:, ahead] - controls[:, behind]).max(axis=(1, 2)))
    return np.column_stack(lengths)


def halve(shape: Shape, degree: int, pieces: Pieces, directions: Array) -> Pieces:
    """Cut each of the `pieces` across its entry of `directions`, a place in `edge_directions`."""
    halves = []
    for place, (start, end) in enumerate(edge_directions(shape)):
        own = pieces.take(directions == place)
        for kept, moved, share in ((start, end, CUT), (end, start, 1 - CUT)):
            controls = _shortened(shape, degree, own.controls, kept, moved, share)
            corners = _shortened(shape, 1, own.corners, kept, moved, share)
            halves.append(Pieces(own.owners, controls, corners))
    return Pieces(*map(np.concatenate, zip(*halves, strict=True)))


def _shortened(
    shape: Shape, degree: int, controls: Array, kept: int, moved: int, share: float
) -> Array:
    """By de Casteljau's algorithm, the controls when one end of an edge moves toward the other."""
    controls = controls.copy()
    exponents = shape.exponents(degree)[:, moved]
    rows, nearer = neighbours_along(shape, degree, moved, kept)
    for step in range(degree):
        chosen = exponents[rows] > step
        start = controls[:, nearer[chosen]]
        controls[:, rows[chosen]] = start + share * (controls[:, rows[chosen]] - start)
    return controls


def slope_controls(shape: Shape, degree: int, controls: Array, axis: int) -> tuple[Array, Array]:
    """The derivative along a reference `axis`: its exponents `(K, F)` and controls `(n, K, d)`."""
    form = len(shape.factors) + axis
    complement = int(shape.factor_of[form])
    behind, ahead = neighbours_along(shape, degree, complement, form)
    exponents = shape.exponents(degree)[behind]
    exponents[:, complement] -= 1
    return exponents, degree * (controls[:, ahead] - controls[:, behind])


class Bernstein(NamedTuple):
    """Polynomials as sums of `terms` `(K, n)` times products of powers of the forms.

    Attributes:
        codes: `(K,)`. Their digits are the exponents of the reference coordinates, so that the
            code of a product is the sum of its factors' codes.
        weights: `(K,)`, the terms of the constant one.
    """

    codes: Array
    weights: Array
    terms: Array

    @classmethod
    def of(cls, shape: Shape, exponents: Array, controls: Array, base: int) -> "Bernstein":
        """Those with the coefficients `controls` `(n, K)`. No exponent must ever reach `base`."""
        weights = multinomials(shape, exponents)
        codes = shape.coordinates(exponents) @ base ** np.arange(shape.dim)
        return cls(codes, weights, weights[:, None] * controls.T)

    def times(self, other: "Bernstein") -> "Bernstein":
        """The products. The loop goes over this one's terms, so the shorter should come first."""
        is_used = np.zeros(self.codes.max() + other.codes.max() + 1, bool)
        for code in self.codes:
            is_used[code + other.codes] = True
        places = is_used.cumsum() - 1
        weights = np.zeros(places[-1] + 1)
        terms = np.zeros((len(weights), self.terms.shape[1]))
        for code, weight, term in zip(*self, strict=True):
            rows = places[code + other.codes]
            weights[rows] += weight * other.weights
            terms[rows] += term * other.terms
        return Bernstein(np.flatnonzero(is_used), weights, terms)

    def controls(self) -> Array:
        """The Bernstein coefficients `(n, K)`."""
        return (self.terms / self.weights[:, None]).T
