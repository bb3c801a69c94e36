"""An export before it meets a framework: named arrays, and the steps that read them."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import AccuracyWarning, InputError, SizeError
from dolfinx_mlp.export.dofs import dof_vector, sparse_map
from dolfinx_mlp.export.gathered_dofs import cell_maps
from dolfinx_mlp.export.mapped import build_mapped
from dolfinx_mlp.export.ops import Ops, Tensor, Tensors
from dolfinx_mlp.export.precision import measure_precision
from dolfinx_mlp.export.routed import Routed, build_routed, lattice_weights
from dolfinx_mlp.export.unrouted import Unrouted, build_unrouted
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tolerances import POINT_ROUNDINGS, SINGLE_ROUNDING, WITNESS, WITNESS_IN_SINGLE

# The numbers in one chunk's largest temporary: few enough for the cache, and enough to hide the
# cost of starting each operation.
CHUNK_NUMBERS = 2**20


@dataclass(frozen=True)
class Program:
    """All of an export but its arrays.

    Attributes:
        columns: The widths that the input may have, ascending.
        obstacle: Why float32 cannot resolve the mesh, or nothing.
    """

    form: Routed | Unrouted
    columns: tuple[int, ...]
    value_shape: tuple[int, ...]
    is_complex: bool
    obstacle: str = field(repr=False)

    @property
    def signature(self) -> str:
        """What decides the arrays' meaning. Checkpoints hold its checksum, so it must stay."""
        return repr(self) + (repr(self.form.cell) if self.form.cell else "")

    def require_single(self, way_out: str = "Stay in float64") -> None:
        """Refuse float32 numbers, be they weights or points, if the mesh is too fine for them."""
        if self.obstacle:
            raise InputError(
                f"float32 cannot resolve this mesh: {self.obstacle}. {way_out}, or move the mesh "
                "nearer to the origin and coarsen it."
            )

    def check_dtype(self, dtype: str) -> None:
        """Refuse to compute in `dtype`, or warn, if it has too few digits."""
        if dtype == "float64":
            return
        self.require_single()
        if isinstance(self.form, Unrouted) and self.form.amplification**2 * SINGLE_ROUNDING > 1:
            warnings.warn(
                f"At degree {self.form.degree} in this basis, the multiplied-out layers lose more "
                "than half the digits of float32. Use routed=True, which keeps them, or float64.",
                AccuracyWarning,
                stacklevel=4,
            )

    def split_shape(self, shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        """The leading shape and the columns of points of `shape`, read as `net(x)` reads them."""
        if len(shape) < 2 and self.form.dim == 1:
            return shape, 1
        if shape and shape[-1] in self.columns:
            return shape[:-1], shape[-1]
        shapes = " or ".join(f"(..., {width})" for width in self.columns)
        transposed = len(shape) == 2 and shape[0] in self.columns
        hint = " It seems to hold one point in each column: transpose it, with x.T." * transposed
        raise InputError(f"x must have shape {shapes}, not {shape}.{hint}")

    def run(self, ops: Ops, a: Tensors, x: Tensor, columns: int, single: bool) -> Tensor:
        """The real outputs `(n, outputs)` at `x` `(n, columns)`, which came in float32 if `single`.

        Complex values are pairs of outputs.
        """
        if single:
            self.require_single("Pass float64 points")
        dim, (narrow, wide) = self.form.dim, (a["tolerances"][0], a["tolerances"][1])
        tolerances = wide if single else ops.where(a["witness"] > WITNESS_IN_SINGLE, narrow, wide)

        def chunk(x: Tensor) -> Tensor:
            moved = ops.real(x - a["centre"][:columns])
            fits = (moved >= a["box"][0, :columns]) & (moved <= a["box"][1, :columns])
            if columns > dim:
                fits = fits & ops.concat([fits[:, :dim], abs(moved[:, dim:]) <= tolerances[1]])
            near = ~ops.any(~fits)
            values, lost = self.form(ops, a, ops.where(near, moved[:, :dim], 0), tolerances[0])
            if lost is None:
                values = ops.where(near, values, 0)
                lost = ops.any(~ops.equal(moved, moved))
            else:
                lost = lost | ~near
            blank = ops.where(~lost, ops.real(lost), np.nan)
            if not ops.differentiable:
                return values + blank
            # This cube is zero or NaN, and so are its derivatives. It also keeps x in the graph
            # of a derivative that is constant, as PyTorch needs to take the next one.
            blank = ops.sum(ops.where(near | lost, moved, 0) * blank)[:, None]
            return values + blank * blank * blank

        return ops.in_chunks(chunk, x, CHUNK_NUMBERS // self.form.numbers_per_point + 1)


def build_program(
    piecewise: Piecewise, routed: bool, dtype: str, dofs: bool = False
) -> tuple[Program, dict[str, Array]]:
    """The program, and its arrays in `dtype` or 32-bit integers.

    With `dofs`, the vector "dofs" and a map from it stand in for "weight".
    """
    tables = piecewise.tables
    description = tables.description
    if not len(tables.cells):
        raise InputError("This network has no cells. Export the whole one, from net.assemble().")
    facets = tables.facets()
    precision = measure_precision(tables, facets, routed)
    form: Routed | Unrouted
    if not routed:
        form, arrays = build_unrouted(piecewise, precision)
    elif description.has_layers:
        form, arrays = build_routed(piecewise, facets, precision)
    else:
        form, arrays = build_mapped(piecewise, facets, precision)
    program = Program(
        form, description.columns, piecewise.value_shape, piecewise.is_complex, precision.obstacle
    )
    program.check_dtype(dtype)

    if dofs:
        arrays.pop("weight", None)
        arrays["dofs"] = dof_vector(piecewise)
        # A face with a mean of its own needs the DOFs of all cells around it.
        if routed and not description.rule.has_face_values:
            arrays |= cell_maps(piecewise)
        else:
            arrays |= sparse_map(piecewise, routed)
    elif routed:
        arrays["weight"] = lattice_weights(piecewise)

    levels = description.padding
    centred = tables.points - precision.centre
    low, high, size = centred.min(axis=0), centred.max(axis=0), np.ptp(centred, axis=0)
    if description.codim or not description.has_layers:
        size[:] = max(size.max(), tables.maps().sizes.max())
    flatness = POINT_ROUNDINGS * SINGLE_ROUNDING * np.abs([*levels, *tables.points.max(axis=0)])
    arrays |= {
        "centre": np.concatenate([precision.centre, levels]),
        # Within this box nothing overflows.
        "box": np.hstack([[low - size, high + size], np.outer([-np.inf, np.inf], levels * 0 + 1)]),
        # For float64 and for float32: the share of a dead zone that counts, and the flatness.
        "tolerances": np.array(
            [
                [1 / precision.widening, description.flatness],
                [1, max(description.flatness, flatness.max())],
            ]
        ),
        "witness": np.array([WITNESS]),
    }
    return program, {name: _cast(name, array, dtype) for name, array in arrays.items()}


def _cast(name: str, array: Array, dtype: str) -> Array:
    if array.dtype.kind == "f":
        if name in ("weight", "dofs") and np.abs(array).max() > np.finfo(dtype).max:
            raise InputError(f"The values are beyond the range of {dtype}. Scale the function.")
        return np.array(array, dtype, order="C")
    if max(array.size, array.max(initial=0)) >= 2**31:
        raise SizeError("This network is beyond the 32-bit indices of an export. Export a submesh.")
    return np.require(array, np.int32, ["C", "W"])
