"""What whole and partitioned networks have in common."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from dolfinx_mlp.arrays import Array, as_points
from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.evaluate import derivatives
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.points import (
    Outside,
    check_outside,
    off_plane,
    refuse_outside,
    rounding_of,
)
from dolfinx_mlp.network.origin import FieldView, Origin, Step, after
from dolfinx_mlp.network.probe import Probe
from dolfinx_mlp.network.shortcut import Shortcut
from dolfinx_mlp.ranks.directory import Directory
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.series_writer import SeriesWriter
from dolfinx_mlp.tables import CellDofs, Tables
from dolfinx_mlp.tables.fields import FieldOf

# For fewer points on all ranks, a second trip costs more than the first saves.
SHORTCUT_POINTS = 2**12


class BaseNetwork(ABC):
    """A two-hidden-layer network that equals a piecewise polynomial."""

    _evaluator: Evaluator
    _origin: Origin
    _steps: tuple[Step, ...]
    _team = Team()
    _writer: SeriesWriter | None = None

    @property
    def _tables(self) -> Tables:
        return self._evaluator.tables

    @property
    def widths(self) -> tuple[int, int]:
        """`(n1, n2)` of the two-channel form, for the whole network."""
        self._tables.description.require_layers("widths")
        return self._count_neurons()

    @abstractmethod
    def _count_neurons(self) -> tuple[int, int]: ...

    @property
    def has_layers(self) -> bool:
        """Whether a two-hidden-layer network equals the function: whether its cells are affine."""
        return self._tables.description.has_layers

    @property
    def error(self) -> float:
        """The largest difference found from what was approximated, over the largest value.

        It is 0.0 unless `degree=` or `straighten` has approximated something.
        """
        return self._tables.description.error

    @property
    def tdim(self) -> int:
        """The dimension of the cells."""
        return self._tables.description.shape.dim

    @property
    def dim(self) -> int:
        """The number d of coordinates that a point has."""
        return self._tables.description.dim

    @property
    def degree(self) -> int:
        """The power k of the second layer's activation; without layers, the degree in a cell."""
        description = self._tables.description
        return description.total_degree if self.has_layers else description.degree

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        return self._tables.description.value_shape

    @property
    def construction(self) -> str:
        """The name of the construction, as it was asked for."""
        return self._tables.description.construction

    @property
    def basis(self) -> str:
        """The basis of the second layer: "paper", "lattice" or "signed"."""
        return self._tables.description.basis

    @property
    def names(self) -> tuple[str, ...]:
        """The fields' names, if the network was converted from a dictionary."""
        return tuple(field.name for field in self._tables.description.fields)

    def __getitem__(self, name: str) -> Self:
        """One field, with its own value shape. It shares the index, and follows each `update`.

        Collective on a `PartitionedNetwork`.

        Args:
            name: One of `names`.

        Returns:
            A network of the same kind.

        Raises:
            KeyError: No field has that name.
        """
        step = FieldOf(name)
        return self._like(FieldView(self._evaluator, step), self._origin, (*self._steps, step))

    # Otherwise Python would iterate by asking for the fields 0, 1, ...
    __iter__ = None

    @property
    def times(self) -> Array:
        """The ascending times `(t,)` that a series had when it was loaded; none for others."""
        return self._origin.series.times.copy() if self._origin.series else np.empty(0)

    def at(self, time: float) -> Self:
        """A loaded series' network at `time`: as saved, or linear between two snapshots.

        It shares the index, and reads only those snapshots. Collective on a `PartitionedNetwork`.

        Args:
            time: From the first of `times` to the last.

        Returns:
            A network of the same kind.

        Raises:
            dolfinx_mlp.Error: The network is no series, or `time` is outside its `times`.
        """
        if self._origin.series is None:
            raise InputError(
                "This network is no series. Save with time=, and load that folder with dm.load."
            )
        return self._from(self._origin.copy(self._origin.series.at(time)), self._steps)

    def __call__(self, x: Any, outside: Outside = np.nan, *, within: float = 0.0) -> Array:
        """The values at some points, from the one region whose neurons fire at each.

        Collective on a `PartitionedNetwork`: each rank passes its own points, or none.

        Args:
            x: Points `(n, d)`, DOLFINx's padded `(n, 3)`, or one point.
            outside: For points outside the mesh: a fill value, "raise", or "nearest" for the
                value at the nearest point of the mesh.
            within: A point up to this distance from the mesh takes the value at the mesh's nearest
                point, and `outside` applies beyond.

        Returns:
            An array `(n, *value_shape)`.

        Raises:
            dolfinx_mlp.Error: `x` has another shape, or with "raise" a point is outside.

        Examples:
            >>> net = dm.from_arrays(*dm.kuhn_mesh(2, 4), lambda x: x[:, 0] * x[:, 1], 2)
            >>> net([[0.5, 0.5], [2.0, 0.5]]).round(12).tolist()
            [0.25, nan]
        """
        return self._at(x, outside, within, False)

    def gradient(self, x: Any, outside: Outside = np.nan, *, within: float = 0.0) -> Array:
        """The cellwise gradients; on embedded cells, the tangential ones. Collective as a call is.

        Args:
            x: Points `(n, d)`.
            outside: As for a call.
            within: As for a call.

        Returns:
            An array `(n, *value_shape, d)`.

        Raises:
            dolfinx_mlp.Error: As for a call.
        """
        return self._at(x, outside, within, True)

    def probe(self, x: Any, outside: Outside = np.nan, *, within: float = 0.0) -> Probe:
        """Locate points once, to evaluate there after each `update`. Collective as a call is.

        Args:
            x: Points `(n, d)`.
            outside: As for a call.
            within: As for a call.

        Returns:
            The located points, which can be called, and which give the matrix from the DOFs.

        Raises:
            dolfinx_mlp.Error: As for a call.
        """
        return Probe(self, x, outside, within)

    def to_function(self, V: Any, outside: Outside = "raise", *, within: float = 0.0) -> Any:
        """Interpolate the network into a DOLFINx space on any mesh. Collective on that mesh.

        Where the network jumps, each cell takes the values from its own side.

        Args:
            V: A function space with as many components, or a `Function` to fill.
            outside: As for a call.
            within: As for a call.

        Returns:
            The `Function`.

        Raises:
            dolfinx_mlp.Error: The components do not fit, or with "raise" a point is outside. A
                given `Function` is then unchanged.
        """
        require("dolfinx", "to_function()", "mpi4py.MPI", "dolfinx")
        from dolfinx_mlp.read.interpolation import interpolate

        return interpolate(self, V, outside, within)

    def grad(self) -> Self:
        """The cellwise gradient `(*value_shape, d)`, as a network with the same hidden layers.

        A flat mesh with three coordinates has d = 2, where UFL's gradient has a third column.
        Collective on a `PartitionedNetwork`.
        """
        return self._derive(derivatives.grad)

    def div(self) -> Self:
        """The cellwise divergence over the last axis, as a network. Collective as `grad` is.

        Raises:
            dolfinx_mlp.Error: The values have no last axis of length d.
        """
        return self._derive(derivatives.div)

    def curl(self) -> Self:
        """The cellwise curl as UFL defines it, as a network. Collective as `grad` is.

        Raises:
            dolfinx_mlp.Error: UFL defines no curl for this dimension and value shape.
        """
        return self._derive(derivatives.curl)

    @cached_property
    def _directory(self) -> Directory:
        boxes = self._tables.cell_boxes() if self._team.size > 1 else np.empty(0)
        return Directory(self._team, boxes)

    def _at(self, x: Any, outside: Outside, within: float, gradient: bool) -> Array:
        if self._team.size == 1:
            return self._evaluator.at(x, outside, gradient, within)
        description = self._tables.description
        with self._team.together():
            check_outside(outside, within)
            points, leading = as_points(x, description.columns)
        # A cell that overlaps another rank's does not have its points to itself.
        if description.rule.divides or self._team.total(len(points)) < SHORTCUT_POINTS:
            probe = self.probe(x, outside, within=within)
            return probe.gradient() if gradient else probe()
        out = self._shortcut.values(self._evaluator, points[:, : description.dim], gradient)
        rest = np.flatnonzero(np.isnan(out[:, 0]) | off_plane(points, description))
        others = points[rest].astype(np.asarray(x).dtype if rounding_of(x) else float)
        is_strict = isinstance(outside, str) and outside == "raise"
        probe = self.probe(others, np.nan if is_strict else outside, within=within)
        with self._team.together():
            refuse_outside(points, rest[~probe.inside] if is_strict else rest[:0])
        found = probe.gradient() if gradient else probe()
        out = out.astype(found.dtype, copy=False)
        out[rest] = found.reshape(len(rest), out.shape[1])
        return out.reshape(leading + found.shape[1:])

    @cached_property
    def _shortcut(self) -> Shortcut:
        return Shortcut(self._team, self._tables)

    @abstractmethod
    def _like(self, evaluator: Evaluator, origin: Origin, steps: tuple[Step, ...]) -> Self:
        """A network of this kind, with these hidden layers."""

    def _from(self, origin: Origin, steps: tuple[Step, ...]) -> Self:
        evaluator = (
            Evaluator(after(steps, origin.root.tables), origin.root) if steps else origin.root
        )
        return self._like(evaluator, origin, steps)

    def _derive(self, step: Step) -> Self:
        evaluator = Evaluator(step(self._tables), self._evaluator)
        return self._like(evaluator, self._origin.copy(), (*self._steps, step))

    def _dofs(self) -> CellDofs:
        tables, differentiated = self._origin.select(self._steps)
        if differentiated:
            raise InputError(
                "The networks of grad(), div() and curl() have no DOFs. Use those of the network "
                "before differentiation, or interpolate the derivative into a space and convert it."
            )
        with self._team.together():
            return self._origin.dofs(tables)

    def _summary(self, where: str, sizes: Array) -> str:
        """`sizes` are the cells, stored numbers and bytes, as `stored_sizes` counts them."""
        (cells, numbers, size), description = sizes.tolist(), self._tables.description
        field = "C" if np.iscomplexobj(self._tables.values) else "R"
        shape, layers = "x".join(map(str, self.value_shape)), self.has_layers
        times, kind = self.times, [] if layers else ["mapped"]
        kind += [f"{self.tdim}D"] * bool(description.codim)
        kind += [] if description.shape.is_simplex else [description.cell_type]
        rows = {
            "widths": "{} and {}".format(*self.widths) if layers else "no layers; see straighten()",
            "construction": self.construction,
            "fields": ", ".join(f"{f.name} {f.value_shape}" for f in description.fields),
            "times": f"{len(times):,}, from {times[0]:g} to {times[-1]:g}" if len(times) else "",
            "basis": self.basis * layers,
            "error": f"{self.error:.1e} of the largest value" * bool(self.error),
            "tables": f"{numbers:,} numbers stored, {size / 1e6:.3g} MB"
            + "; for the weights, see layers().nonzeros" * layers,
        }
        head = (
            f"{type(self).__name__}: R^{self.dim} -> {field}{'^' * bool(shape)}{shape}, "
            f"degree {self.degree}, {' '.join([f'{cells:,}', *kind])} cells{where}"
        )
        return "\n".join([head, *(f"  {name:14}{text}" for name, text in rows.items() if text)])


def stored_sizes(tables: Tables) -> Array:
    """The cells, stored numbers and bytes of `tables`."""
    arrays = [field for field in vars(tables).values() if isinstance(field, np.ndarray)]
    return np.array([len(tables.cells), sum(a.size for a in arrays), sum(a.nbytes for a in arrays)])
