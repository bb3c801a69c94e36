"""A DOLFINx space that DOFs are written into, and read from."""

from collections.abc import Iterator
from functools import cached_property
from math import prod

import dolfinx
import numpy as np
from dolfinx.fem import Function, FunctionSpace

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.ranks.ghosts import Ghosts
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.dofs import cell_dofs, dof_layout
from dolfinx_mlp.read.meshes import mesh_identity
from dolfinx_mlp.tables.fields import spans


class Target:
    """The space of `V`, collapsed if that is a subspace. Making one is collective.

    Attributes:
        owned_count: This rank's DOFs, which come before the ghosts in its vector.
    """

    def __init__(self, V: FunctionSpace | Function) -> None:
        if not isinstance(V, Function | FunctionSpace):
            raise InputTypeError(
                f"V must be a function space, a Function or a mesh, not a {type(V).__name__}."
            )
        space = V.function_space if isinstance(V, Function) else V
        self.mesh = space.mesh
        self.team = team_of(self.mesh.comm)
        self.space = _collapsed(self.team, space) if len(space.component()) else space
        self.layout = dof_layout(self.space)
        self.owned_count = len(self.layout.owned)
        self._last_places: tuple[FunctionSpace, Array] | None = None

    @cached_property
    def ghosts(self) -> Ghosts:
        """Collective the first time."""
        return Ghosts(self.team, self.layout.owned, self.layout.ghosts)

    @cached_property
    def parts(self) -> list[Function]:
        """A function in each of the spaces that a mixed one is made of."""
        return list(_unmixed(self.new_function(is_complex=False)))

    @cached_property
    def outputs(self) -> list[slice]:
        """The components of each of the `parts`."""
        return spans([prod(part.ufl_shape) for part in self.parts])

    def new_function(self, is_complex: bool) -> Function:
        dtype = self.mesh.geometry.x.dtype
        if is_complex or np.issubdtype(dolfinx.default_scalar_type, np.complexfloating):
            dtype = np.result_type(dtype, np.complex64)
        return Function(self.space, dtype=dtype)

    def places_in(self, function: object, name: str) -> Array | slice:
        """Where the owned DOFs are in the vector of a `function`, unless it is of another space."""
        if not isinstance(function, Function):
            raise InputTypeError(f"{name} must be a Function, not a {type(function).__name__}.")
        space = function.function_space
        if space is self.space:
            return slice(self.owned_count)
        if mesh_identity(space.mesh) != mesh_identity(self.mesh):
            raise InputError(f"{name} lives on another mesh than V. Pass a Function in V.")
        if space.ufl_element() != self.space.ufl_element():
            raise InputError(
                f"{name} has the element {space.ufl_element()}, and V has "
                f"{self.space.ufl_element()}. Pass a Function in V."
            )
        if self._last_places is None or self._last_places[0] is not space:
            self._last_places = (space, self.places_in_space(space))
        return self._last_places[1]

    def places_in_space(self, space: FunctionSpace) -> Array:
        """The same in a `space` that has this element on this mesh, such as a subspace."""
        places = _matching_dofs(self.space, space)
        if places is None:
            raise InputError(
                "The Function's cells share other DOFs than those of V do, as they may after "
                "collapse(). Make it in V, or in functionspace(mesh, V.ufl_element())."
            )
        return places[: self.owned_count]

    def last_places(self, dofs: Array) -> Array:
        """For each owned DOF among `dofs` `(cells, n)`, the last place in that array to have it.

        In DOLFINx's interpolation too, the last cell sets a DOF that several have.
        """
        last = np.full(self.owned_count + len(self.layout.ghosts), -1)
        last[dofs.ravel()] = np.arange(dofs.size)
        owned = last[: self.owned_count]
        return owned[owned >= 0]


def _matching_dofs(space: FunctionSpace, other: FunctionSpace) -> Array | None:
    """For each DOF of `space` the `other`'s, unless the cells that have it disagree on that."""
    own = cell_dofs(space)
    theirs = cell_dofs(other)
    places = np.zeros(own.max(initial=-1) + 1, np.int64)
    places[own] = theirs
    return places if np.array_equal(places[own], theirs) else None


def _collapsed(team: Team, subspace: FunctionSpace) -> FunctionSpace:
    """For a blocked element of degree 3 or more, DOLFINx's own forgets the edges' directions."""
    collapsed = subspace.collapse()[0]
    if team.all(_matching_dofs(collapsed, subspace) is not None):
        return collapsed
    return dolfinx.fem.functionspace(subspace.mesh, subspace.ufl_element())


def _unmixed(function: Function) -> Iterator[Function]:
    if not function.ufl_element().is_mixed:
        yield function
        return
    for place in range(function.function_space.num_sub_spaces):
        yield from _unmixed(function.sub(place))
