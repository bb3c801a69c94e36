"""An export before it meets a framework: named arrays, and the steps that read them."""

import zlib
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add, and_
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array, is_real, shown, transposition_hint
from dolfinx_mlp.errors import AccuracyWarning, InputError, SizeError, warn
from dolfinx_mlp.export.clock import Clock, History, build_clock
from dolfinx_mlp.export.dofs import dof_parameter, sparse_map
from dolfinx_mlp.export.gathered_dofs import SHARES, SNAPSHOTS, STARTS, cell_maps, gathered_numbers
from dolfinx_mlp.export.mapped_arrays import build_mapped
from dolfinx_mlp.export.ops import Coordinates, Ops, Tensor, Tensors, as_rows, rows_per_chunk
from dolfinx_mlp.export.precision import (
    Precision,
    for_precision,
    measure_precision,
    refuse_obstacle,
)
from dolfinx_mlp.export.routed import Routed, build_routed, lattice_weights
from dolfinx_mlp.export.unrouted import Unrouted, build_unrouted
from dolfinx_mlp.tables import Piecewise, Tables
from dolfinx_mlp.tolerances import POINT_ROUNDINGS, SINGLE_ROUNDING, WITNESS


class Centred(NamedTuple):
    """Points less the centre: all their columns, and the d coordinates that a form takes.

    Those are zero unless the point `is_near` `(n,)`, in a box within which nothing overflows.
    """

    columns: Coordinates
    is_near: Tensor
    y: Coordinates


class Time(NamedTuple):
    """The times `t` of a call, `(1,)` or `(n,)`, which came in float32 if `single`."""

    t: Tensor
    single: bool


@dataclass(frozen=True)
class Program:
    """All of an export but its arrays.

    Attributes:
        columns: The widths that the input may have, ascending.
        obstacle: Why float32 cannot resolve the mesh, or nothing.
        outside: The routed form's value outside the mesh; None for NaN.
        clock: That of a series, which takes a time beside the points.
    """

    form: Routed | Unrouted
    columns: tuple[int, ...]
    value_shape: tuple[int, ...]
    is_complex: bool
    obstacle: str = field(repr=False)
    outside: float | None = field(default=None, repr=False)
    clock: Clock | None = field(default=None, repr=False)

    @property
    def signature(self) -> str:
        """What decides the arrays' meaning. Checkpoints hold its checksum, so it must stay."""
        cell = self.form.cell_signature
        return repr(self) + (repr(cell) if cell else "") + (repr(self.clock) if self.clock else "")

    def require_single(self, way_out: str = "Stay in float64") -> None:
        """Refuse float32 numbers, be they weights or points, if the mesh is too fine for them."""
        refuse_obstacle(self.obstacle, way_out)

    def check_dtype(self, dtype: str) -> None:
        """Refuse to compute in `dtype`, or warn, if it has too few digits."""
        if dtype == "float64":
            return
        self.require_single()
        if self.clock:
            self.clock.require_single()
        if isinstance(self.form, Unrouted) and self.form.amplification**2 * SINGLE_ROUNDING > 1:
            warn(
                f"At degree {self.form.degree} in this basis, the multiplied-out layers lose more "
                "than half the digits of float32. Use routed=True, which keeps them, or float64.",
                AccuracyWarning,
            )

    def split_shape(self, shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        """The leading shape and the columns of points of `shape`, read as `net(x)` reads them."""
        if len(shape) < 2 and self.form.dim == 1:
            return shape, 1
        if shape and shape[-1] in self.columns:
            return shape[:-1], shape[-1]
        shapes = " or ".join(f"(..., {width})" for width in self.columns)
        hint = transposition_hint(shape, self.columns)
        raise InputError(f"x must have shape {shapes}, not {shape}.{hint}")

    @property
    def checksum(self) -> int:
        """What a checkpoint holds of the `signature`."""
        return zlib.crc32(self.signature.encode())

    def check_time(
        self, shape: tuple[int, ...] | None, leading: tuple[int, ...], maker: str
    ) -> None:
        """Refuse times of this `shape`, or none, for points with the `leading` one."""
        if shape is None:
            raise InputError(
                f"A series' export from {maker}(time=True) takes x and t, and no more."
            )
        if shape not in ((), (1,), leading):
            raise InputError(
                f"t must be one number, or have the shape {leading} of the points, not {shape}."
            )

    def run(self, ops: Ops, arrays: Tensors, x: Tensor, columns: int, single: bool) -> Tensor:
        """The real outputs `(n, outputs)` at `x` `(n, columns)`, which came in float32 if `single`.

        Complex values are pairs of outputs.
        """
        reach, flatness = self._tolerances(ops, arrays, single)

        def chunk(x: Tensor) -> Tensor:
            return self._outputs(ops, arrays, ops.columns(x, columns), reach, flatness)

        return ops.in_chunks(chunk, x, rows_per_chunk(self._numbers_per_point(ops)))

    def run_in_time(
        self, ops: Ops, arrays: Tensors, x: Tensor, columns: int, single: bool, time: Time
    ) -> Tensor:
        """As `run`, for a series."""
        assert self.clock is not None
        reach, flatness = self._tolerances(ops, arrays, single)
        brackets = as_rows(ops, [*map(ops.real, self.clock.brackets(ops, arrays, *time))])
        # A chunk is one tensor, so each point takes its bracket along in two more columns.
        rows = ops.concat([x, ops.spread(brackets, x)])

        def chunk(rows: Tensor) -> Tensor:
            *coordinates, places, shares = ops.columns(rows, columns + 2)
            is_known = places >= 0
            starts = ops.integer(places) * ops.integer(is_known) * arrays[SNAPSHOTS].shape[1]
            own = {**arrays, STARTS: starts, SHARES: ops.real(shares)}
            values = self._outputs(ops, own, coordinates, reach, flatness)
            return ops.where(is_known[:, None], values, np.nan)

        return ops.in_chunks(chunk, rows, rows_per_chunk(self._numbers_per_point(ops)))

    def _outputs(
        self, ops: Ops, arrays: Tensors, x: Coordinates, reach: Tensor, flatness: Tensor
    ) -> Tensor:
        moved, is_near, y = self._centred(ops, arrays, x, flatness)
        values, is_lost = self.form(ops, arrays, y, reach)
        if is_lost is not None and self.outside is None:
            is_nan = is_lost | ~is_near
        else:
            is_outside = ~is_near if is_lost is None else is_lost | ~is_near
            values = self._filled(ops, values, is_outside[:, None])
            is_nan = ~reduce(and_, [ops.equal(own, own) for own in moved])

        blank = ops.where(~is_nan, ops.real(is_nan), np.nan)
        if not ops.follows_points:
            return values + blank[:, None]
        if self.outside is not None:
            return values + (blank + _cubed(reduce(add, y) * 0))[:, None]
        coordinate_sum = reduce(add, [ops.where(is_near | is_nan, own, 0) for own in moved])
        return values + _cubed(coordinate_sum * blank)[:, None]

    def contains(self, ops: Ops, arrays: Tensors, x: Tensor, columns: int, single: bool) -> Tensor:
        """Which `(n, 1)` of the points of `run` are in the mesh."""
        reach, flatness = self._tolerances(ops, arrays, single)

        def chunk(x: Tensor) -> Tensor:
            _, is_near, y = self._centred(
                ops, arrays, ops.columns(ops.constant(x), columns), flatness
            )
            return (is_near & self.form.contains(ops, arrays, y, reach))[:, None]

        return ops.in_chunks(chunk, x, rows_per_chunk(self._numbers_per_point(ops)))

    def _numbers_per_point(self, ops: Ops) -> int:
        form = self.form
        return form.numbers_per_point(ops) if isinstance(form, Routed) else form.numbers_per_point

    def _tolerances(self, ops: Ops, arrays: Tensors, single: bool) -> tuple[Tensor, Tensor]:
        """The share of a dead zone that counts, and how far a point may be beside a flat mesh."""
        if single:
            self.require_single("Pass float64 points")
        tolerances = for_precision(ops, arrays, arrays["tolerances"], single)
        return tolerances[0], tolerances[1]

    def _centred(self, ops: Ops, arrays: Tensors, x: Coordinates, flatness: Tensor) -> Centred:
        dim = self.form.dim
        box = arrays["box"]
        moved = []
        fits = []
        for j, column in enumerate(x):
            # With an axis of its own, the centre's type counts beside that of the points.
            own = ops.real(column - arrays["centre"][j : j + 1])
            moved.append(own)
            fits.append(
                (own >= box[0, j]) & (own <= box[1, j]) if j < dim else abs(own) <= flatness
            )
        is_near = reduce(and_, fits)
        return Centred(moved, is_near, [ops.where(is_near, own, 0) for own in moved[:dim]])

    def _filled(self, ops: Ops, values: Tensor, is_outside: Tensor) -> Tensor:
        if not (self.outside and self.is_complex):
            return ops.where(~is_outside, values, self.outside or 0)
        assert isinstance(self.form, Routed)
        batch = self.form.batch or 1
        columns = []
        for start in range(0, self.form.outputs, batch):
            is_imaginary = start // batch % 2
            own = values[:, start : start + batch]
            columns.append(ops.where(~is_outside, own, 0 if is_imaginary else self.outside))
        return ops.concat(columns)


def build_program(
    piecewise: Piecewise,
    routed: bool,
    dtype: str,
    dofs: bool,
    outside: float,
    history: History | None = None,
) -> tuple[Program, dict[str, Array]]:
    """The program, and its arrays in `dtype` or 32-bit integers.

    With `dofs`, the vector "dofs" and a map from it stand in for "weight". With a `history`, all
    its vectors do.
    """
    tables = piecewise.tables
    description = tables.description
    if not len(tables.cells):
        raise InputError("This network has no cells. Export the whole one, from net.assemble().")
    fill = _read_outside(outside, routed)
    facets = tables.mesh.facets()
    precision = measure_precision(tables, facets, routed)
    form: Routed | Unrouted
    if not routed:
        form, arrays = build_unrouted(piecewise, precision)
    elif description.has_layers:
        form, arrays = build_routed(piecewise, facets, precision)
    else:
        form, arrays = build_mapped(piecewise, facets, precision)
    clock = None
    if history is not None:
        assert isinstance(form, Routed)
        clock, clock_arrays = build_clock(history)
        arrays |= clock_arrays | cell_maps(piecewise)
        arrays[SNAPSHOTS] = history.vectors.view(np.float64)
        form = replace(form, gathered=gathered_numbers(arrays, 2))
    program = Program(
        form=form,
        columns=description.columns,
        value_shape=piecewise.value_shape,
        is_complex=piecewise.is_complex,
        obstacle=precision.obstacle,
        outside=fill,
        clock=clock,
    )
    program.check_dtype(dtype)

    if dofs:
        arrays.pop("weight", None)
        arrays["dofs"] = dof_parameter(piecewise)
        # A face with a mean of its own needs the DOFs of all cells around it.
        if routed and not description.rule.has_face_values:
            arrays |= cell_maps(piecewise)
        else:
            arrays |= sparse_map(piecewise, routed)
    elif routed and history is None:
        arrays["weight"] = lattice_weights(piecewise)
    arrays |= _input_arrays(tables, precision)
    return program, {name: cast_array(name, array, dtype) for name, array in arrays.items()}


def _read_outside(outside: float, routed: bool) -> float | None:
    if not is_real(outside):
        raise InputError(
            f"An export's outside= must be a real number, not {shown(outside)}. To learn which "
            "points are outside, call its contains(x)."
        )
    fill = float(outside)
    if np.isnan(fill):
        return None
    if fill and not routed:
        raise InputError(
            f"With routed=False the layers are zero outside the mesh, and cannot be {fill}. Use "
            "routed=True, or the export's contains(x)."
        )
    return fill


def _input_arrays(tables: Tables, precision: Precision) -> dict[str, Array]:
    """What `Program.run` needs to centre the points, and to set those far away aside."""
    description = tables.description
    levels = description.padding
    centred = tables.points - precision.centre
    sizes = np.ptp(centred, axis=0)
    if description.codim or not description.has_layers:
        sizes[:] = max(sizes.max(), tables.mesh.maps.sizes.max())
    low = np.append(centred.min(axis=0) - sizes, np.full(len(levels), -np.inf))
    high = np.append(centred.max(axis=0) + sizes, np.full(len(levels), np.inf))

    largest = np.abs([*levels, *tables.points.max(axis=0)]).max()
    single_flatness = max(description.flatness, POINT_ROUNDINGS * SINGLE_ROUNDING * largest)
    for_double = [1 / precision.widening, description.flatness]
    return {
        "centre": np.concatenate([precision.centre, levels]),
        "box": np.array([low, high]),
        "tolerances": np.array([for_double, [1, single_flatness]]),
        "witness": np.array([WITNESS]),
    }


def cast_array(name: str, array: Array, dtype: str) -> Array:
    """A new array in `dtype` or in 32-bit integers. A series' vectors are not copied needlessly."""
    if array.dtype.kind == "f":
        are_values = name in ("weight", "dofs", SNAPSHOTS)
        if are_values and max(array.max(), -array.min()) > np.finfo(dtype).max:
            raise InputError(f"The values are beyond the range of {dtype}. Scale the function.")
        if name == SNAPSHOTS:
            return np.ascontiguousarray(array, dtype)
        return np.array(array, dtype, order="C")
    if max(array.size, array.max(initial=0)) >= 2**31:
        raise SizeError("This network is beyond the 32-bit indices of an export. Export a submesh.")
    return np.array(array, np.int32, order="C")


def _cubed(blank: Tensor) -> Tensor:
    """For a `blank` that is zero or NaN, and made from the points.

    Its cube has derivatives that are zero or NaN too. It also keeps the points in the graph of a
    derivative that is constant, as PyTorch needs to take the next one.
    """
    return blank * blank * blank
