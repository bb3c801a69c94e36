"""Pieces of mapped cells, in Bernstein's form: each lies in the hull of its control points.

Halving a piece brings that hull nearer to it, so what holds for small enough pieces can be proved.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import large_kernel
from dolfinx_mlp.kernels.products import BREAK_EVEN_PRODUCTS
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


# From pieces, and how often they have been halved, to those that are still open and the direction
# `(n,)` in which to halve each. It may add the `cuts` of `halve`.
Examine = Callable[[Pieces, int], tuple[Pieces, Array] | tuple[Pieces, Array, Array]]


def halve_while_open(
    shape: Shape, degree: int, pieces: Pieces, examine: Examine, batch_size: int
) -> None:
    """Show `examine` the `pieces`, and then the halves of those that it returns, till none is left.

    The smallest pieces go first, so that few batches are ever waiting.
    """
    waiting = [(pieces, 0)]
    while waiting:
        pieces, level = waiting.pop()
        still_open, *how = examine(pieces, level)
        if not len(still_open.owners):
            continue
        halves = halve(shape, degree, still_open, *how)
        for first in range(0, len(halves.owners), batch_size):
            waiting.append((halves.take(slice(first, first + batch_size)), level + 1))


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


def bends(shape: Shape, degree: int, controls: Array) -> Array:
    """The largest second difference `(n, directions)` of the controls in each direction."""
    largest = []
    for start, end in edge_directions(shape):
        behind, ahead = neighbours_along(shape, degree, start, end)
        middle, before, after = np.intersect1d(ahead, behind, return_indices=True)
        ends = controls[:, behind[before]] + controls[:, ahead[after]]
        largest.append(np.abs(ends - 2 * controls[:, middle]).max(axis=(1, 2), initial=0))
    return np.column_stack(largest)


def halve(
    shape: Shape, degree: int, pieces: Pieces, directions: Array, cuts: Array | float = CUT
) -> Pieces:
    """Cut each of the `pieces` across its entry of `directions`, a place in `edge_directions`.

    Args:
        cuts: `(n,)`, how far along that direction.
    """
    # Each direction's first halves come together, and then its second ones.
    sides = np.concatenate([2 * directions, 2 * directions + 1])
    order = np.argsort(sides, kind="stable")
    cuts = np.broadcast_to(cuts, len(directions))
    shares = np.concatenate([cuts, 1 - cuts])[order]
    halves = pieces.take(order % len(directions))
    halves = Pieces(*map(np.ascontiguousarray, halves))
    for controls, own_degree in (halves.controls, degree), (halves.corners, 1):
        _shorten(controls, sides[order], _casteljau_steps(shape, own_degree), shares)
    return halves


@cache
def _casteljau_steps(shape: Shape, degree: int) -> Array:
    """`(2·directions, steps, 2)`: a control that moves, and the one that it moves toward.

    These are the steps of de Casteljau's algorithm, when one end of an edge nears the other.
    """
    all_steps = []
    for start, end in edge_directions(shape):
        for kept, moved in (start, end), (end, start):
            pairs = np.column_stack(neighbours_along(shape, degree, moved, kept))
            exponents = shape.exponents(degree)[pairs[:, 0], moved]
            # The farthest go first, while the nearer ones still are where they were.
            order = np.argsort(-exponents, kind="stable")
            rounds = [pairs[order][exponents[order] > step] for step in range(degree)]
            all_steps.append(np.concatenate([pairs[:0], *rounds]))
    # The factors of a prism take different numbers of steps, and one that goes nowhere fills up.
    count = max(map(len, all_steps))
    padded = [np.pad(steps, ((0, count - len(steps)), (0, 0))) for steps in all_steps]
    return np.array(padded, np.uint32)


def _work(controls: Array, sides: Array, steps: Array, shares: Array) -> float:
    return controls[:, 0].size * steps.shape[1] / BREAK_EVEN_PRODUCTS


@large_kernel(_work, 0.5)
def _shorten(controls: Array, sides: Array, steps: Array, shares: Array) -> None:
    for piece in range(len(controls)):
        side = np.uint64(sides[piece])
        share = shares[piece]
        for step in range(steps.shape[1]):
            moved = steps[side, step, 0]
            goal = steps[side, step, 1]
            for column in range(controls.shape[2]):
                start = controls[piece, goal, column]
                way = controls[piece, moved, column] - start
                controls[piece, moved, column] = start + share * way


def slope_controls(shape: Shape, degree: int, controls: Array, axis: int) -> tuple[Array, Array]:
    """The derivative along a reference `axis`: its exponents `(K, F)` and controls `(n, K, d)`."""
    form = len(shape.factors) + axis
    complement = int(shape.factor_of[form])
    behind, ahead = neighbours_along(shape, degree, complement, form)
    exponents = shape.exponents(degree)[behind]
    exponents[:, complement] -= 1
    return exponents, degree * (controls[:, ahead] - controls[:, behind])


@cache
def slope_matrices(shape: Shape, degree: int) -> Array:
    """`(tdim, G, G)`, from Bernstein coefficients to those of the derivatives, in the same basis.

    Their entries are whole numbers.
    """
    exponents = shape.exponents(degree)
    matrices = np.zeros((shape.dim, len(exponents), len(exponents)))
    for axis, matrix in enumerate(matrices):
        rising = len(shape.factors) + axis
        falling = int(shape.factor_of[rising])
        for form in np.flatnonzero(shape.factor_of == falling).tolist():
            for end, sign in ((rising, 1), (falling, -1)):
                rows, columns = neighbours_along(shape, degree, form, end)
                matrix[rows, columns] += sign * exponents[rows, form]
    return matrices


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
        return cls(_codes(shape, exponents, base), weights, weights[:, None] * controls.T)

    def times(self, other: "Bernstein") -> "Bernstein":
        """The products of these and the `other` polynomials, one by one."""
        is_used = np.zeros(self.codes.max() + other.codes.max() + 1, bool)
        for code in self.codes:
            is_used[code + other.codes] = True
        places = is_used.cumsum() - 1
        weights = np.zeros((places[-1] + 1, 1))
        terms = np.zeros((len(weights), self.terms.shape[1]))
        factors = ((self.weights[:, None], other.weights[:, None]), (self.terms, other.terms))
        for pair, sums in zip(factors, (weights, terms), strict=True):
            left, right = (np.array(factor, order="C") for factor in pair)
            _add_products(left, right, self.codes, other.codes, places, sums)
        return Bernstein(np.flatnonzero(is_used), weights[:, 0], terms)

    def controls(self) -> Array:
        """The Bernstein coefficients `(n, K)`."""
        return (self.terms / self.weights[:, None]).T

    def on_lattice(self, shape: Shape, degree: int, base: int) -> Array:
        """The same, in the order of `shape.exponents`, if they have `degree` in every factor."""
        codes = _codes(shape, shape.exponents(degree), base)
        return self.controls()[:, np.searchsorted(self.codes, codes)]


def _codes(shape: Shape, exponents: Array, base: int) -> Array:
    return shape.coordinates(exponents) @ base ** np.arange(shape.dim)


@large_kernel(lambda left, right, *rest: len(left) * right.size / BREAK_EVEN_PRODUCTS, 0.5)
def _add_products(
    left: Array, right: Array, left_codes: Array, right_codes: Array, places: Array, sums: Array
) -> None:
    """Add each row of `left` times each of `right` to the row of `sums` that their codes name."""
    for i in range(len(left)):
        for j in range(len(right)):
            row = np.uint64(places[np.uint64(left_codes[i] + right_codes[j])])
            for column in range(sums.shape[1]):
                sums[row, column] += left[i, column] * right[j, column]
