"""Choosing the plan for a transfer, and carrying it out on DOLFINx's functions."""

from typing import Protocol

import numpy as np
from dolfinx.fem import Function, FunctionSpace

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, require, warn
from dolfinx_mlp.evaluate.linear import LinearFunction
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import Outside
from dolfinx_mlp.ranks.ghosts import Ghosts
from dolfinx_mlp.ranks.mpi import are_congruent, communicator_of
from dolfinx_mlp.read.dofs import dof_layout
from dolfinx_mlp.read.transfer.components import check_shapes
from dolfinx_mlp.read.transfer.copying import plan_copying
from dolfinx_mlp.read.transfer.interpolation import Interpolation
from dolfinx_mlp.read.transfer.target import Target


class Plan(Protocol):
    """A linear map from a function's vector to a target's owned DOFs. All is collective."""

    @property
    def kept(self) -> Array:
        """The DOFs that the network gives no value."""

    def store(self, function: LinearFunction) -> None:
        """Do all that repays itself over many calls. `transposed` needs it."""

    def __call__(self, function: LinearFunction) -> Array:
        """The owned DOFs."""

    def transposed(self, function: LinearFunction, owned: Array) -> Array:
        """What this rank adds to a vector like the `function`'s."""


def make_plan(
    partition: Partition,
    function: LinearFunction,
    target: Target,
    outside: Outside,
    within: float,
    conserve: bool,
) -> Plan:
    """The plan for all functions with the layout of this one. Collective."""
    result = function.result
    sizes = (partition.team.size, target.team.size)
    if min(sizes) > 1 and not are_congruent(communicator_of(partition.team), target.mesh.comm):
        raise InputError(
            "The network and V are spread over different ranks. Load the network on the "
            "communicator of V's mesh."
        )
    copying = plan_copying(partition, result, target)
    if copying is not None:
        return copying

    check_shapes(result, target.parts)
    with target.team.together():
        if any(part.overshoot is not None for part in result.parts):
            warn(
                "This network is a fit to values at quadrature points, and the function gets the "
                "fit's values. The data themselves come back only from one field that has its "
                "DOFs, into the same element on the same cells, as in net.to_function(mesh)."
            )
    if not conserve:
        return Interpolation(partition, function, target, outside, within)
    require("dolfinx", "conserve=True", "petsc4py.PETSc")
    from dolfinx_mlp.read.transfer.projection import Projection

    return Projection(partition, function, target, may_differ=outside == 0)


class ConvertedSpace:
    """The `space` of a function that was converted, which may be a subspace. All is collective."""

    def __init__(self, space: FunctionSpace) -> None:
        self._target = Target(space)
        layout = dof_layout(space)
        self._ghosts = Ghosts(self._target.team, layout.owned, layout.ghosts)
        self._places = self._target.places_in_space(space)

    def summed(self, vector: Array) -> Function:
        """The function whose DOFs are the sums of all ranks' `vector`, ghosts included."""
        function = self._target.new_function(np.iscomplexobj(vector))
        function.x.array[: len(self._places)] = self._ghosts.summed(vector)[self._places]
        function.x.scatter_forward()
        return function
