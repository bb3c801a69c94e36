"""What whole and partitioned networks have in common."""

from __future__ import annotations

from copy import deepcopy
from typing import TYPE_CHECKING, Literal, Self, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, PathName, as_flag, as_integer
from dolfinx_mlp.domain.cells import cell_numbers_at
from dolfinx_mlp.domain.distance import distance
from dolfinx_mlp.domain.extrema import Component, Extremum, extremum
from dolfinx_mlp.domain.quadrature import BoundaryQuadrature, Quadrature, quadrature
from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import Outside
from dolfinx_mlp.evaluate.sites import query_among, values_among
from dolfinx_mlp.mesh.tags import Tag
from dolfinx_mlp.network.in_time import values_in_time
from dolfinx_mlp.network.probe import Probe, Request
from dolfinx_mlp.network.transfer import Transfer
from dolfinx_mlp.network.view import Origin, View
from dolfinx_mlp.store.save import save_network
from dolfinx_mlp.store.series.times import TimeLike
from dolfinx_mlp.tables import Description, Piecewise
from dolfinx_mlp.tables.merge import canonical, join
from dolfinx_mlp.tolerances import EXTREMUM_TOLERANCE

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

    from dolfinx.fem import Function, FunctionSpace
    from dolfinx.mesh import Mesh

    from dolfinx_mlp.read.rebuild import MeshData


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

    def __getitem__(self, name: str | int) -> Self:
        """One field, or one part of a mixed function. It shares the index, and follows `update`.

        Args:
            name: One of `names`; or the number i of the part that DOLFINx calls `sub(i)`.

        Returns:
            A network of the same kind, with its own value shape. A part's DOFs are numbered as
            those of the mixed function.

        Raises:
            KeyError: There is no such field or part.
        """
        if isinstance(name, int | np.integer) and not isinstance(name, bool):
            return type(self)(self._view.sub_function(int(name)))
        return type(self)(self._view.field(cast(str, name)))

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

    def __call__(
        self,
        x: ArrayLike,
        outside: Outside = np.nan,
        *,
        within: float = 0.0,
        time: TimeLike | ArrayLike | None = None,
    ) -> Array:
        """The values at some points, from the one region whose neurons fire at each.

        Collective on a `PartitionedNetwork`: each rank passes its own points, or none.

        Args:
            x: Points `(n, d)`, DOLFINx's padded `(n, 3)`, or one point.
            outside: For points outside the mesh: a fill value, "raise", or "nearest" for the
                value at the nearest point of the mesh.
            within: A point up to this distance from the mesh takes the value at the mesh's nearest
                point, and `outside` applies beyond.
            time: In a series, one time or a time `(n,)` for each point. The values are linear
                between two snapshots, also on different meshes. The last four that were read are
                kept for the next call.

        Returns:
            An array `(n, *value_shape)`.

        Raises:
            dolfinx_mlp.Error: `x` has another shape, with "raise" a point is outside, or the
                network has no such time.

        Examples:
            >>> net = dm.from_arrays(*dm.kuhn_mesh(2, 4), lambda x: x[:, 0] * x[:, 1], 2)
            >>> net([[0.5, 0.5], [2.0, 0.5]]).round(12).tolist()
            [0.25, nan]
        """
        return self._values(x, outside, within, time, gradient=False)

    def gradient(
        self,
        x: ArrayLike,
        outside: Outside = np.nan,
        *,
        within: float = 0.0,
        time: TimeLike | ArrayLike | None = None,
    ) -> Array:
        """The cellwise gradients; on embedded cells, the tangential ones. Collective as a call is.

        Args:
            x: Points `(n, d)`.
            outside: As for a call.
            within: As for a call.
            time: As for a call.

        Returns:
            An array `(n, *value_shape, d)`.

        Raises:
            dolfinx_mlp.Error: As for a call.
        """
        return self._values(x, outside, within, time, gradient=True)

    def _values(
        self,
        x: ArrayLike,
        outside: Outside,
        within: float,
        time: TimeLike | ArrayLike | None,
        gradient: bool,
    ) -> Array:
        view = self._view
        query = query_among(view.partition, x, outside, within)
        if time is not None:
            return values_in_time(view, query, time, gradient)
        view.warn_if_outdated()
        return values_among(view.partition, view.evaluator, query, gradient)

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
        self, degree: int, boundary: Literal[False] = False, *, segment: ArrayLike | None = None
    ) -> Quadrature: ...
    @overload
    def quadrature(self, degree: int, boundary: Literal[True]) -> BoundaryQuadrature: ...
    @overload
    def quadrature(self, degree: int, *, facets: Tag) -> BoundaryQuadrature: ...
    @overload
    def quadrature(self, degree: int, *, plane: ArrayLike) -> BoundaryQuadrature: ...
    def quadrature(
        self,
        degree: int,
        boundary: bool = False,
        *,
        facets: Tag | None = None,
        plane: ArrayLike | None = None,
        segment: ArrayLike | None = None,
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
            plane: A point and a normal. Integrate over the section with that plane, or in 2D with
                that line. A facet in it counts once.
            segment: Two points. Integrate over the parts of the segment that are in the mesh.

        Returns:
            A named tuple of `points` `(n, d)` and `weights` `(n,)`. On facets it also has the unit
            `normals` `(n, d)`, which point out of the network's cells. Between two of its cells
            they point from the lower cell tag to the higher, and are NaN if those are equal. On a
            plane they are its own.

        Raises:
            dolfinx_mlp.Error: `degree` is negative or above 10,000, `boundary` is no truth value,
                the mesh has no such tag, a section is of a shell or a curve, or the points would
                not fit in memory.

        Examples:
            >>> net = dm.from_arrays(*dm.kuhn_mesh(2, 4), lambda x: x[:, 0] * x[:, 1], 2)
            >>> points, weights = net.quadrature(2)
            >>> float((weights @ net(points)).round(12))
            0.25
        """
        return quadrature(self._view.partition, degree, boundary, facets, plane, segment)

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

    def max(
        self,
        tolerance: float = EXTREMUM_TOLERANCE,
        *,
        component: Component = None,
        facets: Tag | None = None,
    ) -> Extremum:
        """The largest value of any cell, with a bound that is proved. Collective.

        For vectors, tensors and complex values it is that of the norm. It warns if the network is
        an approximation, and if it has to stop before the tolerance; the bound holds even then.

        Args:
            tolerance: How far the bound may be from the value, as a share of the largest size.
            component: An index into the values, to take that one alone.
            facets: Look only at the facets with this tag, from the cells on both sides.

        Returns:
            A named tuple of the `value`, a `point` `(d,)` where a cell has it, and a `bound` that
            no value passes. They are the same on every rank.

        Raises:
            dolfinx_mlp.Error: The values have no such component, or the mesh no such tag.

        Examples:
            >>> net = dm.from_arrays(*dm.kuhn_mesh(1, 2), lambda x: x[:, 0] - x[:, 0] ** 3, 3)
            >>> value, point, bound = net.max()
            >>> round(value, 6), point.round(4).tolist(), 0 < bound - value < 1e-6
            (0.3849, [0.5774], True)
        """
        return self._extremum(1, tolerance, component, facets)

    def min(
        self,
        tolerance: float = EXTREMUM_TOLERANCE,
        *,
        component: Component = None,
        facets: Tag | None = None,
    ) -> Extremum:
        """As `max`, for the least value.

        Args:
            tolerance: As for `max`.
            component: As for `max`.
            facets: As for `max`.

        Returns:
            The `value`, a `point`, and a `bound` that no value is below.

        Raises:
            dolfinx_mlp.Error: As for `max`.
        """
        return self._extremum(-1, tolerance, component, facets)

    def _extremum(
        self, sign: int, tolerance: float, component: Component, facets: Tag | None
    ) -> Extremum:
        view = self._view
        view.warn_if_outdated()
        return extremum(view.partition, view.piecewise, sign, tolerance, component, facets)

    def to_mesh(self, comm: Comm) -> MeshData:
        """Make the DOLFINx mesh again, with its tags. Collective on `comm`.

        Its cells and nodes have the numbers that they were first given, and it has ghost cells.

        Args:
            comm: For a `PartitionedNetwork`, its own communicator; no rank then holds the whole
                mesh. A whole network takes any, if each rank has loaded it.

        Returns:
            A named tuple of the `mesh`, its `cell_tags` and its `facet_tags`. Tags that the network
            lacks are None.

        Raises:
            dolfinx_mlp.Error: The mesh is periodic or in pieces, or the file was of format 1 to 3.
        """
        require("dolfinx", "to_mesh()", "mpi4py.MPI", "dolfinx")
        from dolfinx_mlp.read.rebuild import rebuild_mesh

        return rebuild_mesh(self._view.partition, comm)

    def to_function(
        self,
        V: FunctionSpace | Function | Mesh,
        outside: Outside = "raise",
        *,
        within: float = 0.0,
        conserve: bool = False,
    ) -> Function | dict[str, Function]:
        """Put the network into a DOLFINx space on any mesh. Collective on that mesh.

        It interpolates, and where the network jumps, each cell takes the values from its own side.
        Into the converted element on the same cells, the DOFs are copied, so quadrature data come
        back unchanged. Anywhere else those go through their fit, with a warning.

        Args:
            V: A function space with as many components, or a `Function` to fill. Or a mesh, on
                which the converted space is made.
            outside: As for a call; or "keep", for a `Function` to keep the DOFs that have a point
                outside the network's mesh.
            within: As for a call.
            conserve: Take the L² projection, which keeps the integral. The two meshes must cover
                one domain, unless `outside` is 0.

        Returns:
            The `Function`. For a mesh and named fields, a dictionary of them.

        Raises:
            dolfinx_mlp.Error: The components do not fit the space's parts or its symmetry, or with
                "raise" a point is outside. A given `Function` is then unchanged. For a mesh: a
                field is an expression, or has a custom element. With `conserve`: a mesh is a shell
                or a curve, or has a part that the other lacks.
        """
        require("dolfinx", "to_function()", "mpi4py.MPI", "dolfinx")
        from dolfinx_mlp.read.spaces import is_mesh, space_of

        view = self._view
        if not is_mesh(V):
            return Transfer(view, V, outside, within, conserve, is_stored=False)()
        cell_type = view.piecewise.description.shape.dolfinx_name
        spaces = {field.name: space_of(field, cell_type, V) for field in view.piecewise.fields}
        if view.chosen is not None or not self.names:
            (space,) = spaces.values()
            return self.to_function(space, outside, within=within, conserve=conserve)
        functions = {}
        for name, space in spaces.items():
            function = self[name].to_function(space, outside, within=within, conserve=conserve)
            function.name = name  # type: ignore[union-attr]
            functions[name] = function
        return functions

    def transfer(
        self,
        V: FunctionSpace | Function,
        outside: Outside = "raise",
        *,
        within: float = 0.0,
        conserve: bool = False,
    ) -> Transfer:
        """`to_function` for many steps: do once all that the values have no say in. Collective.

        Args:
            V: A function space with as many components, or a `Function` that each call fills.
            outside: As for `to_function`.
            within: As for `to_function`.
            conserve: As for `to_function`.

        Returns:
            The map, which can be called and transposed.

        Raises:
            dolfinx_mlp.Error: As for `to_function`.
        """
        return Transfer(self._view, V, outside, within, conserve)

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

    def save(
        self,
        path: PathName,
        *,
        dofs: bool | None = None,
        time: TimeLike | None = None,
        drop_later: bool = False,
        new_mesh: bool = False,
    ) -> None:
        """Write the network to a folder, atomically. Collective on a `PartitionedNetwork`.

        Args:
            path: The folder, which all ranks must see. A network that is there is replaced.
            dofs: Whether to keep the DOF vectors, and the maps from them to the output weights. By
                default they are kept where there are any. A series always has them.
            time: Save it as the snapshot at this time of the series in `path`, or start one. It may
                be a `fem.Constant`. One that differs from a saved time only by rounding is that
                time.
            drop_later: Also remove the snapshots after `time`, for a run that has gone back.
            new_mesh: Allow a mesh that the series does not have yet.

        Raises:
            dolfinx_mlp.Error: The folder holds something else, or a series of another mesh or
                space. Nothing in it has been changed.
        """
        view = self._view
        team = view.team
        with team.together():
            as_flag(dofs, "dofs")
            drop_later = as_flag(drop_later, "drop_later")
            new_mesh = as_flag(new_mesh, "new_mesh")
        view.warn_if_outdated()
        if team.any(time is not None):
            view.writer.add(view.piecewise, path, time, drop_later, new_mesh)
        elif team.any(drop_later or new_mesh):
            raise InputError("drop_later and new_mesh are for a series. Pass time= as well.")
        else:
            portable = self._portable(view.piecewise, dofs)
            save_network(team, portable, view.partition.plane_count, path)

    def _portable(self, piecewise: Piecewise, dofs: bool | None) -> Piecewise:
        """This rank's `piecewise` in arrays alone, with the DOFs unless told not to. Collective."""
        team = self._view.team
        with team.together():
            are_kept = as_flag(dofs, "dofs", default=True)
        are_required = are_kept and dofs is not None
        team.check_same((are_kept, are_required), "dofs")
        if are_required:
            self._view.require_dofs(of_all_fields=False)
        with team.together():
            return piecewise.portable(are_kept)

    def _assembled(self, root: int | None, dofs: bool | None) -> View | None:
        """See `assemble`."""
        view = self._view
        team = view.team
        with team.together():
            if root is not None and as_integer(root, "root", 0) >= team.size:
                raise InputError(f"root must be a rank below {team.size}, not {root}.")
        team.check_same(root, "root")
        view.warn_if_outdated()
        piecewise, steps = view.detached()
        parts = team.gather(self._portable(piecewise, dofs), root)
        with team.together():
            if not parts:
                return None
            whole = canonical(join(parts))
            series = view.series and view.series.as_whole()
            origin = Origin(
                Partition.alone(whole.tables), whole, series=series, time=view.origin.time
            )
            return View(origin, steps)


def view_of(network: BaseNetwork) -> View:
    """What a network is made of, for the package's own functions that are given one."""
    return network._view
