"""The routed form on mapped cells: a fixed number of Newton steps in each cell of a point's list.

The search runs without derivatives. Two more steps in the cell that is chosen then give those of
the inverse map, exactly up to the third.
"""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.basis import TensorBasis, factor_table
from dolfinx_mlp.export.ops import Ops, Tensor, Tensors
from dolfinx_mlp.export.precision import Precision
from dolfinx_mlp.export.routed import Routed, real_outputs, search_among
from dolfinx_mlp.locate.grids import find_turn
from dolfinx_mlp.locate.mapped import cell_priorities
from dolfinx_mlp.mesh.facets import Facets, cell_normals
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.mapping import Matrix, adjugate, dot, with_complements
from dolfinx_mlp.shapes.nodal import nodal_basis, nodal_slopes
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tolerances import BOX_PADDING, FIXED_NEWTON_MARGIN, SINGULAR

MAX_STEPS = 40
CHUNK_POINTS = 2**15


@dataclass(frozen=True)
class Mapped(Routed):
    """Its `cell` goes on with the geometry's degree, the step count and the outputs' powers."""

    _geometry: TensorBasis = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["_geometry"] = TensorBasis.of(self._shape, self.cell[2])

    @property
    def numbers_per_point(self) -> int:
        maps = self.search.length * self._geometry.size * self.dim * (1 + self._geometry.ends[-1])
        return max(maps // 4, super().numbers_per_point)

    def __call__(self, ops: Ops, a: Tensors, y: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
        fixed = ops.constant(y)
        bucket, cells = self.search.candidates(
            ops, a, ops.matvec(a["turn"], fixed, large=True) if self.turned else fixed
        )
        frames, maps = ops.take(a["frames"], cells), ops.take(a["maps"], cells)
        target = self._target(fixed[:, None], frames)
        at = target[..., :1] * 0 + a["start"]
        for _ in range(self.cell[3]):
            moved = at + self._step(ops, a, maps, at, target) + FIXED_NEWTON_MARGIN
            at = ops.clip(moved, a["limit"]) - FIXED_NEWTON_MARGIN
        depths = self._depths(ops, a, maps, at, target, frames[..., -2:-1] * reach)
        holds, is_deep = depths >= -1, depths > 1
        if self._rule.divides:
            holds = holds & (a["list_places"] < ops.take(a["bucket_sizes"], bucket)[:, None])
            at = ops.where(holds[..., None], at, 0) + ops.real(~holds)[..., None] * a["start"]
            return self._mean_of(
                ops, self._values(ops, a, y[:, None], cells, at, holds[..., None]), holds
            )
        best = ops.argmax(ops.where(holds, ops.take(a["ranks"], cells), -1))
        cell, inside = ops.pick(cells, best)[:, 0], ops.pick(holds, best)
        at = ops.concat([ops.pick(at[..., j], best) for j in range(self._geometry.ends[-1])])
        at = ops.where(inside, at, 0) + ops.real(~inside) * a["start"]
        values = self._values(ops, a, y, cell, at, inside)
        return ops.where(ops.any(is_deep), values, 0) if self._rule.is_zero else values, ~inside

    def _target(self, y: Tensor, frames: Tensor) -> Tensor:
        """`y` from the cell's first node, in units of its size."""
        return (y - frames[..., : self.dim]) * frames[..., self.dim : self.dim + 1]

    def _linearized(
        self, ops: Ops, a: Tensors, maps: Tensor, at: Tensor, target: Tensor
    ) -> tuple[list[Tensor], Matrix, Tensor]:
        """The residual, the inverse Jacobian and `adjugate`'s divisor, as entries `(..., 1)`."""
        terms = ops.matvec(maps, self._geometry(ops, a["map_factors"], at * self.cell[2]))
        size = self._geometry.ends[-1] + 1
        entries = [terms[..., i : i + 1] for i in range(self.dim * size)]
        residual = [target[..., j : j + 1] - entries[j * size] for j in range(self.dim)]
        rows, divisor = adjugate([entries[j * size + 1 : (j + 1) * size] for j in range(self.dim)])
        safe = ops.where(abs(divisor) > SINGULAR, divisor, SINGULAR)
        return residual, [[entry / safe for entry in row] for row in rows], divisor

    def _step(self, ops: Ops, a: Tensors, maps: Tensor, at: Tensor, target: Tensor) -> Tensor:
        residual, inverse, _ = self._linearized(ops, a, maps, at, target)
        return ops.concat([dot(row, residual) for row in inverse])

    def _depths(
        self, ops: Ops, a: Tensors, maps: Tensor, at: Tensor, target: Tensor, zones: Tensor
    ) -> Tensor:
        """How many `zones` deep `(n, length)` the points are; -2 where Newton has failed."""
        residual, inverse, _ = self._linearized(ops, a, maps, at, target)
        steepness = 0
        for column in zip(*inverse, strict=True):
            steepness = abs(self._geometry.with_complements(ops, ops.concat(column), 0)) + steepness
        widths = ops.clip(steepness * zones, a["widest"]) + SINGULAR
        depths = ops.min(self._geometry.with_complements(ops, at, 1) / widths)
        return ops.where(ops.min(zones - abs(ops.concat(residual))) >= 0, depths, -2)

    def _values(
        self, ops: Ops, a: Tensors, y: Tensor, cells: Tensor, at: Tensor, inside: Tensor
    ) -> Tensor:
        frames, maps, powers = (
            ops.take(a["frames"], cells),
            ops.take(a["maps"], cells),
            self.cell[4],
        )
        for _ in range(2 * ops.differentiable):
            step = self._step(ops, a, maps, at, self._target(y, frames)) * ops.real(inside)
            # Where the Jacobian vanishes a step is rounding over nothing, and only its rate counts.
            at = at + step - ops.where(abs(step) > FIXED_NEWTON_MARGIN**2, ops.constant(step), 0)
        basis = self._basis(ops, a["factors"], at * self.degree)
        values = self._polynomials(ops, a, cells, basis)
        if not powers:
            return values
        q = self._linearized(ops, a, maps, at, y)[2] / frames[..., -1:]
        divisors, q = [ops.constant(q) * 0 + 1], ops.sqrt(q) if self.cell[1] else q
        for _ in range(max(powers)):
            divisors.append(divisors[-1] * q)
        return values / ops.concat(
            [divisors[power] for power in powers for _ in range(self.batch or 1)]
        )


def build_mapped(
    piecewise: Piecewise, facets: Facets, precision: Precision
) -> tuple[Mapped, dict[str, Array]]:
    """The form, and its arrays but for the weights, which are the numerators' values."""
    tables = piecewise.tables
    description, maps = tables.description, tables.maps()
    shape, zones = maps.shape, precision.widening * tables.dead_zones()[:, 0]
    slopes, normals = (
        facets.gradients(),
        np.nan_to_num(cell_normals(shape, tables.points, tables.cells)),
    )
    turn, walls = find_turn(slopes), np.concatenate([slopes, normals, -normals], axis=1)
    hulls = (maps.control_points() - precision.centre, walls, BOX_PADDING * zones)
    search, arrays = search_among(tables, precision, hulls, turn)
    lattice = shape.lattice(maps.degree)
    operators = np.concatenate(
        [np.eye(len(lattice))[None], nodal_slopes(shape, maps.degree, lattice)]
    )
    terms = np.einsum("opg,cgj->cjop", operators, maps.offsets, optimize=True)
    origins = maps.nodes[:, 0] - precision.centre
    arrays |= {
        "frames": np.column_stack([origins, 1 / maps.sizes, zones / maps.sizes, maps.central]),
        "maps": terms.reshape(len(terms), -1, len(lattice)),
        "map_factors": factor_table(shape, maps.degree),
        "factors": factor_table(shape, description.degree),
        "start": shape.coordinates(shape.lattice(0)[0]),
        "limit": np.array([1 + 2 * FIXED_NEWTON_MARGIN]),
        "widest": np.array([FIXED_NEWTON_MARGIN / 2]),
    }
    if turn is not None:
        arrays["turn"] = turn
    if description.rule.divides:
        arrays["list_places"] = np.arange(search.length)
    else:
        del arrays["bucket_sizes"]
        arrays["ranks"] = np.argsort(np.argsort(-cell_priorities(tables))).astype(float)
    outputs = real_outputs(piecewise)
    powers = np.repeat(piecewise.powers, outputs // piecewise.value_size).astype(int)
    steps = _count_steps(maps, terms, tables.dead_zones()[:, 0] / maps.sizes)
    cell = (description.cell_type, description.codim, maps.degree, steps, tuple(powers.tolist()))
    settings = (description.degree, description.skeleton, outputs, search, turn is not None)
    return Mapped(description.dim, *settings, cell), arrays


def _count_steps(maps: Maps, terms: Array, zones: Array) -> int:
    """One more than it takes from the centre to every point of a lattice, in every cell."""
    shape, needed = maps.shape, 0
    goals = shape.lattice(maps.degree + 1)
    weights, step = nodal_basis(shape, maps.degree, goals), CHUNK_POINTS // len(goals) + 1
    for start in range(0, len(terms), step):
        cells, goal = np.divmod(
            np.arange(start * len(goals), min(start + step, len(terms)) * len(goals)), len(goals)
        )
        target = (weights @ maps.offsets[start : start + step]).reshape(len(cells), -1).T
        at = shape.coordinates(shape.lattice(0)).repeat(len(cells), axis=0).T
        for count in range(MAX_STEPS + 1):
            basis = nodal_basis(shape, maps.degree, np.transpose(with_complements(shape, list(at))))
            found = np.einsum("njog,ng->jon", terms[cells], basis)
            is_near = (
                np.abs(at - shape.coordinates(goals)[goal].T).max(axis=0) < FIXED_NEWTON_MARGIN / 2
            )
            rest = ~(is_near & (np.abs(target - found[:, 0]).max(axis=0) <= zones[cells] / 2))
            if not rest.any():
                needed = max(needed, count)
                break
            rows, divisor = adjugate(list(map(list, found[:, 1:])))
            at = at + np.array([dot(row, target - found[:, 0]) for row in rows]) / np.where(
                divisor, divisor, SINGULAR
            )
            at = at.clip(-FIXED_NEWTON_MARGIN, 1 + FIXED_NEWTON_MARGIN)[:, rest]
            cells, goal, target = cells[rest], goal[rest], target[:, rest]
        else:
            place = ", ".join(f"{x:.6g}" for x in maps.nodes[cells[0]].mean(axis=0))
            raise InputError(
                f"The cell at ({place}) is so distorted that no fixed number of Newton steps finds "
                "its points. Refine the mesh there, or export net.straighten(tolerance)."
            )
    return needed + 1
