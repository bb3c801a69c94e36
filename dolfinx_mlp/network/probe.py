"""Points that are located once and evaluated many times."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dolfinx_mlp.arrays import Array, by_names
from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.evaluate.observation import BasisAtHits, Observer, observation_matrix
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import Outside, rounding_of
from dolfinx_mlp.evaluate.sites import Sites, find_sites, locate_among
from dolfinx_mlp.export.precision import read_dtype
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.network.public_mesh import public_mesh
from dolfinx_mlp.network.view import View
from dolfinx_mlp.store.series.times import TimeLike
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.dofs import DofMap
from dolfinx_mlp.tables.space import has_own_vector

if TYPE_CHECKING:
    import torch
    from petsc4py.PETSc import Mat
    from scipy.sparse import csr_array

    from dolfinx_mlp.export.jax.motion import MotionFunction
    from dolfinx_mlp.export.motion.steps import Motion
    from dolfinx_mlp.export.torch.motion import MotionModule
    from dolfinx_mlp.read.survey import Functions


class Request(NamedTuple):
    """The arguments of `net.probe`."""

    x: ArrayLike
    outside: Outside
    within: float


class Probe:
    """Located points, from `net.probe(x)`. It follows the network through each `update`.

    The calls of a `PartitionedNetwork`'s probe are collective.
    """

    def __init__(
        self,
        view: View,
        request: Request,
        located: WeakKeyDictionary[Partition, tuple[Sites, BasisAtHits]] | None = None,
    ) -> None:
        self._view = view
        # The probes of a series' other times share this, and so locate once on each mesh.
        self._located = WeakKeyDictionary() if located is None else located
        if view.partition not in self._located:
            sites = find_sites(view.partition, *request)
            self._located[view.partition] = (sites, BasisAtHits(sites.location.hits))
        self._sites, self._basis = self._located[view.partition]
        self._observer: Observer | None = None
        self._observed_maps: list[DofMap | None] = []

        # The user may change their array later.
        x = by_names(request.x, view.partition.tables.description.columns)
        given_type = self._sites.query.given_type
        dtype = given_type if rounding_of(given_type) else np.float64
        x = self._sites.query.points.reshape(np.shape(x)).astype(dtype, copy=False)
        self._request = request._replace(x=x)

    def __copy__(self) -> Probe:
        return Probe(self._view, self._request, self._located)

    def __deepcopy__(self, memo: dict[int, object]) -> Probe:
        return Probe(deepcopy(self._view, memo), self._request, self._located)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1 pickled the attributes."""
        points = state["_points"]
        x = points.reshape(state["_leading"] + points.shape[1:])
        view = state["_find_dofs"]()
        Probe.__init__(self, view, Request(x, state["_outside"], 0.0))
        query = self._sites.query._replace(leading=state["_leading"])
        self._sites = self._sites._replace(query=query)

    @property
    def inside(self) -> Array:
        """Which of the points `(n,)` are in the mesh, or `within` the given distance of it."""
        return self._sites.is_near.reshape(self._sites.query.leading).copy()

    def __call__(self, u: Functions | None = None) -> Array:
        """The network's present values, or those that it would have after `update(u)`.

        Args:
            u: As for `update`. Only the DOFs around the points are read, and the network stays as
                it is. Whether the mesh has moved is not looked at. An expression is evaluated on
                all cells.

        Returns:
            An array `(n, *value_shape)`.

        Raises:
            dolfinx_mlp.Error: `u` is of another space or mesh, or the network did not come straight
                from `convert`.
        """
        view = self._view
        if u is None:
            view.warn_if_outdated()
            sums = self._basis.sums(view.partition, view.piecewise)
            if sums is None:
                return self._sites.values(view.evaluator, gradient=False)
            return self._sites.from_sums(sums, view.piecewise, gradient=False)
        if view.conversion is None:
            raise InputError(
                "Only a network that comes straight from convert() knows its function spaces. "
                "For this one, multiply probe.matrix() with the DOF vector."
            )
        prepared = view.conversion.reader.prepare(u, view.chosen)
        is_linear = not view.partition.tables.description.rule.is_given
        if not (is_linear and all(map(has_own_vector, prepared.blanks))):
            piecewise = view.with_fields(prepared.fields())
            return self._sites.values(view.evaluator_of(piecewise), gradient=False)
        values = self._observer_of(prepared.blanks)(prepared.vectors())
        piecewise = view.piecewise
        rows = values.reshape(len(self._sites.query.points), piecewise.value_size)
        return self._sites.finished(rows, piecewise.value_shape)

    def _observer_of(self, fields: list[Field]) -> Observer:
        maps = [field.dof_map for field in fields]
        if self._observer is None or self._observed_maps != maps:
            view = self._view
            source = view.source_of(replace(view.origin.piecewise, fields=tuple(fields)))
            own_maps = [field.dof_map for field in source.fields if field.dof_map]
            self._observer = Observer(view.team, self._matrix_of(source), own_maps)
            self._observed_maps = maps
        return self._observer

    def gradient(self) -> Array:
        """The network's present gradients, `(n, *value_shape, d)`."""
        self._view.warn_if_outdated()
        return self._sites.values(self._view.evaluator, gradient=True)

    @property
    def times(self) -> Array:
        """The network's `times`."""
        series = self._view.series
        return np.empty(0) if series is None else series.times.copy()

    def history(self) -> Array:
        """The readings at all of a series' `times`.

        Returns:
            An array `(t, n, *value_shape)`.

        Raises:
            dolfinx_mlp.Error: The network is no series, or a snapshot is damaged.
        """
        view = self._view
        times = view.require_series().times
        with view.team.together():
            count = len(times) * len(self._sites.query.points) * view.outline.value_size
            check_memory(16 * count, "This history", "Read the times one by one, with at()")
        return np.array([self.at(time)() for time in times.tolist()])

    def at(self, time: TimeLike) -> Probe:
        """The same points in a series' network at another time.

        They are located again only if the mesh or its partition is another.

        Args:
            time: As for the network's `at`.

        Returns:
            Another probe.

        Raises:
            dolfinx_mlp.Error: As for the network's `at`.
        """
        return Probe(self._view.at(time), self._request, self._located)

    def matrix(self) -> csr_array:
        """The sparse matrix `(n·m, DOFs)` from the DOF vector to the flattened values.

        Its columns are DOLFINx's global DOF numbers: on one rank, `matrix @ u.x.array` is
        `probe().ravel()`. After `grad`, `div` or `curl` they are those of the function before
        differentiation. The vectors of named fields follow each other.

        Raises:
            dolfinx_mlp.Error: The network has no DOFs, or a point is outside and `outside` is
                neither 0 nor "nearest".
        """
        view = self._view
        view.require_source_dofs()
        self._require_linear()
        return self._matrix_of(view.source)

    def _require_linear(self) -> None:
        """Refuse readings that do not follow from the DOFs. Collective."""
        view = self._view
        view.warn_if_renumbered()
        if view.piecewise.description.rule.is_given:
            raise InputError(
                "Values that skeleton= prescribes do not depend on the DOFs, so no matrix "
                "gives them. Convert without skeleton=."
            )
        missing = np.count_nonzero(~self._sites.location.inside)
        with view.team.together():
            if missing and self._request.outside != 0:
                raise InputError(
                    f"{missing} points are outside the mesh. Make the probe with outside=0 for "
                    'rows of zeros, or with outside="nearest".'
                )

    def _matrix_of(self, source: Piecewise) -> csr_array:
        view = self._view
        location = self._sites.location
        if view.piecewise.description.rule.has_face_values:
            location = locate_among(view.partition, self._sites.sought, mean=True)
        return observation_matrix(view.partition, location, source, view.derivatives)

    def to_petsc(self) -> Mat:
        """`matrix` as a `PETSc.Mat`, with this rank's points as its rows. Collective.

        Its columns are spread over the ranks as `u.x.petsc_vec` is. For a loaded network, or one of
        several fields, they are spread evenly.

        Raises:
            dolfinx_mlp.Error: As for `matrix`.
        """
        require("dolfinx", "to_petsc()", "mpi4py.MPI", "petsc4py.PETSc")
        from dolfinx_mlp.read.petsc import distributed_matrix

        matrix = self.matrix()
        fields = self._view.source.fields
        dof_map = fields[0].dof_map
        owned_count = None
        if self._view.conversion and len(fields) == 1 and dof_map and dof_map.owned is not None:
            owned_count = len(dof_map.owned)
        return distributed_matrix(self._view.team, matrix, owned_count)

    def to_torch(self, *, dtype: DTypeLike | torch.dtype = "float64") -> MotionModule:
        """A `torch.nn.Module` in which the points move with their cells. It needs no search.

        Args:
            dtype: float64 or float32.

        Returns:
            `layer(dofs=None, nodes=None)`, for arrays like `net.dofs` and `net.mesh.nodes`. Either
            may have a leading batch axis. It gives a named tuple of the moved `points` `(n, d)`,
            the `values`, the `gradients` in the moved mesh, and the `jacobians` `(n, d, d)` of the
            motion. `layer.dofs` and `layer.nodes` are the network's own.

        Raises:
            dolfinx_mlp.Error: The network is an expression or a derivative, or is spread over
                ranks. Or a point is outside and `outside` is neither 0 nor "nearest".
        """
        require("torch", "to_torch()", "torch")
        from dolfinx_mlp.export.torch.motion import MotionModule

        return MotionModule(*self._motion(read_dtype(dtype)))

    def to_jax(self, *, dtype: DTypeLike = "float64") -> MotionFunction:
        """The same as `to_torch`, as a function for `jit`, `grad` and `vmap`.

        Args:
            dtype: float64, which needs JAX's 64-bit mode, or float32.

        Returns:
            `layer(dofs=None, nodes=None)`, as for `to_torch`.

        Raises:
            dolfinx_mlp.Error: 64-bit mode is off for float64, or as for `to_torch`.
        """
        require("jax", "to_jax()", "jax")
        from dolfinx_mlp.export.jax.motion import make_motion

        name = read_dtype(dtype)
        return make_motion(*self._motion(name), name)

    def _motion(self, dtype: str) -> tuple[Motion, dict[str, Array]]:
        from dolfinx_mlp.export.motion.tables import build_motion

        view = self._view
        if view.team.size > 1 or not view.partition.is_whole:
            raise InputError("A layer needs the whole network. Make the probe of net.assemble().")
        if view.derivatives:
            raise InputError(
                "The layer gives the gradients itself. Make the probe of the network before "
                "grad(), div() or curl()."
            )
        # The layer's nodes are those of `net.mesh`, which not every network has.
        public_mesh(view.partition)
        self._require_linear()
        return build_motion(view.partition, view.piecewise, self._sites, dtype)


def parts_of(probe: Probe) -> tuple[View, Request]:
    """What a probe was made from."""
    return probe._view, probe._request
