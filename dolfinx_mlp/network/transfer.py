"""A transfer into another space, which is planned once and carried out many times."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_mlp.arrays import as_flag
from dolfinx_mlp.errors import InputError, InputTypeError, require
from dolfinx_mlp.evaluate.linear import LinearFunction
from dolfinx_mlp.evaluate.points import Outside, check_outside
from dolfinx_mlp.network.view import View
from dolfinx_mlp.ranks.team import larger
from dolfinx_mlp.tables.space import has_own_vector

if TYPE_CHECKING:
    from dolfinx.fem import Function, FunctionSpace

    from dolfinx_mlp.read.survey import Functions
    from dolfinx_mlp.read.transfer.plans import ConvertedSpace, Plan

KEEP = "keep"


class Transfer:
    """The map into a space, from `net.transfer(V)`. It follows the network through each `update`.

    Its calls are collective.
    """

    def __init__(
        self,
        view: View,
        V: FunctionSpace | Function,
        outside: Outside,
        within: float,
        conserve: bool,
        is_stored: bool = True,
    ) -> None:
        require("dolfinx", "A transfer", "mpi4py.MPI", "dolfinx")
        from dolfinx_mlp.read.transfer.target import Target

        self._view = view
        self._target = Target(V)
        self._out = V if hasattr(V, "function_space") else None
        self._team = larger(view.team, self._target.team)
        with self._team.together():
            self._keeps = isinstance(outside, str) and outside == KEEP
            self._outside = np.nan if self._keeps else outside
            check_outside(self._outside, within, also=KEEP)
            self._conserve = as_flag(conserve, "conserve")
        self._team.check_same((self._conserve, self._keeps), "conserve and outside")
        self._within = within
        self._is_stored = is_stored

        view.require_intact()
        self._spaces = self._converted_spaces()
        self._transposed_spaces: list[ConvertedSpace] = []
        meshes = [self._target.mesh, *(space.mesh for own in self._spaces for space in own)]
        self._coordinates = [(mesh, mesh.geometry.x.copy()) for mesh in dict.fromkeys(meshes)]
        self._planned: tuple[list[object], Plan] | None = None
        self._plan_for(LinearFunction(view.source, view.derivatives))

    def __call__(self, u: Functions | None = None, out: Function | None = None) -> Function:
        """The network's present values in V, or those that it would have after `update(u)`.

        Args:
            u: As for `update`. The network stays as it is.
            out: A `Function` in V to fill. By default it is V, if that is one, or else a new one.

        Returns:
            That `Function`.

        Raises:
            dolfinx_mlp.Error: `u` or `out` is of another space, or a mesh has moved since the
                transfer was made. `out` is then unchanged.
        """
        target = self._target
        out = self._out if out is None else out
        with self._team.together():
            self._check_unmoved()
            places = slice(target.owned_count) if out is None else target.places_in(out, "out")
            if out is None and self._keeps:
                raise InputError(
                    'outside="keep" keeps the values of a Function, and there is none. Pass one '
                    "in place of V, or as out."
                )
        function = self._function_of(u)
        if out is None:
            out = target.new_function(function.result.is_complex)
        if function.result.is_complex and out.x.array.dtype.kind != "c":
            raise InputTypeError("The network is complex, and the Function real. Make it complex.")

        plan = self._plan_for(function)
        dofs = plan(function)
        if self._keeps:
            dofs = dofs.astype(np.result_type(dofs, out.x.array), copy=False)
            dofs[plan.kept] = out.x.array[places][plan.kept]
        out.x.array[places] = dofs
        out.x.scatter_forward()
        return out

    def transpose(self, v: Function) -> Function | dict[str, Function]:
        """The transposed map, by the DOF vectors. It takes a gradient back to the converted space.

        Args:
            v: A `Function` in V.

        Returns:
            A new `Function` in the converted space, or for named fields a dictionary. For any `u`,
            its DOFs times those of `u` sum to those of `v` times those of `transfer(u)`, with zero
            for what `outside` gives.

        Raises:
            dolfinx_mlp.Error: `v` is of another space, a mesh has moved, or the network did not
                come straight from `convert` of a `Function` or a dictionary of them.
        """
        from dolfinx_mlp.read.transfer.plans import ConvertedSpace

        view = self._view
        function = LinearFunction(view.source, view.derivatives)
        fields = function.source.fields
        with self._team.together():
            self._check_unmoved()
            places = self._target.places_in(v, "v")
            if not (all(map(has_own_vector, fields)) and all(self._spaces)):
                raise InputError(
                    "transpose() needs the space that was converted, and this network has none: it "
                    "is loaded, an expression or in pieces, or its space is gone. Make the "
                    "transfer from convert(u) of one Function, such as net.to_function(mesh)."
                )
        if not self._transposed_spaces:
            self._transposed_spaces = [ConvertedSpace(own[0]) for own in self._spaces]

        plan = self._plan_for(function)
        owned = v.x.array[places].astype(np.result_type(v.x.array, np.float64))
        if self._keeps:
            owned[plan.kept] = 0
        vector = plan.transposed(function, owned)
        if view.team.size == 1:
            vector = self._team.allreduce(vector, "sum")
        results = {}
        spaces = self._transposed_spaces
        for field, space, entries in zip(fields, spaces, function.field_entries, strict=True):
            results[field.name] = space.summed(vector[entries])
        is_one_function = view.chosen is not None or not fields[0].name
        return results[fields[0].name] if is_one_function else results

    def _converted_spaces(self) -> list[list[FunctionSpace]]:
        """For each field, the spaces of its pieces, as far as they are known."""
        conversion = self._view.conversion
        names = [field.name for field in self._view.source.fields]
        return [conversion.reader.fields[name].spaces if conversion else [] for name in names]

    def _check_unmoved(self) -> None:
        for mesh, coordinates in self._coordinates:
            if not np.array_equal(mesh.geometry.x, coordinates):
                which = "The mesh of V" if mesh is self._target.mesh else "The network's mesh"
                raise InputError(
                    f"{which} has moved since the transfer was made. Make another, with "
                    "convert(u).transfer(V)."
                )

    def _function_of(self, u: Functions | None) -> LinearFunction:
        view = self._view
        if u is None:
            view.warn_if_outdated()
            return LinearFunction(view.source, view.derivatives)
        if view.conversion is None:
            raise InputError(
                "Only a network that comes straight from convert() knows its function spaces. "
                "For this one, call the transfer without u."
            )
        piecewise = view.with_fields(view.conversion.reader.read(u, view.chosen))
        return LinearFunction(view.source_of(piecewise), view.derivatives)

    def _plan_for(self, function: LinearFunction) -> Plan:
        """The last plan, unless an expression has come with another degree."""
        from dolfinx_mlp.read.transfer.plans import make_plan

        if self._planned is None or self._planned[0] != function.layout:
            options = (self._outside, self._within, self._conserve)
            plan = make_plan(self._view.partition, function, self._target, *options)
            if self._is_stored:
                plan.store(function)
            self._planned = (function.layout, plan)
        return self._planned[1]
