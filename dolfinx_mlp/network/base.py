"""What whole and partitioned networks have in common."""

from __future__ import annotations

from copy import deepcopy
from typing import TYPE_CHECKING, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, PathName, as_flag
from dolfinx_mlp.domain.cells import cell_numbers_at
from dolfinx_mlp.domain.distance import distance
from dolfinx_mlp.domain.quadrature import BoundaryQuadrature, Quadrature, quadrature
from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.evaluate.points import Outside
from dolfinx_mlp.evaluate.sites import values_among
from dolfinx_mlp.mesh.tags import Tag
from dolfinx_mlp.network.probe import Probe, Request
from dolfinx_mlp.network.view import View
from dolfinx_mlp.store.save import save_network
from dolfinx_mlp.store.series.times import TimeLike
from dolfinx_mlp.tables import Description, Piecewise

if TYPE_CHECKING:
    from dolfinx.fem import Function, FunctionSpace


class BaseNetwork:
    """A two-hidden-layer network that equals a piecewise polynomial."""

    def __init__(self, view: View) -> None:
        self._view = view

    def __copy__(self) -> Self:
        return type(self)(self._view.copy())

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return type(self)(deepcopy(self._view, memo))

    @property
    def _description(self) -> Description:
        return self._view.outline.description

    @property
    def widths(self) -> tuple[int, int]:
        """`(n1, n2)` of the two-channel form, for the whole network."""
        self._description.require_layers("widths")
        return self._view.partition.widths

    @property
    def has_layers(self) -> bool:
        """Whether a two-hidden-layer network equals the function: whether its cells are affine."""
        return self._description.has_layers

    @property
    def error(self) -> float:
        """The largest difference found from what was approximated, over the largest value.

        Each field, and each part of a mixed function, is judged by its own largest value, and this
        is the worst. It is 0.0 unless `degree=` or `straighten` has approximated something.
        """
        return max(field.error for field in self._view.piecewise.fields)

    @property
    def tdim(self) -> int:
        """The dimension of the cells."""
        return self._description.shape.dim

    @property
    def dim(self) -> int:
        """The number d of coordinates that a point has."""
        return self._description.dim

    @property
    def degree(self) -> int:
        """The power k of the second layer's activation; without layers, the degree in a cell."""
        return self._description.public_degree

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        return self._view.outline.value_shape

    @property
    def construction(self) -> str:
        """The name of the construction, as it was asked for."""
        return self._description.construction

    @property
    def basis(self) -> str:
        """The basis of the second layer: "paper", "lattice" or "signed"."""
        return self._description.basis

    @property
    def names(self) -> tuple[str, ...]:
        """The fields' names, if the network was converted from a dictionary."""
        return self._view.outline.names

    def __getitem__(self, name: str) -> Self:
        """One field, with its own value shape. It shares the index, and follows each `update`.

        Args:
            name: One of `names`.

        Returns:
            A network of the same kind.

        Raises:
            KeyError: No field has that name.
        """
        return type(self)(self._view.field(name))

    def part(self, tag: Tag) -> Self:
        """The network on the cells with a tag alone. It follows each `update` and `at`. Collective.

        On an interface it gives its own side's values, and that interface is part of its boundary.
        Its cells are numbered anew, in the order that they had. Its DOFs are those of the whole.

        Args:
            tag: A number, a name, or a list of those, among the cells' tags given to `convert`.

        Returns:
            A network of the same kind.

        Raises:
            dolfinx_mlp.Error: The mesh has no such tag. The message lists those that it has.
        """
        return type(self)(self._view.part(tag))

    def __contains__(self, name: object) -> bool:
        """Whether the network has a field of that name."""
        return isinstance(name, str) and name in self.names

    # Otherwise Python would iterate by asking for the fields 0, 1, ...
    __iter__ = None

    @property
    def times(self) -> Array:
        """The ascending times `(t,)` that a series had when it was loaded; none for others."""
        series = self._view.series
        return np.empty(0) if series is None else series.times.copy()

    def at(self, time: TimeLike) -> Self:
        """A loaded series' network at `time`: as saved, or linear between two snapshots.

        It reads only those snapshots, and their mesh if that is another than the last.
        Collective on a `PartitionedNetwork`.

        Args:
            time: From the first of `times` to the last. One that differs from a saved time only by
                rounding is that time.

        Returns:
            A network of the same kind.

        Raises:
            dolfinx_mlp.Error: The network is no series, or `time` is outside its `times` or between
                two snapshots on different meshes.
        """
        return type(self)(self._view.at(time))

    def __call__(self, x: ArrayLike, outside: Outside = np.nan, *, within: float = 0.0) -> Array:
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
        view = self._view
        view.warn_if_outdated()
        return values_among(view.partition, view.evaluator, x, outside, within, gradient=False)

    def gradient(self, x: ArrayLike, outside: Outside = np.nan, *, within: float = 0.0) -> Array:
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
        view = self._view
        view.warn_if_outdated()
        return values_among(view.partition, view.evaluator, x, outside, within, gradient=True)

    def probe(self, x: ArrayLike, outside: Outside = np.nan, *, within: float = 0.0) -> Probe:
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
        return Probe(self._view, Request(x, outside, within))

    @property
    def bounds(self) -> Array:
        """The lowest and the highest corner `(2, d)` of a box around the mesh. Not collective.

        It is tight on straight cells, and holds curved ones with a little to spare.
        """
        return self._view.partition.bounds.copy()

    def locate(self, x: ArrayLike, within: float = 0.0) -> Array:
        """The cell that each point's value comes from. Collective as a call is.

        Cells are numbered as they were given: by DOLFINx's `original_cell_index`, or by the rows
        of `from_arrays`. These are the rows of `mesh.cells`. Where a value is the mean of several
        cells, it is the lowest of them.

        Args:
            x: Points `(n, d)`.
            within: As for a call.

        Returns:
            Integers `(n,)`, with -1 for a point outside the mesh.

        Raises:
            dolfinx_mlp.Error: `x` has another shape, or the file was of format 1 or 2.

        Examples:
            >>> net = dm.from_arrays([0, 1, 2], [[1, 2], [0, 1]], lambda x: x[:, 0], 1)
            >>> net.locate([0.5, 1.5, 2.5]).tolist()
            [1, 0, -1]
        """
        return cell_numbers_at(self._view.partition, x, within)

    @overload
    def quadrature(
        self, degree: int, boundary: Literal[False] = False, *, facets: None = None
    ) -> Quadrature: ...
    @overload
    def quadrature(self, degree: int, boundary: Literal[True]) -> BoundaryQuadrature: ...
    @overload
    def quadrature(self, degree: int, *, facets: Tag) -> BoundaryQuadrature: ...
    def quadrature(
        self, degree: int, boundary: bool = False, *, facets: Tag | None = None
    ) -> Quadrature | BoundaryQuadrature:
        """Points and weights for an integral. Collective: each rank gets its own cells' share.

        The rule is for one time's mesh: that of `at(time)`, or the last of a loaded series. Where
        a series changes its mesh, take `at(time).quadrature(degree)` for each time.

        Args:
            degree: On affine cells, polynomials of this degree are integrated exactly. On other
                cells the result converges as it grows.
            boundary: Integrate over the boundary, and not over the cells. That of a shell is its
                rim, and a closed surface gives no points. Both faces of a crack belong to it.
            facets: Integrate over the facets with this tag, inner ones too, each once.

        Returns:
            A named tuple of `points` `(n, d)` and `weights` `(n,)`. On facets it also has the unit
            `normals` `(n, d)`, which point out of the network's cells. Between two of its cells
            they point from the lower cell tag to the higher, and are NaN if those are equal.

        Raises:
            dolfinx_mlp.Error: `degree` is negative or above 10,000, `boundary` is no truth value,
                the mesh has no such tag, or the points would not fit in memory.

        Examples:
            >>> net = dm.from_arrays(*dm.kuhn_mesh(2, 4), lambda x: x[:, 0] * x[:, 1], 2)
            >>> points, weights = net.quadrature(2)
            >>> float((weights @ net(points)).round(12))
            0.25
        """
        return quadrature(self._view.partition, degree, boundary, facets)

    def distance(self, x: ArrayLike, facets: Tag | None = None) -> Array:
        """The distance to the boundary, negative inside the mesh. Collective as a call is.

        It is exact on curved facets too.

        Args:
            x: Points `(n, d)`.
            facets: Give the distance to the facets with this tag instead, which has no sign.

        Returns:
            An array `(n,)`.

        Raises:
            dolfinx_mlp.Error: `x` has another shape, or the mesh has no boundary or no such tag.

        Examples:
            >>> net = dm.from_arrays(*dm.kuhn_mesh(2, 4), lambda x: x[:, 0], 1)
            >>> net.distance([[0.25, 0.5], [3.0, 0.5]]).tolist()
            [-0.25, 2.0]
        """
        return distance(self._view.partition, x, facets)

    def to_function(
        self, V: FunctionSpace | Function, outside: Outside = "raise", *, within: float = 0.0
    ) -> Function:
        """Interpolate the network into a DOLFINx space on any mesh. Collective on that mesh.

        Where the network jumps, each cell takes the values from its own side.

        Args:
            V: A function space with as many components, or a `Function` to fill.
            outside: As for a call.
            within: As for a call.

        Returns:
            The `Function`.

        Raises:
            dolfinx_mlp.Error: The components do not fit the space's parts or its symmetry, or with
                "raise" a point is outside. A given `Function` is then unchanged.
        """
        require("dolfinx", "to_function()", "mpi4py.MPI", "dolfinx")
        from dolfinx_mlp.read.interpolation import interpolate

        self._view.warn_if_outdated()
        return interpolate(self._view.partition, self._view.evaluator, V, outside, within)

    def grad(self) -> Self:
        """The cellwise gradient `(*value_shape, d)`, as a network with the same hidden layers.

        A flat mesh with three coordinates has d = 2, where UFL's gradient has a third column.

        Like `div` and `curl`, it has the present values and its own `update`. If only this network
        is updated, it warns once at its next use.
        """
        return type(self)(self._view.derivative("grad"))

    def div(self) -> Self:
        """The cellwise divergence over the last axis, as a network.

        Raises:
            dolfinx_mlp.Error: The values have no last axis of length d.
        """
        return type(self)(self._view.derivative("div"))

    def curl(self) -> Self:
        """The cellwise curl as UFL defines it, as a network.

        Raises:
            dolfinx_mlp.Error: UFL defines no curl for this dimension and value shape.
        """
        return type(self)(self._view.derivative("curl"))

    def _save(
        self,
        path: PathName,
        keep_dofs: bool,
        time: TimeLike | None,
        drop_later: bool,
        new_mesh: bool,
    ) -> None:
        view = self._view
        team = view.team
        plane_count = view.partition.plane_count
        with team.together():
            drop_later = as_flag(drop_later, "drop_later")
            new_mesh = as_flag(new_mesh, "new_mesh")
        view.warn_if_outdated()
        if team.any(time is not None):
            view.writer.add(view.piecewise, path, time, drop_later, new_mesh)
        elif team.any(drop_later or new_mesh):
            raise InputError("drop_later and new_mesh are for a series. Pass time= as well.")
        else:
            save_network(team, self._portable(keep_dofs), plane_count, path)

    def _portable(self, keep_dofs: bool) -> Piecewise:
        """This rank's part in arrays alone. Collective."""
        with self._view.team.together():
            return self._view.piecewise.portable(keep_dofs)


def view_of(network: BaseNetwork) -> View:
    """What a network is made of, for the package's own functions that are given one."""
    return network._view
