"""Points that are located once and evaluated many times."""

from __future__ import annotations

from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_mlp.arrays import Array, as_points
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Polynomials
from dolfinx_mlp.evaluate.points import (
    Outside,
    check_outside,
    fill_outside,
    off_plane,
    pull_in,
    refuse_outside,
    rounding_of,
)
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.locate.location import Location, locate, nearest_on_any_rank
from dolfinx_mlp.shapes.nodal import nodal_basis

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from dolfinx_mlp.network.base import BaseNetwork


class Probe:
    """Located points, from `net.probe(x)`. It follows the network through each `update`.

    The calls of a `PartitionedNetwork`'s probe are collective.
    """

    def __init__(self, network: BaseNetwork, x: Any, outside: Outside) -> None:
        self._network, self._outside = network, outside
        team, evaluator = self._team, self._evaluator = network._team, network._evaluator
        description, directory = evaluator.tables.description, network._directory
        with team.together():
            check_outside(outside)
            points, self._leading = as_points(x, description.columns)
        self._points, self._given = points.copy(), (np.shape(x), np.asarray(x).dtype)
        self._sought = np.where(
            off_plane(points, description)[:, None], np.inf, points[:, : description.dim]
        )
        self._location = self._locate(description.rule.divides)
        self._inside = self._location.inside.copy()
        rounding, always = rounding_of(x), outside == "nearest"
        missing = np.flatnonzero(~self._inside & (always or rounding > 0))
        if team.any(len(missing)):
            find_nearest = partial(nearest_on_any_rank, team, directory, evaluator.index)
            self._sought[missing], self._inside[missing] = pull_in(
                points[missing], description, rounding, always, find_nearest
            )
            self._location = self._locate(description.rule.divides)
        with team.together():
            if outside == "raise":
                refuse_outside(points, np.flatnonzero(~self._location.inside))

    def __reduce__(self) -> tuple[Any, ...]:
        shape, dtype = self._given
        x = self._points.reshape(shape).astype(dtype if dtype.kind == "f" else float)
        return methodcaller("probe", x, self._outside), (self._network,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1 pickled the attributes."""
        x = state["_points"].reshape(state["_leading"] + state["_points"].shape[1:])
        Probe.__init__(self, state["_find_dofs"].__self__, x, state["_outside"])
        self._leading = state["_leading"]

    @property
    def inside(self) -> Array:
        """Which of the points `(n,)` are in the mesh."""
        return self._inside.reshape(self._leading).copy()

    def __call__(self) -> Array:
        """The network's present values, `(n, *value_shape)`."""
        return self._evaluate(gradient=False)

    def gradient(self) -> Array:
        """The network's present gradients, `(n, *value_shape, d)`."""
        return self._evaluate(gradient=True)

    def matrix(self) -> csr_array:
        """The sparse matrix `(n·m, DOFs)` from the DOF vector to the flattened values.

        Its columns are DOLFINx's global DOF numbers: on one rank, `matrix @ u.x.array` is
        `probe().ravel()`.
        """
        from scipy.sparse import coo_array

        description, dofs = self._evaluator.tables.description, self._network._dofs()
        with self._team.together():
            if description.rule.is_given:
                raise InputError(
                    "Values that skeleton= prescribes do not depend on the DOFs, so no matrix "
                    "gives them. Convert without skeleton=."
                )
            if self._outside != 0 and not self._location.inside.all():
                raise InputError(
                    f"{np.count_nonzero(~self._location.inside)} points are outside the mesh. "
                    'Make the probe with outside=0 for rows of zeros, or with outside="nearest".'
                )
        location = self._locate(mean=True) if description.rule.has_face_values else self._location
        hits, m = location.hits, description.value_size
        senders = np.full(len(location.rows), self._team.rank)
        tickets = location.route.forward(
            np.column_stack([senders, location.rows, location.weights])
        )
        senders, rows, weights = tickets[hits.rows].T
        cells = self._evaluator.tables.region_cells[hits.regions]
        basis = nodal_basis(description.shape, description.degree, hits.forms) * weights[:, None]
        matrices = dofs.matrices.reshape(-1, basis.shape[1], m, dofs.indices.shape[1])
        entries = np.zeros((len(cells), *matrices.shape[2:]), matrices.dtype)
        for node, column in enumerate(basis.T):
            entries += column[:, None, None] * matrices[dofs.kinds[cells], node]
        if description.powers and (quotients := self._evaluator.quotients):
            forms = np.pad(hits.forms.T, ((0, 0), (0, LANES))).copy()
            quotients.divide(
                np.array(description.powers), np.pad(cells, (0, LANES)), forms, entries
            )

        home = self._team.route(senders)
        entries, rows, columns = map(home.forward, (entries, rows.astype(int), dofs.indices[cells]))
        places = np.broadcast_arrays(
            m * rows[:, None, None] + np.arange(m)[:, None], columns[:, None]
        )
        kept = entries != 0
        triplets = (entries[kept], (places[0][kept], places[1][kept]))
        return coo_array(triplets, shape=(m * len(self._points), dofs.size)).tocsr()

    def _locate(self, mean: bool) -> Location:
        return locate(
            self._team, self._network._directory, self._evaluator.index, self._sought, mean
        )

    def _evaluate(self, gradient: bool) -> Array:
        tables, location = self._evaluator.tables, self._location
        sums = Polynomials(self._evaluator, gradient).sum_hits(location.hits)
        shares = location.route.backward(sums) * location.weights[:, None]
        out = group_sum(location.rows, len(self._points), shares)
        out = fill_outside(out, self._points, np.flatnonzero(~location.inside), self._outside)
        description = tables.description
        return out.reshape(self._leading + description.value_shape + (description.dim,) * gradient)
