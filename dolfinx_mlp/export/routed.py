"""The routed form: find the region whose neurons fire, and compute its polynomial alone.

Like `net(x)`, it takes the polynomial in the nodal basis, which keeps its digits at any degree. So
its output weights are the regions' lattice values.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.buckets import Search, build_search
from dolfinx_mlp.export.ops import Ops, Tensor, Tensors
from dolfinx_mlp.export.overlaps import Shapes
from dolfinx_mlp.export.owners import find_owners
from dolfinx_mlp.export.precision import SINGLE_ROUNDING, Precision
from dolfinx_mlp.groups import label_rows
from dolfinx_mlp.mesh.facets import Facets
from dolfinx_mlp.polynomial.lattice import exponents
from dolfinx_mlp.tables import Skeleton, Tables
from dolfinx_mlp.tolerances import EPS

# The grids turn to follow the cells if those are, on average, this much longer than thick.
ASKEW_ASPECT = 4


@dataclass(frozen=True)
class Routed:
    """The routed form's steps. A point's depth in a cell is its distance inside each facet,
    measured in float32's dead zones."""

    dim: int
    degree: int
    skeleton: Skeleton
    outputs: int
    search: Search
    turned: bool

    @property
    def numbers_per_point(self) -> int:
        """The size of the largest temporary."""
        values = comb(self.dim + self.degree, self.dim) * max(self.outputs, 2)
        polynomials = self.search.length if self.skeleton == "overlap" else 1
        return max(self.search.length * (self.dim + 1) ** 2, polynomials * values)

    def __call__(self, ops: Ops, a: Tensors, y: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs `(n, outputs)` at centred points `(n, d)`, and which `(n, 1)` have none."""
        size, length = self.dim + 1, self.search.length
        y = ops.concat([y, ops.constant(y)[:, :1] * 0 + 1])
        fixed = ops.constant(y)
        u = ops.matvec(a["turn"], fixed[:, :-1]) if self.turned else fixed[:, :-1]
        bucket, cells = self.search.candidates(ops, a, u)
        walls = ops.reshape(ops.take(a["walls"], cells), (-1, length * size, size))
        depths = ops.matvec(walls, fixed, large=True)
        least = ops.min(ops.reshape(depths, (-1, length, size)))
        holds = least >= -reach
        if self.skeleton == "overlap":
            listed = a["list_places"] < ops.take(a["bucket_sizes"], bucket)[:, None]
            return self._mean(ops, a, y, cells, holds & listed)

        best = ops.argmax(least)
        cell, inside = ops.pick(cells, best)[:, 0], ops.pick(holds, best)
        corners = ops.pick(depths, best * size + a["corners"]) > reach
        region = cell
        if self.skeleton != "zero":
            face = ops.sum(ops.integer(corners) * a["corner_bits"])
            owner = ops.take(a["owners"], cell * 2**size + face)
            host = owner if self.skeleton == "cell" else ops.take(a["region_cells"], owner)
            # Near a needle's tip a point is on two facets, and yet far from the face between them.
            close = ops.any(holds & ops.equal(cells, host[:, None]))[:, 0]
            region, cell = ops.where(close, owner, cell), ops.where(close, host, cell)
        basis, weights = self._basis(ops, a, y, cell, inside), ops.take(a["weight"], cell)
        values = ops.matvec(weights, basis)
        if self.skeleton == "zero":
            values = ops.where(~ops.any(~corners), values, 0)
        elif self.skeleton != "cell":
            # A face has a value of its own, and the derivatives of its cell.
            jumps = ops.take(a["weight"], region) - weights
            values = values + ops.matvec(jumps, ops.constant(basis))
        return values, ~inside

    def _mean(
        self, ops: Ops, a: Tensors, y: Tensor, cells: Tensor, holds: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mean over those of `cells` `(n, length)` that hold a point, and where none does."""
        basis = self._basis(ops, a, y[:, None], cells, holds[..., None])
        values, shares = ops.matvec(ops.take(a["weight"], cells), basis), ops.real(holds)
        count = ops.sum(shares)[:, None]
        sums = [ops.sum(values[..., i] * shares)[:, None] for i in range(self.outputs)]
        return ops.concat(sums) / ops.where(count > 0, count, 1), count < 1

    def _basis(self, ops: Ops, a: Tensors, y: Tensor, cells: Tensor, inside: Tensor) -> Tensor:
        """The nodal basis `(..., M)` of `cells`, as products of Silvester's factors."""
        # Far from the cell the powers could overflow, and spoil the weights' gradients.
        steps = ops.matvec(ops.take(a["frames"], cells), y) * ops.real(inside)
        # With the first coordinate taken from the others, rounding only moves the point.
        steps = ops.concat([self.degree - ops.sum(steps)[..., None], steps])
        factors = [ops.constant(steps) * 0 + 1]
        for j in range(self.degree):
            factors.append(factors[-1] * (steps - j) / (j + 1) if j else steps)
        table = ops.concat(factors)
        basis = ops.take(table, a["factors"][0], -1)
        for i in range(1, min(self.dim + 1, self.degree)):
            basis = basis * ops.take(table, a["factors"][i], -1)
        return basis


def weighted_regions(tables: Tables) -> int:
    """How many regions have weights. Faces that only copy their cell's have none."""
    own_values = tables.description.skeleton in ("mean", "given")
    return len(tables.tests) if own_values else len(tables.cells)


def build_routed(
    tables: Tables, facets: Facets, precision: Precision
) -> tuple[Routed, dict[str, Array]]:
    """The form, and its arrays. "weight" is `(regions, outputs, M)`."""
    about, dim = tables.description, tables.description.dim
    corners, slopes = (tables.points - precision.centre)[tables.cells], facets.gradients()
    offsets = np.eye(dim + 1)[0] - np.einsum("cij,cj->ci", slopes, corners[:, 0])
    barycentric = np.concatenate([slopes, offsets[..., None]], axis=2)
    shares = precision.widening * tables.dead_zones() / np.abs(facets.heights)

    turn = _find_turn(slopes)
    # A gate accepts one dead zone, its rounding may add another, and that of a turn √d more.
    margins = shares * (2 if turn is None else 2 + np.sqrt(dim))
    valence = int(np.bincount(label_rows(tables.points)[0][tables.cells].ravel()).max())
    rounding = EPS if precision.obstacle else SINGLE_ROUNDING
    search, arrays = build_search(_grow(corners, barycentric, margins, turn), valence, rounding)

    # A basis function has at most `degree` factors other than one; those come first.
    powers = exponents(dim, about.degree)
    factors = -np.sort(-(powers * (dim + 1) + np.arange(dim + 1)), axis=1)
    weight = tables.values[: weighted_regions(tables)]
    weight = weight.transpose(0, 2, 1)
    if np.iscomplexobj(weight):
        weight = np.stack([weight.real, weight.imag], axis=2).reshape(len(weight), -1, len(powers))
    arrays |= {
        "walls": barycentric / shares[..., None],
        "frames": about.degree * barycentric[:, 1:],
        "factors": factors.T,
        "corners": np.arange(dim + 1),
        "weight": weight,
    }
    if turn is not None:
        arrays["turn"] = turn
    if about.skeleton == "overlap":
        arrays["list_places"] = np.arange(search.length)
    else:
        del arrays["bucket_sizes"]
    if about.skeleton not in ("overlap", "zero"):
        owners = find_owners(tables).ravel()
        arrays |= {"owners": owners, "corner_bits": 1 << np.arange(dim + 1)}
        if about.skeleton == "cell":
            arrays["owners"] = tables.region_cells[owners]
        else:
            arrays["region_cells"] = tables.region_cells
    form = Routed(dim, about.degree, about.skeleton, weight.shape[1], search, turn is not None)
    return form, arrays


def _find_turn(slopes: Array) -> Array | None:
    """A rotation `(d, d)` onto the axes along which most cells are thin, if there are such."""
    scaled = (slopes / np.abs(slopes).max(axis=(1, 2), keepdims=True)).reshape(-1, slopes.shape[2])
    spread, axes = np.linalg.eigh(scaled.T @ scaled)
    return axes.T if spread[-1] > ASKEW_ASPECT**2 * spread[0] else None


def _grow(corners: Array, barycentric: Array, margins: Array, turn: Array | None) -> Shapes:
    """The simplices where `λ ≥ -margins`, in the grids' coordinates."""
    walls = barycentric.copy()
    walls[..., -1] += margins
    if turn is not None:
        corners, walls[..., :-1] = corners @ turn.T, walls[..., :-1] @ turn.T
    edges = corners - corners[:, :1]
    shift = np.einsum("ci,cij->cj", margins, edges)[:, None]
    grown = corners + (margins.sum(axis=1)[:, None, None] * edges - shift)
    return Shapes(np.stack([grown.min(axis=1), grown.max(axis=1)], axis=1), walls)
