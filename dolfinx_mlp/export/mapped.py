"""The routed form on mapped cells: a fixed number of Newton steps in each entry of a point's list.

An entry is a cell, or where some are too bent for that, one of the pieces of `newton_pieces`. Where
a framework can select points, only those that `mapped_walk` leaves go to the lists.

The search runs without derivatives. Two more steps in the cell that is chosen then give those of
the inverse map, exactly up to the third.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from dolfinx_mlp.export.basis import TensorBasis
from dolfinx_mlp.export.ops import Coordinates, Ops, Tensor, Tensors, as_rows, rows_per_chunk
from dolfinx_mlp.export.routed import (
    ON_ZERO_SKELETON,
    OUTSIDE,
    Routed,
    are_outside,
)
from dolfinx_mlp.export.search.mapped_walk import (
    MappedWalk,
    PointMaps,
    monomials_of,
)
from dolfinx_mlp.shapes.mapping import Matrix, adjugate, dot
from dolfinx_mlp.tolerances import FIXED_NEWTON_MARGIN, SINGULAR

# The names of the arrays that only an export with pieces has start with this.
PIECE_PREFIX = "piece_"
# The depth of a point that Newton's method has not found.
NOT_FOUND = -2
# The Newton steps after the search, which give the derivatives.
FOLLOWING_STEPS = 2
HALF_NUMBER = 2**16


class Linearized(NamedTuple):
    """A map at some reference points, as entries `(..., 1)`. The `divisor` is `adjugate`'s."""

    residual: list[Tensor]
    inverse: Matrix
    divisor: Tensor


class Candidates(NamedTuple):
    """A point in each entry of its list: the `cells` and `depths` `(n, length)`, and its place."""

    cells: Tensor
    at: Tensor
    depths: Tensor
    holds: Tensor


@dataclass(frozen=True)
class Mapped(Routed):
    """A row of "frames" has a cell's first node, 1 / size, dead zone / size and central divisor.

    Attributes:
        steps: Of Newton's method.
        powers: For each output, as in `Field`.
    """

    geometry_degree: int = field(default=1, repr=False)
    steps: int = field(default=0, repr=False)
    powers: tuple[int, ...] = field(default=(), repr=False)
    _geometry: TensorBasis = field(init=False, repr=False)
    _mapped_walk: MappedWalk | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        mapped_walk = None
        if self.walk is not None:
            monomials = monomials_of(self._shape, self.geometry_degree)
            mapped_walk = MappedWalk(self.walk, self._shape, monomials)
        geometry = TensorBasis.of(self._shape, self.geometry_degree)
        vars(self).update(_geometry=geometry, _mapped_walk=mapped_walk)

    @property
    def cell_signature(self) -> tuple[object, ...]:
        return (self.cell_type, self.codim, self.geometry_degree, self.steps, self.powers)

    @property
    def _tdim(self) -> int:
        return self.dim - self.codim

    def numbers_per_point(self, ops: Ops) -> int:
        values = super().numbers_per_point(ops)
        if self._mapped_walk and ops.can_select:
            return max(self._geometry.size * self.dim, values)
        return max(self._numbers_in_lists, values)

    @property
    def _numbers_in_lists(self) -> int:
        return self.search.length * self._geometry.size * self.dim * (1 + self._tdim) // 4

    def __call__(
        self, ops: Ops, arrays: Tensors, points: Coordinates, reach: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self._mapped_walk and ops.can_select:
            return self._after_walk(ops, arrays, points, reach, self._mapped_walk)
        y = as_rows(ops, points)
        candidates = self._candidates(ops, arrays, ops.constant(y), reach)
        if self._rule.divides:
            cells, at, _, holds = candidates
            at = self._or_centre(ops, arrays, at, holds[..., None])
            values = self._values(ops, arrays, y[:, None], cells, at, holds[..., None])
            return self._mean_of(ops, values, self._shares(ops, arrays, cells, holds))

        cell, at, inside = self._chosen(ops, arrays, candidates)
        values = self._values(ops, arrays, y, cell, at, inside)
        if self._rule.is_zero:
            values = ops.where(ops.any(candidates.depths > 1), values, 0)
        return values, ~inside[:, 0]

    def contains(self, ops: Ops, arrays: Tensors, y: Coordinates, reach: Tensor) -> Tensor:
        if self._mapped_walk and ops.can_select:
            return ~are_outside(self._walked(ops, arrays, y, reach, self._mapped_walk)[0])
        return ops.any(self._candidates(ops, arrays, as_rows(ops, y), reach).holds)[:, 0]

    def _chosen(
        self, ops: Ops, arrays: Tensors, candidates: Candidates
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's cell `(n,)` and place `(n, tdim)`, and whether `(n, 1)` it is in there."""
        cells, at, _, holds = candidates
        best = ops.argmax(ops.where(holds, ops.take(arrays["ranks"], cells), -1))
        inside = ops.pick(holds, best)
        at = ops.concat([ops.pick(at[..., j], best) for j in range(self._tdim)])
        return ops.pick(cells, best)[:, 0], self._or_centre(ops, arrays, at, inside), inside

    def _walked(
        self, ops: Ops, arrays: Tensors, y: Coordinates, reach: Tensor, walk: MappedWalk
    ) -> Coordinates:
        """Each point's cell, OUTSIDE or ON_ZERO_SKELETON; and then its reference coordinates."""

        def by_lists(rows: Tensor) -> Tensor:
            candidates = self._candidates(ops, arrays, rows, reach)
            cell, at, inside = self._chosen(ops, arrays, candidates)
            cell = cell[:, None]
            if self._rule.is_zero:
                cell = ops.where(ops.any(candidates.depths > 1), cell, ON_ZERO_SKELETON)
            cell = ops.where(inside, cell, OUTSIDE)
            # The number goes in two halves, since float32 could not hold it whole.
            high = ops.integer(ops.real(cell) / HALF_NUMBER)
            return ops.concat([ops.real(high), ops.real(cell - high * HALF_NUMBER), at])

        def in_chunks(y: Coordinates) -> Coordinates:
            size = rows_per_chunk(self._numbers_in_lists)
            high, low, *at = ops.columns(ops.in_chunks(by_lists, as_rows(ops, y), size), 2 + len(y))
            return [ops.integer(high) * HALF_NUMBER + ops.integer(low), *at]

        return walk.find(ops, arrays, y, reach, in_chunks)

    def _after_walk(
        self, ops: Ops, arrays: Tensors, y: Coordinates, reach: Tensor, walk: MappedWalk
    ) -> tuple[Tensor, Tensor]:
        """As a call, with a vector for each coordinate."""
        fixed = [ops.constant(coordinate) for coordinate in y]
        found, *places = map(ops.remembered, self._walked(ops, arrays, fixed, reach, walk))
        is_held = found >= 0
        cells = ops.where(is_held, found, 0)

        if ops.follows_points or self.powers:
            maps = PointMaps(ops, arrays, walk.monomials, cells, y)
            centre = walk.monomials.centre
            at = ops.stack([own - middle for own, middle in zip(places, centre, strict=True)])
            for _ in range(FOLLOWING_STEPS if ops.follows_points else 0):
                at = _followed(ops, at, maps.step(at) * ops.real(is_held))
            places = [at[j] + middle for j, middle in enumerate(centre)]
        basis = self._basis.by_rows(ops, arrays["factors"], [own * self.degree for own in places])
        values = self._in_cells(ops, arrays, cells, basis)
        if self.powers:
            values = self._divided(ops, values, (maps.linearized(at)[2] / maps.central)[:, None])
        if self._rule.is_zero:
            values = ops.where(is_held[:, None], values, 0)
        return values, are_outside(found)

    def _candidates(self, ops: Ops, arrays: Tensors, y: Tensor, reach: Tensor) -> Candidates:
        bucket, entries = self._lists(ops, arrays, y)
        has_pieces = "piece_cells" in arrays
        cells = ops.take(arrays["piece_cells"], entries) if has_pieces else entries
        frames = ops.take(arrays["frames"], cells)
        maps = ops.take(arrays["maps"], cells)
        target = self._target(y[:, None], frames)
        if has_pieces:
            at = self._search_pieces(ops, arrays, maps, target, entries)
        else:
            at = target[..., :1] * 0 + arrays["start"]
            for _ in range(self.steps):
                moved = at + self._step(ops, arrays, maps, at, target) + FIXED_NEWTON_MARGIN
                at = ops.clip(moved, arrays["limit"]) - FIXED_NEWTON_MARGIN

        depths = self._depths(ops, arrays, maps, at, target, frames[..., -2:-1] * reach)
        holds = depths >= -1
        if self._rule.divides:
            holds = holds & self._are_listed(ops, arrays, bucket)
        return Candidates(cells, at, depths, holds)

    def _search_pieces(
        self, ops: Ops, arrays: Tensors, maps: Tensor, target: Tensor, pieces: Tensor
    ) -> Tensor:
        """The reference coordinates after Newton's method, clipped to the boxes of the `pieces`."""
        corners = ops.take(arrays["piece_corners"], pieces)
        axes = ops.take(arrays["piece_axes"], pieces)
        inverse_axes = ops.take(arrays["piece_inverse_axes"], pieces)
        z = ops.take(arrays["piece_starts"], pieces)
        for _ in range(self.steps):
            step = self._step(ops, arrays, maps, corners + ops.matvec(axes, z), target)
            z = ops.clip(z + ops.matvec(inverse_axes, step), arrays["limit"])
        return corners + ops.matvec(axes, z)

    def _shares(self, ops: Ops, arrays: Tensors, cells: Tensor, holds: Tensor) -> Tensor:
        """What each entry counts in a mean. A cell counts once, however many pieces find it."""
        shares = ops.real(holds)
        if "piece_cells" not in arrays:
            return shares
        finds = ops.sum(ops.real(ops.equal(cells[:, :, None], cells[:, None, :])) * shares[:, None])
        return shares / ops.where(holds, finds, 1)

    def _or_centre(self, ops: Ops, arrays: Tensors, at: Tensor, inside: Tensor) -> Tensor:
        return ops.where(inside, at, 0) + ops.real(~inside) * arrays["start"]

    def _target(self, y: Tensor, frames: Tensor) -> Tensor:
        """`y` from the cell's first node, in units of its size."""
        return (y - frames[..., : self.dim]) * frames[..., self.dim : self.dim + 1]

    def _linearized(
        self, ops: Ops, arrays: Tensors, maps: Tensor, at: Tensor, target: Tensor
    ) -> Linearized:
        basis = self._geometry(ops, arrays["map_factors"], at * self.geometry_degree)
        terms = ops.matvec(maps, basis)
        residual = []
        jacobian = []
        for j in range(self.dim):
            # Each coordinate has its value, and then its slopes.
            first = j * (self._tdim + 1)
            residual.append(target[..., j : j + 1] - terms[..., first : first + 1])
            places = range(first + 1, first + 1 + self._tdim)
            jacobian.append([terms[..., place : place + 1] for place in places])
        rows, divisor = adjugate(jacobian)
        safe = ops.where(abs(divisor) > SINGULAR, divisor, SINGULAR)
        return Linearized(residual, [[entry / safe for entry in row] for row in rows], divisor)

    def _step(self, ops: Ops, arrays: Tensors, maps: Tensor, at: Tensor, target: Tensor) -> Tensor:
        here = self._linearized(ops, arrays, maps, at, target)
        return ops.concat([dot(row, here.residual) for row in here.inverse])

    def _depths(
        self, ops: Ops, arrays: Tensors, maps: Tensor, at: Tensor, target: Tensor, zones: Tensor
    ) -> Tensor:
        """How many `zones` deep `(n, length)` the points are."""
        here = self._linearized(ops, arrays, maps, at, target)
        steepness = 0
        for column in zip(*here.inverse, strict=True):
            steepness = abs(self._geometry.with_complements(ops, ops.concat(column), 0)) + steepness
        widths = ops.clip(steepness * zones, arrays["widest"]) + SINGULAR
        depths = ops.min(self._geometry.with_complements(ops, at, 1) / widths)
        has_converged = ops.min(zones - abs(ops.concat(here.residual))) >= 0
        return ops.where(has_converged, depths, NOT_FOUND)

    def _values(
        self, ops: Ops, arrays: Tensors, y: Tensor, cells: Tensor, at: Tensor, inside: Tensor
    ) -> Tensor:
        frames = ops.take(arrays["frames"], cells)
        maps = ops.take(arrays["maps"], cells)
        for _ in range(FOLLOWING_STEPS if ops.differentiable else 0):
            step = self._step(ops, arrays, maps, at, self._target(y, frames))
            at = _followed(ops, at, step * ops.real(inside))
        basis = self._basis(ops, arrays["factors"], at * self.degree)
        values = self._polynomials(ops, arrays, cells, basis)
        if not self.powers:
            return values
        divisor = self._linearized(ops, arrays, maps, at, y).divisor
        return self._divided(ops, values, divisor / frames[..., -1:])

    def _divided(self, ops: Ops, values: Tensor, q: Tensor) -> Tensor:
        """The numerators' `values` over their powers of `q` `(..., 1)`, squared on a surface."""
        q_powers = [ops.constant(q) * 0 + 1]
        if self.codim:
            q = ops.sqrt(q)
        for _ in range(max(self.powers)):
            q_powers.append(q_powers[-1] * q)
        divisors = [q_powers[power] for power in self.powers for _ in range(self.batch or 1)]
        return values / ops.concat(divisors)


def _followed(ops: Ops, at: Tensor, step: Tensor) -> Tensor:
    """`at` after a `step` that is there for its derivatives."""
    # Where the Jacobian vanishes, a step is rounding over nothing. Only its rate counts.
    return at + step - ops.where(abs(step) > FIXED_NEWTON_MARGIN**2, ops.constant(step), 0)
