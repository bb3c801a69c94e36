"""The routed form: find the region whose neurons fire, and compute its polynomial alone.

Like `net(x)`, it takes the polynomial in the nodal basis, which keeps its digits at any degree. So
its output weights are the regions' lattice values.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.basis import TensorBasis, factor_table
from dolfinx_mlp.export.buckets import Search, build_search
from dolfinx_mlp.export.gathered_dofs import gathered_values
from dolfinx_mlp.export.ops import Ops, Tensor, Tensors
from dolfinx_mlp.export.owners import find_owners
from dolfinx_mlp.export.precision import Precision
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.locate.grids import find_turn, hulls_around
from dolfinx_mlp.mesh.boxes import unshared
from dolfinx_mlp.mesh.facets import Facets, cell_normals
from dolfinx_mlp.shapes import shape_named
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Piecewise, Tables
from dolfinx_mlp.tables.description import RULES, Rule
from dolfinx_mlp.tolerances import BOX_PADDING, EPS, SINGLE_ROUNDING


@dataclass(frozen=True)
class Routed:
    """The routed form's steps.

    A point's depth in a cell is its distance inside each wall, in float32's dead zones.

    Attributes:
        cell: Its type and codimension; empty for a solid simplex.
        batch: The length of a last axis of "weight", if it has one. `outputs` counts it in.
        gathered: If the weights are gathered from DOFs, the numbers that a polynomial needs.
    """

    dim: int
    degree: int
    skeleton: str
    outputs: int
    search: Search
    turned: bool
    cell: tuple[Any, ...] = field(default=(), repr=False)
    batch: int = field(default=0, repr=False)
    gathered: int = field(default=0, repr=False)
    _shape: Shape = field(init=False, repr=False)
    _rule: Rule = field(init=False, repr=False)
    _basis: TensorBasis = field(init=False, repr=False)
    _walls: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        """Plain numbers, worked out here so that no framework's compiler has to trace that."""
        name, codim = self.cell[:2] or ("simplex", 0)
        shape = shape_named(name, self.dim - codim)
        vars(self).update(
            _shape=shape,
            _rule=RULES[self.skeleton],
            _basis=TensorBasis.of(shape, self.degree),
            _walls=shape.facet_count + 2 * codim,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def numbers_per_point(self) -> int:
        """The size of the largest temporary."""
        values = self.gathered or self._basis.size * max(self.outputs, 2)
        polynomials = self.search.length if self._rule.divides else 1
        return max(self.search.length * self._walls * (self.dim + 1), polynomials * values)

    def __call__(self, ops: Ops, a: Tensors, y: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs `(n, outputs)` at centred points `(n, d)`, and which `(n, 1)` have none."""
        size, length, rule = self._walls, self.search.length, self._rule
        y = ops.concat([y, ops.constant(y)[:, :1] * 0 + 1])
        fixed = ops.constant(y)
        u = ops.matvec(a["turn"], fixed[:, :-1], large=True) if self.turned else fixed[:, :-1]
        bucket, cells = self.search.candidates(ops, a, u)
        walls = ops.reshape(ops.take(a["walls"], cells), (-1, length * size, self.dim + 1))
        depths = ops.matvec(walls, fixed, large=True)
        least = ops.min(ops.reshape(depths, (-1, length, size)))
        holds = least >= -reach
        if rule.divides:
            listed = a["list_places"] < ops.take(a["bucket_sizes"], bucket)[:, None]
            return self._mean(ops, a, y, cells, holds & listed)

        best = ops.argmax(least)
        cell, inside = ops.pick(cells, best)[:, 0], ops.pick(holds, best)
        if ops.fuses:  # then all candidates' depths need never be stored
            own = ops.take(ops.matvec(ops.take(a["walls"], cell), fixed), a["corners"], -1)
        else:
            own = ops.pick(depths, best * size + a["corners"])
        corners = own > reach
        region = cell
        if not rule.is_zero:
            face = ops.sum(ops.integer(corners) * a["corner_bits"])
            owner = ops.take(a["owners"], cell * 2**self._basis.forms + face)
            host = ops.take(a["region_cells"], owner) if rule.has_face_values else owner
            # Near a needle's tip a point is on two facets, and yet far from the face between them.
            close = ops.any(holds & ops.equal(cells, host[:, None]))[:, 0]
            region, cell = ops.where(close, owner, cell), ops.where(close, host, cell)
        basis = self._basis_at(ops, a, y, cell, inside)
        values = self._polynomials(ops, a, cell, basis)
        if rule.is_zero:
            values = ops.where(~ops.any(~corners), values, 0)
        elif rule.has_face_values:
            # A face has a value of its own, and the derivatives of its cell.
            jumps = ops.take(a["weight"], region) - ops.take(a["weight"], cell)
            values = values + self._combine(ops, jumps, ops.constant(basis))
        return values, ~inside

    def _polynomials(self, ops: Ops, a: Tensors, cells: Tensor, basis: Tensor) -> Tensor:
        """The outputs `(..., outputs)` of the `cells` `(...)`, whose `basis` is `(..., M)`."""
        if self.gathered:
            return gathered_values(ops, a, cells, basis)
        return self._combine(ops, ops.take(a["weight"], cells), basis)

    def _combine(self, ops: Any, weights: Tensor, basis: Tensor) -> Tensor:
        return ops.mix(weights, basis) if self.batch else ops.matvec(weights, basis)

    def _mean(
        self, ops: Ops, a: Tensors, y: Tensor, cells: Tensor, holds: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mean over those of `cells` `(n, length)` that hold a point, and where none does."""
        basis = self._basis_at(ops, a, y[:, None], cells, holds[..., None])
        return self._mean_of(ops, self._polynomials(ops, a, cells, basis), holds)

    def _mean_of(self, ops: Any, values: Tensor, holds: Tensor) -> tuple[Tensor, Tensor]:
        shares = ops.real(holds)
        count = ops.sum(shares)[:, None]
        if self.batch:
            return ops.mix(values[:, None], shares) / ops.where(count > 0, count, 1), count < 1
        sums = [ops.sum(values[..., i] * shares)[:, None] for i in range(self.outputs)]
        return ops.concat(sums) / ops.where(count > 0, count, 1), count < 1

    def _basis_at(self, ops: Ops, a: Tensors, y: Tensor, cells: Tensor, inside: Tensor) -> Tensor:
        """The nodal basis `(..., M)` of `cells`."""
        # Far from the cell the powers could overflow, and spoil the weights' gradients.
        steps = ops.matvec(ops.take(a["frames"], cells), y) * ops.real(inside)
        return self._basis(ops, a["factors"], steps)


def weighted_regions(tables: Tables) -> int:
    """How many regions have weights. Faces that only copy their cell's have none."""
    return len(tables.tests if tables.description.rule.has_face_values else tables.cells)


def build_routed(
    piecewise: Piecewise, facets: Facets, precision: Precision
) -> tuple[Routed, dict[str, Array]]:
    """The form, and its arrays but for the weights."""
    tables = piecewise.tables
    description, dim = tables.description, tables.description.dim
    shape, rule, size = description.shape, description.rule, description.shape.facet_count
    corners, slopes = (tables.points - precision.centre)[tables.cells], facets.gradients()
    offsets = shape.at_vertices[0] - np.einsum("cij,cj->ci", slopes, corners[:, 0])
    forms = np.concatenate([slopes, offsets[..., None]], axis=2)
    zones, across = np.split(precision.widening * tables.gate_zones(), [size], axis=1)
    shares = zones / np.abs(facets.heights)
    normals = cell_normals(shape, tables.points, tables.cells) / across[..., None]
    planes = np.concatenate([normals, -normals @ corners[:, 0, :, None]], axis=2)

    turn = find_turn(slopes)
    # A gate accepts one dead zone, its rounding may add another, and that of a turn √d more.
    grown = _grow(shape, corners, shares * (2 if turn is None else 2 + np.sqrt(dim)))
    slopes = np.concatenate([slopes, normals, -normals], axis=1)
    padding = BOX_PADDING * across.sum(axis=1)
    search, arrays = search_among(tables, precision, (grown, slopes, padding), turn)
    arrays |= {
        "walls": np.concatenate([forms / shares[..., None], planes, -planes], axis=1),
        "frames": description.degree * forms[:, -shape.dim :],
        "factors": factor_table(shape, description.degree),
        "corners": np.arange(size),
    }
    if turn is not None:
        arrays["turn"] = turn
    if rule.divides:
        arrays["list_places"] = np.arange(search.length)
    else:
        del arrays["bucket_sizes"]
    if not (rule.divides or rule.is_zero):
        owners = find_owners(tables).ravel()
        arrays |= {"owners": owners, "corner_bits": 1 << np.arange(size)}
        if rule.has_face_values:
            arrays["region_cells"] = tables.region_cells
        else:
            arrays["owners"] = tables.region_cells[owners]
    settings = (description.degree, description.skeleton, real_outputs(piecewise), search)
    return Routed(dim, *settings, turn is not None, description.cell_kind), arrays


def real_outputs(piecewise: Piecewise) -> int:
    """A complex number is two outputs."""
    return piecewise.value_size * (2 if piecewise.is_complex else 1)


def lattice_weights(piecewise: Piecewise) -> Array:
    """The array "weight" `(regions, outputs, M)`."""
    tables = piecewise.tables
    regions = tables if tables.description.rule.has_face_values else tables.without_faces()
    weight = piecewise.region_values(regions)
    return np.ascontiguousarray(weight).view(np.float64).transpose(0, 2, 1)


def search_among(
    tables: Tables, precision: Precision, hulls: tuple[Array, Array, Array], turn: Array | None
) -> tuple[Search, dict[str, Array]]:
    """The search in `hulls`: centred points `(cells, p, d)`, the walls' slopes and a padding."""
    corners, slopes, padding = hulls
    if turn is not None:
        corners, slopes = corners @ turn.T, slopes @ turn.T
    valence = int(np.bincount(label_rows(tables.points)[0][tables.cells].ravel()).max())
    rounding = EPS if precision.obstacle else SINGLE_ROUNDING
    return build_search(hulls_around(*unshared(corners), slopes, padding), valence, rounding)


def _grow(shape: Shape, corners: Array, margins: Array) -> Array:
    """The cells' `corners` `(cells, V, d)`, moved out to where the forms are `-margins`."""
    same_factor = shape.factor_of[:, None] == shape.factor_of
    moves = shape.at_vertices * (margins @ same_factor)[:, None] - margins[:, None]
    return corners + shape.coordinates(moves) @ (corners[:, shape.frame] - corners[:, :1])
