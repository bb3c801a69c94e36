"""The routed form: find the region whose neurons fire, and compute its polynomial alone.

Like `net(x)`, it takes the polynomial in the nodal basis, which keeps its digits at any degree. So
its output weights are the regions' lattice values.
"""

from dataclasses import dataclass, field
from typing import cast

import numpy as np

from dolfinx_mlp.arrays import Array, Json
from dolfinx_mlp.export.basis import TensorBasis, factor_table
from dolfinx_mlp.export.gathered_dofs import SHARES, STARTS, gathered_values, values_in_time
from dolfinx_mlp.export.ops import (
    BatchOps,
    Coordinates,
    Ops,
    Tensor,
    Tensors,
    affine_maps,
    as_rows,
    rows_per_chunk,
)
from dolfinx_mlp.export.precision import Precision
from dolfinx_mlp.export.search.buckets import Search, build_search
from dolfinx_mlp.export.search.owners import find_owners
from dolfinx_mlp.export.search.walk import Walk, build_walk
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.locate.grids import find_turn, hulls_around
from dolfinx_mlp.mesh.boxes import unshared
from dolfinx_mlp.mesh.facets import Facets, cell_normals
from dolfinx_mlp.released.export_pickles import routed_attributes
from dolfinx_mlp.shapes import shape_named
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Piecewise, Tables
from dolfinx_mlp.tables.description import RULES, Rule
from dolfinx_mlp.tolerances import BOX_PADDING, EPS, SINGLE_ROUNDING

# In place of a region: outside the mesh, and on a skeleton where the network is zero.
OUTSIDE = -1
ON_ZERO_SKELETON = -2
# A walk's temporaries are about as large as this many cells' walls.
WALK_CELLS = 4


@dataclass(frozen=True)
class Routed:
    """The routed form's steps.

    A point's depth in a cell is its distance inside each wall, in float32's dead zones. A call's
    `reach` is the share of such a zone that counts.

    Attributes:
        turned: Whether the search's grids lie along the array "turn".
        batch: The length of a last axis of "weight", if it has one. `outputs` counts it in.
        gathered: If the weights are gathered from DOFs, the numbers that a polynomial needs.
    """

    dim: int
    degree: int
    skeleton: str
    outputs: int
    search: Search
    turned: bool
    cell_type: str = field(default="simplex", repr=False)
    codim: int = field(default=0, repr=False)
    walk: Walk | None = field(default=None, repr=False)
    batch: int = field(default=0, repr=False)
    gathered: int = field(default=0, repr=False)
    _shape: Shape = field(init=False, repr=False)
    _rule: Rule = field(init=False, repr=False)
    _basis: TensorBasis = field(init=False, repr=False)
    _walls: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        """Plain numbers, worked out here so that no framework's compiler has to trace that."""
        shape = shape_named(self.cell_type, self.dim - self.codim)
        vars(self).update(
            _shape=shape,
            _rule=RULES[self.skeleton],
            _basis=TensorBasis.of(shape, self.degree),
            _walls=shape.facet_count + 2 * self.codim,
        )

    def __setstate__(self, state: Json) -> None:
        vars(self).update(routed_attributes(state))
        self.__post_init__()

    @property
    def cell_signature(self) -> tuple[object, ...]:
        """What checkpoints hold of the cells, besides the repr. Solid simplices have nothing."""
        is_solid_simplex = self._shape.is_simplex and not self.codim
        return () if is_solid_simplex else (self.cell_type, self.codim)

    def numbers_per_point(self, ops: Ops) -> int:
        """The size of the largest temporary."""
        values = self.gathered or self._basis.size * max(self.outputs, 2)
        if self._rule.divides:
            values *= self.search.length
        cells_at_once = WALK_CELLS if self.walk and ops.can_select else self.search.length
        return max(cells_at_once * self._walls * (self.dim + 1), values)

    def __call__(
        self, ops: Ops, arrays: Tensors, y: Coordinates, reach: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The outputs `(n, outputs)` at the centred points `y`, and which `(n,)` have none."""
        if self._rule.divides:
            return self._mean(ops, arrays, _homogeneous(ops, y), reach)
        fixed = [ops.constant(coordinate) for coordinate in y]
        found = ops.remembered(self._regions(ops, arrays, fixed, reach))
        is_held = found >= 0
        regions = ops.where(is_held, found, 0)
        cells = regions
        if self._rule.has_face_values:
            cells = ops.take(arrays["region_cells"], regions)

        # Far from the cell the powers could overflow, and spoil the weights' gradients.
        scaled = affine_maps(ops, ops.take(arrays["frames"], cells), self.dim - self.codim, y)
        shares = ops.real(is_held)
        basis = self._basis.by_rows(ops, arrays["factors"], [own * shares for own in scaled])
        values = self._in_cells(ops, arrays, cells, basis)

        if self._rule.is_zero:
            return ops.where(is_held[:, None], values, 0), are_outside(found)
        if self._rule.has_face_values:
            # A face has a value of its own, and the derivatives of its cell.
            jumps = ops.take(arrays["weight"], regions) - ops.take(arrays["weight"], cells)
            values = values + self._weighted(ops, jumps, ops.constant(basis))
        return values, ~is_held

    def contains(self, ops: Ops, arrays: Tensors, y: Coordinates, reach: Tensor) -> Tensor:
        """Which `(n,)` of the centred points `y` are in the mesh."""
        if self._rule.divides:
            return ops.any(self._holders(ops, arrays, _homogeneous(ops, y), reach)[1])[:, 0]
        return ~are_outside(self._regions(ops, arrays, y, reach))

    def _regions(self, ops: Ops, arrays: Tensors, y: Coordinates, reach: Tensor) -> Tensor:
        """The region `(n,)` of each point, or OUTSIDE or ON_ZERO_SKELETON."""

        def by_lists(rows: Tensor) -> Tensor:
            return self._regions_by_lists(ops, arrays, rows, reach)[:, None]

        def in_chunks(y: Coordinates) -> Tensor:
            numbers = self.search.length * self._walls * (self.dim + 1)
            return ops.in_chunks(by_lists, _homogeneous(ops, y), rows_per_chunk(numbers))[:, 0]

        if self.walk is None or not ops.can_select:
            return self._regions_by_lists(ops, arrays, _homogeneous(ops, y), reach)
        return self.walk.find(ops, arrays, y, reach, in_chunks)

    def _regions_by_lists(self, ops: Ops, arrays: Tensors, y: Tensor, reach: Tensor) -> Tensor:
        cells = self._lists(ops, arrays, y[:, :-1])[1]
        depths, least = self._depths_in(ops, arrays, y, cells)
        holds = least >= -reach
        best = ops.argmax(least)
        cell = ops.pick(cells, best)[:, 0]
        is_off_facet = ops.pick(depths, best * self._walls + arrays["corners"]) > reach

        if self._rule.is_zero:
            region = ops.where(~ops.any(~is_off_facet)[:, 0], cell, ON_ZERO_SKELETON)
        else:
            face = ops.sum(ops.integer(is_off_facet) * arrays["corner_bits"])
            owner = ops.take(arrays["owners"], cell * 2**self._basis.forms + face)
            host = ops.take(arrays["region_cells"], owner) if self._rule.has_face_values else owner
            # Near a needle's tip a point is on two facets, and yet far from the face between them.
            is_close = ops.any(holds & ops.equal(cells, host[:, None]))[:, 0]
            region = ops.where(is_close, owner, cell)
        return ops.where(ops.pick(holds, best)[:, 0], region, OUTSIDE)

    def _holders(
        self, ops: Ops, arrays: Tensors, y: Tensor, reach: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each point's list `(n, length)`, and which of its cells hold the point."""
        bucket, cells = self._lists(ops, arrays, y[:, :-1])
        least = self._depths_in(ops, arrays, y, cells)[1]
        return cells, (least >= -reach) & self._are_listed(ops, arrays, bucket)

    def _lists(self, ops: Ops, arrays: Tensors, y: Tensor) -> tuple[Tensor, Tensor]:
        u = ops.matvec(arrays["turn"], y, large=True) if self.turned else y
        return self.search.candidates(ops, arrays, u)

    def _are_listed(self, ops: Ops, arrays: Tensors, bucket: Tensor) -> Tensor:
        """Which entries `(n, length)` are a list's own, and do not just fill it up."""
        return arrays["list_places"] < ops.take(arrays["bucket_sizes"], bucket)[:, None]

    def _depths_in(
        self, ops: Ops, arrays: Tensors, y: Tensor, cells: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The depths `(n, length·walls)` in the `cells` `(n, length)`, and each cell's least."""
        length = self.search.length
        walls = ops.take(arrays["walls"], cells)
        walls = ops.reshape(walls, (-1, length * self._walls, self.dim + 1))
        depths = ops.matvec(walls, y, large=True)
        return depths, ops.min(ops.reshape(depths, (-1, length, self._walls)))

    def _mean(self, ops: Ops, arrays: Tensors, y: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
        """As a call, for the mean over all cells that hold a point."""
        cells, holds = self._holders(ops, arrays, ops.constant(y), reach)
        shares = ops.real(holds)
        scaled = ops.matvec(ops.take(arrays["frames"], cells), y[:, None]) * shares[..., None]
        basis = self._basis(ops, arrays["factors"], scaled)
        return self._mean_of(ops, self._polynomials(ops, arrays, cells, basis), shares)

    def _polynomials(self, ops: Ops, arrays: Tensors, cells: Tensor, basis: Tensor) -> Tensor:
        """The outputs `(..., outputs)` of the `cells` `(...)`, whose `basis` is `(..., M)`."""
        if STARTS in arrays:
            return self._lists_in_time(ops, arrays, cells, basis)
        if self.gathered:
            return gathered_values(cast(BatchOps, ops), arrays, cells, basis)
        weights = ops.take(arrays["weight"], cells)
        return cast(BatchOps, ops).mix(weights, basis) if self.batch else ops.matvec(weights, basis)

    def _in_cells(self, ops: Ops, arrays: Tensors, cells: Tensor, basis: Tensor) -> Tensor:
        """The same for `cells` `(n,)`, whose `basis` is `(M, n)`."""
        if STARTS in arrays:
            return values_in_time(ops, arrays, cells, basis, arrays[STARTS], arrays[SHARES])
        if self.gathered:
            return gathered_values(cast(BatchOps, ops), arrays, cells, ops.transpose(basis))
        return self._weighted(ops, ops.take(arrays["weight"], cells), basis)

    def _lists_in_time(self, ops: Ops, arrays: Tensors, cells: Tensor, basis: Tensor) -> Tensor:
        """`_polynomials` in a series. For a mean, each entry of a list takes its point's time."""
        by_rows = ops.transpose(ops.reshape(basis, (-1, self._basis.size)))
        if not self._rule.divides:
            return self._in_cells(ops, arrays, cells, by_rows)
        zeros = cells * 0
        starts = ops.reshape(zeros + arrays[STARTS][:, None], (-1,))
        shares = ops.reshape(ops.real(zeros) + arrays[SHARES][:, None], (-1,))
        values = values_in_time(ops, arrays, ops.reshape(cells, (-1,)), by_rows, starts, shares)
        return ops.reshape(values, (-1, self.search.length, self.outputs))

    def _weighted(self, ops: Ops, weights: Tensor, basis: Tensor) -> Tensor:
        """The outputs `(n, outputs)` for the `basis` `(M, n)`."""
        if self.batch:
            return cast(BatchOps, ops).mix(weights, ops.transpose(basis))
        return ops.weighted_sum(weights, basis)

    def _mean_of(self, ops: Ops, values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of `values` `(n, length, outputs)`, and which points no cell holds."""
        count = ops.sum(shares)[:, None]
        if self.batch:
            sums = cast(BatchOps, ops).mix(values[:, None], shares)
        else:
            columns = [ops.sum(values[..., i] * shares)[:, None] for i in range(self.outputs)]
            sums = ops.concat(columns)
        return sums / ops.where(count > 0, count, 1), count[:, 0] <= 0


def _homogeneous(ops: Ops, y: Coordinates) -> Tensor:
    """The points `(n, d + 1)` with a last coordinate of one, of which a matrix is an affine map."""
    return as_rows(ops, [*y, ops.constant(y[0]) * 0 + 1])


def are_outside(regions: Tensor) -> Tensor:
    """Which of the `regions` are OUTSIDE."""
    return (regions < 0) & (regions > ON_ZERO_SKELETON)


def weighted_regions(tables: Tables) -> int:
    """How many regions have weights. Faces that only copy their cell's have none."""
    return len(tables.tests if tables.description.rule.has_face_values else tables.cells)


def build_routed(
    piecewise: Piecewise, facets: Facets, precision: Precision
) -> tuple[Routed, dict[str, Array]]:
    """The form, and its arrays but for the weights."""
    tables = piecewise.tables
    description = tables.description
    shape = description.shape
    rule = description.rule
    corners = (tables.points - precision.centre)[tables.cells]
    slopes = facets.gradients()
    offsets = shape.at_vertices[0] - np.einsum("cij,cj->ci", slopes, corners[:, 0])
    forms = np.concatenate([slopes, offsets[..., None]], axis=2)
    zones, across = np.split(precision.widening * tables.gate_zones(), [shape.facet_count], axis=1)
    shares = zones / np.abs(facets.heights)
    normals = cell_normals(shape, tables.points, tables.cells) / across[..., None]
    planes = np.concatenate([normals, -normals @ corners[:, 0, :, None]], axis=2)

    turn = find_turn(slopes)
    # A gate accepts one dead zone, its rounding may add another, and that of a turn √d more.
    zone_count = 2 if turn is None else 2 + np.sqrt(description.dim)
    grown = _grow(shape, corners, zone_count * shares)
    walls = np.concatenate([slopes, normals, -normals], axis=1)
    padding = BOX_PADDING * across.sum(axis=1)
    search, arrays = search_among(grown, walls, padding, valence_of(tables), precision, turn)
    arrays |= {
        "walls": np.concatenate([forms / shares[..., None], planes, -planes], axis=1),
        "frames": description.degree * forms[:, -shape.dim :],
        "factors": factor_table(shape, description.degree),
        "corners": np.arange(shape.facet_count),
    }
    if rule.divides:
        arrays["list_places"] = np.arange(search.length)
    else:
        del arrays["bucket_sizes"]
    if not (rule.divides or rule.is_zero):
        owners = find_owners(tables).ravel()
        arrays["owners"] = owners if rule.has_face_values else tables.region_cells[owners]
        arrays["corner_bits"] = 1 << np.arange(shape.facet_count)
    if rule.has_face_values:
        arrays["region_cells"] = tables.region_cells

    walk = None
    # Cells that may overlap, or that lie in a surface, do not have a point to themselves.
    if not (rule.divides or description.codim):
        walk, walk_arrays = build_walk(tables, facets, precision.centre)
        arrays |= walk_arrays
    form = Routed(
        dim=description.dim,
        degree=description.degree,
        skeleton=description.skeleton,
        outputs=real_outputs(piecewise),
        search=search,
        turned=turn is not None,
        cell_type=description.cell_type,
        codim=description.codim,
        walk=walk,
    )
    return form, arrays


def real_outputs(piecewise: Piecewise) -> int:
    """A complex number is two outputs."""
    return piecewise.value_size * (2 if piecewise.is_complex else 1)


def lattice_weights(piecewise: Piecewise) -> Array:
    """The array "weight" `(regions, outputs, M)`."""
    tables = piecewise.tables
    regions = tables if tables.description.rule.has_face_values else tables.without_faces()
    weight = piecewise.region_values(regions)
    return np.ascontiguousarray(weight).view(np.float64).transpose(0, 2, 1)


def valence_of(tables: Tables) -> int:
    """The most cells that share a vertex."""
    return int(np.bincount(label_rows(tables.points)[0][tables.cells].ravel()).max())


def search_among(
    corners: Array,
    slopes: Array,
    padding: Array,
    valence: int,
    precision: Precision,
    turn: Array | None,
) -> tuple[Search, dict[str, Array]]:
    """The search in the hulls of centred points `(cells, p, d)`, with walls of `slopes`."""
    if turn is not None:
        corners = corners @ turn.T
        slopes = slopes @ turn.T
    rounding = EPS if precision.obstacle else SINGLE_ROUNDING
    hulls = hulls_around(*unshared(corners), slopes, padding)
    search, arrays = build_search(hulls, valence, rounding)
    if turn is not None:
        arrays["turn"] = turn
    return search, arrays


def _grow(shape: Shape, corners: Array, margins: Array) -> Array:
    """The cells' `corners` `(cells, V, d)`, moved out to where the forms are `-margins`."""
    same_factor = shape.factor_of[:, None] == shape.factor_of
    moves = shape.at_vertices * (margins @ same_factor)[:, None] - margins[:, None]
    return corners + shape.coordinates(moves) @ (corners[:, shape.frame] - corners[:, :1])
