"""A network's tie to the mesh and space that it was converted from.

A network holds no DOLFINx object. Each keeps several communicators alive, of which MPI has only
some hundreds, and a user may keep a network from every step of remeshing.
"""

import warnings
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_mlp.arrays import Array, as_integer
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.cells import Cells, check_finite
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.dofs import DofLayout, FunctionDofs, dof_counts, dof_layout
from dolfinx_mlp.read.elements import space_name
from dolfinx_mlp.read.fit import Fit, plan_fit
from dolfinx_mlp.read.geometry import owned_cells
from dolfinx_mlp.read.mesh_expression import (
    MeshExpression,
    describe,
    differ_in_numbers_alone,
    mesh_of,
    owners_values,
)
from dolfinx_mlp.read.nodal import NodalReader, is_nodal
from dolfinx_mlp.read.sampler import Sampler
from dolfinx_mlp.shapes.mapping import Mapping
from dolfinx_mlp.shapes.ordering import Ordering
from dolfinx_mlp.tables.description import NamedField

RECENT_MESHES = 8


class _Reading(NamedTuple):
    """All that reading the same function again can use again."""

    field: MeshExpression
    layout: DofLayout | None
    fit: Fit
    reader: NodalReader | Sampler


# For the meshes that were read last, each network's last reading.
_recent: dict[tuple[int, int], WeakKeyDictionary["FunctionReader", _Reading]] = {}


def _identity(mesh: Any) -> tuple[int, int]:
    """An address may be used again, and a UFL mesh may serve two meshes, but hardly both."""
    return id(mesh._cpp_object), mesh.ufl_domain().ufl_id()


class FunctionReader:
    """Reads the cells of `u`, and then the lattice values of it or its like. All is collective."""

    def __init__(
        self, u: Any, degree: int | None = None, like: "FunctionReader | None" = None
    ) -> None:
        mesh = mesh_of(u)
        self.team: Team = like.team if like else team_of(mesh.comm)
        self.cells, self.mapping = like.geometry if like else owned_cells(self.team, mesh)
        self.geometry: tuple[Cells, Mapping] = (self.cells, self.mapping)
        with self.team.together():
            if like and _identity(mesh) != like._mesh:
                raise InputError("The fields must live on one mesh. Convert each mesh's apart.")
            self._asked = None if degree is None else as_integer(degree, "degree", 0)
            field = self.describe(u)
        self.degree, self.value_shape, self.powers = field.degree, field.value_shape, field.powers
        self.team.check_same((self.degree, self.value_shape), "The degree and shape of u")
        self._mesh: tuple[int, int] = _identity(mesh)
        self._coordinates: Array = like._coordinates if like else mesh.geometry.x.copy()
        self._element = field.space and field.space.ufl_element()
        self._divisors: Array | None = None
        self.fields: tuple[NamedField, ...] = ()
        self.space = space_name(self._element) if self._element else "expression"
        self.dof_counts = dof_counts(field.space) if field.space else (0, 0)

    def describe(self, u: Any) -> MeshExpression:
        """`u` as this reader would take it. This call alone is not collective."""
        return describe(u, self.mapping, self._asked)

    def read(self, u: Any, ordering: Ordering) -> tuple[Array, float, FunctionDofs | None]:
        """The values `(cells, M, m)` of `u`, their error, and its DOFs if it has any."""
        readings = _recent.get(self._mesh, WeakKeyDictionary())
        last = readings.get(self)
        with self.team.together():
            known = last is not None and u is last.field.expression
            field = (
                last.field if last and known and not last.field.has_exponents else self.describe(u)
            )
            if fault := self.misfit(field):
                raise InputError(f"u does not fit this network's hidden layers: {fault}.")
        if self.team.any(not known) or not last:
            last = readings[self] = self._start_reading(field, last, ordering)
        _recent.pop(self._mesh, None)
        _recent[self._mesh] = readings
        for mesh in list(_recent)[:-RECENT_MESHES]:
            _recent.pop(mesh, None)
        with owners_values(field):
            if isinstance(last.reader, NodalReader):
                values, error = last.reader.read(u), 0.0
            else:
                values, error = self.from_samples(last.reader.sample(), last.fit, ordering)
            if last.layout is None:
                return values, error, None
            vector = u.x.array.copy()
        dofs = FunctionDofs(last.layout, vector, self.cells, last.fit, ordering, self._divisors)
        return values, error, dofs

    def from_samples(self, samples: Array, fit: Fit, ordering: Ordering) -> tuple[Array, float]:
        """The tables' values for `samples` `(cells, p, m)`, and their relative error."""
        values, error, cells = fit.values(samples), 0.0, self.cells
        if len(fit.tests):
            with self.team.together():
                check_finite(cells, samples)
            sizes = [fit.gap(samples, values), np.abs(samples).max(initial=0)]
            gap, largest = self.team.allreduce(sizes, "max").tolist()
            error = gap / (largest or 1)
        values = ordering.apply(values)
        if self.powers and cells.nodes is not None:
            if self._divisors is None:
                maps, nodes = Maps(cells.shape, cells.geometry_degree, cells.nodes), fit.forms
                self._divisors = ordering.apply(maps.divisors(nodes, self.powers))
            values *= self._divisors
        return values, error

    def _start_reading(
        self, field: MeshExpression, last: _Reading | None, ordering: Ordering
    ) -> _Reading:
        if last and differ_in_numbers_alone(field.expression, last.field.expression):
            warnings.warn(
                "This expression differs from the last only in a Python number, and each such "
                "number is compiled anew. Hold it in a fem.Constant, and set its value.",
                stacklevel=4,
            )
        fit = plan_fit(self.cells.shape, self.degree, field)
        points = self.cells.shape.coordinates(fit.forms)
        same_space = last is not None and field.space is last.field.space
        layout = last.layout if last and same_space else field.space and dof_layout(field.space)
        if layout is None or not (field.is_exact and is_nodal(layout)):
            return _Reading(field, layout, fit, Sampler(self.team, field, field.expression, points))
        reader = last.reader if last and same_space else NodalReader(layout, points, ordering)
        return _Reading(field, layout, fit, reader)

    def misfit(self, field: MeshExpression) -> str:
        """Why `field` cannot be read on this rank, and the way out; or nothing."""
        element = field.space and field.space.ufl_element()
        if _identity(field.mesh) != self._mesh:
            fault = "it lives on another mesh"
        elif self._element is None and element is not None:
            return (
                "it is a Function, and the network was converted from an expression. Pass that "
                "expression again: it reads the present values of its Functions"
            )
        elif element is None and self._element is not None:
            fault = "it is an expression, and the network was converted from a Function"
        elif element != self._element:
            fault = f"it is in another function space, of {element} and not {self._element}"
        elif field.value_shape != self.value_shape or field.degree > self.degree:
            fault = (
                f"it has degree {field.degree} and shape {field.value_shape}, and the network "
                f"degree {self.degree} and shape {self.value_shape}"
            )
        elif field.powers != self.powers:
            fault = "it has other derivatives or Piola maps, which on these cells matter"
        elif not np.array_equal(field.mesh.geometry.x, self._coordinates):
            fault = "the mesh has moved since the conversion"
        else:
            return ""
        return f"{fault}. Call convert(u)"
