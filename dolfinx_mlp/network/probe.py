"""Points that are located once and evaluated many times."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_mlp.arrays import Array, as_points
from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.evaluate.evaluator import Polynomials
from dolfinx_mlp.evaluate.points import (
    Outside,
    Reach,
    check_outside,
    fill_outside,
    off_plane,
    pull_in,
    refuse_outside,
    rounding_of,
)
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.locate.location import Location, locate, nearest_on_any_rank
from dolfinx_mlp.network.observation import observation_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from dolfinx_mlp.network.base import BaseNetwork


class Probe:
    """Located points, from `net.probe(x)`. It follows the network through each `update`.

    The calls of a `PartitionedNetwork`'s probe are collective.
    """

    def __init__(self, network: BaseNetwork, x: Any, outside: Outside, within: float) -> None:
        self._network, self._outside, self._within = network, outside, within
        team, description = network._team, network._tables.description
        with team.together():
            check_outside(outside, within)
            points, self._leading = as_points(x, description.columns)
        self._points, self._given = points.copy(), (np.shape(x), np.asarray(x).dtype)
        self._sought = self._points
        if points.shape[1] > description.dim:
            beside = off_plane(points, description)[:, None]
            self._sought = np.where(beside, np.inf, points[:, : description.dim])
        self._location = self._locate(description.rule.divides)
        self._inside = self._location.inside.copy()
        reach = Reach(rounding_of(x), within, isinstance(outside, str) and outside == "nearest")
        missing = np.flatnonzero(~self._inside) if any(reach) else np.empty(0, int)
        if team.any(len(missing)):
            self._sought, index = self._sought.copy(), network._evaluator.index
            find_nearest = partial(nearest_on_any_rank, team, network._directory, index)
            moved = pull_in(points[missing], description, reach, find_nearest)
            self._sought[missing], self._inside[missing] = moved
            self._location = self._locate(description.rule.divides)
        with team.together():
            if isinstance(outside, str) and outside == "raise":
                refuse_outside(points, np.flatnonzero(~self._location.inside))

    def __reduce__(self) -> tuple[Any, ...]:
        shape, dtype = self._given
        x = self._points.reshape(shape).astype(dtype if dtype.kind == "f" else float)
        return methodcaller("probe", x, self._outside, within=self._within), (self._network,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1 pickled the attributes."""
        x = state["_points"].reshape(state["_leading"] + state["_points"].shape[1:])
        Probe.__init__(self, state["_find_dofs"].__self__, x, state["_outside"], 0.0)
        self._leading = state["_leading"]

    @property
    def inside(self) -> Array:
        """Which of the points `(n,)` are in the mesh, or `within` the given distance of it."""
        return self._inside.reshape(self._leading).copy()

    def __call__(self) -> Array:
        """The network's present values, `(n, *value_shape)`."""
        return self._evaluate(gradient=False)

    def gradient(self) -> Array:
        """The network's present gradients, `(n, *value_shape, d)`."""
        return self._evaluate(gradient=True)

    def at(self, time: float) -> Probe:
        """The same points in a series' network at another time, without locating them again.

        Args:
            time: As for the network's `at`.

        Returns:
            Another probe.

        Raises:
            dolfinx_mlp.Error: As for the network's `at`.
        """
        twin = object.__new__(Probe)
        vars(twin).update(vars(self), _network=self._network.at(time))
        return twin

    def matrix(self) -> csr_array:
        """The sparse matrix `(n·m, DOFs)` from the DOF vector to the flattened values.

        Its columns are DOLFINx's global DOF numbers: on one rank, `matrix @ u.x.array` is
        `probe().ravel()`. After `grad`, `div` or `curl` they are those of the function before
        differentiation. The vectors of named fields follow each other.

        Raises:
            dolfinx_mlp.Error: The network has no DOFs, or a point is outside and `outside` is
                neither 0 nor "nearest".
        """
        network, rule = self._network, self._network._tables.description.rule
        with network._team.together():
            tables, steps = network._origin.select(network._steps)
            dofs = network._origin.dofs(tables)
            if rule.is_given:
                raise InputError(
                    "Values that skeleton= prescribes do not depend on the DOFs, so no matrix "
                    "gives them. Convert without skeleton=."
                )
            if self._outside != 0 and not self._location.inside.all():
                raise InputError(
                    f"{np.count_nonzero(~self._location.inside)} points are outside the mesh. "
                    'Make the probe with outside=0 for rows of zeros, or with outside="nearest".'
                )
        location = self._locate(mean=True) if rule.has_face_values else self._location
        return observation_matrix(network, location, replace(tables, dofs=dofs), steps)

    def to_petsc(self) -> Any:
        """`matrix` as a `PETSc.Mat`, with this rank's points as its rows. Collective.

        Its columns are spread over the ranks as `u.x.petsc_vec` is. For a loaded network, or one of
        several fields, they are spread evenly.

        Raises:
            dolfinx_mlp.Error: As for `matrix`.
        """
        require("dolfinx", "to_petsc()", "mpi4py.MPI", "petsc4py.PETSc")
        from dolfinx_mlp.read.petsc import distributed_matrix

        origin, matrix = self._network._origin, self.matrix()
        live = origin.live_dofs(origin.select(self._network._steps)[0])
        owned = live[0].owned_count if len(live) == 1 and live[0] else None
        return distributed_matrix(self._network._team, matrix, owned)

    def _locate(self, mean: bool) -> Location:
        network = self._network
        return locate(
            network._team, network._directory, network._evaluator.index, self._sought, mean
        )

    def _evaluate(self, gradient: bool) -> Array:
        evaluator, location = self._network._evaluator, self._location
        sums = Polynomials(evaluator, gradient).sum_hits(location.hits)
        shares = location.route.backward(sums) * location.weights[:, None]
        out = group_sum(location.rows, len(self._points), shares)
        out = fill_outside(out, self._points, np.flatnonzero(~location.inside), self._outside)
        description = evaluator.tables.description
        return out.reshape(self._leading + description.value_shape + (description.dim,) * gradient)
