"""A network's tie to the mesh and space that it was converted from.

A network holds no DOLFINx object. Each keeps several communicators alive, of which MPI has only
some hundreds, and a user may keep a network from every step of remeshing.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.build import build_scaffold
from dolfinx_mlp.construct.constructions.prescribed_skeleton import SkeletonData
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.polynomial.lattice import lattice
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.read.dofs import DofLayout, cell_dofs, dof_layout
from dolfinx_mlp.read.expression import Sampler
from dolfinx_mlp.read.field import Field, describe, mesh_of, owners_values
from dolfinx_mlp.read.geometry import owned_cells
from dolfinx_mlp.read.nodal import NodalReader, is_nodal
from dolfinx_mlp.tables import CellDofs, Tables

RECENT_MESHES = 8


class _Reading(NamedTuple):
    """All that reading the same function again can use again."""

    field: Field
    layout: DofLayout | None
    reader: NodalReader | Sampler


# For the meshes that were read last, each network's last reading.
_recent: dict[tuple[int, int], WeakKeyDictionary["Source", _Reading]] = {}


def _identity(mesh: Any) -> tuple[int, int]:
    """An address may be used again, and a UFL mesh may serve two meshes, but hardly both."""
    return id(mesh._cpp_object), mesh.ufl_domain().ufl_id()


class Source:
    """Builds the hidden layers for `u`, and fills them from it or its like. All is collective."""

    def __init__(
        self, u: Any, construction: str, basis: str, skeleton: SkeletonData | None
    ) -> None:
        mesh = mesh_of(u)
        team = team_of(mesh.comm)
        with team.together():
            cells, field = owned_cells(mesh), describe(u)
        degree, shape = field.degree, field.value_shape
        team.check_same((degree, shape), "The degree and shape of u")
        self.scaffold = build_scaffold(team, cells, degree, shape, construction, basis, skeleton)
        self._mesh, self._coordinates = _identity(mesh), mesh.geometry.x.copy()
        self._element = field.space and field.space.ufl_element()
        self._layout: DofLayout | None = None
        self._vector: Array = np.empty(0)

    def read(self, u: Any) -> Tables:
        """The tables of `u`. If it is refused, nothing changes."""
        team, readings = self.scaffold.team, _recent.get(self._mesh, WeakKeyDictionary())
        last = readings.get(self)
        with team.together():
            known = last is not None and u is last.field.expression
            field = last.field if last and known and not last.field.has_exponents else describe(u)
            if fault := self.misfit(field):
                raise InputError(f"u does not fit this network's hidden layers: {fault}.")
        reading = self._start_reading(field, last) if team.any(not known) or not last else last
        with owners_values(field):
            if isinstance(reading.reader, NodalReader):
                values = reading.reader.read(u)
            else:
                values = self.scaffold.reorder(reading.reader.sample())
            vector = self._vector if field.space is None else u.x.array.copy()
        tables = self.scaffold.fill(values)
        self._layout, self._vector, readings[self] = reading.layout, vector, reading
        _recent.pop(self._mesh, None)
        _recent[self._mesh] = readings
        for mesh in list(_recent)[:-RECENT_MESHES]:
            _recent.pop(mesh, None)
        return tables

    @property
    def has_dofs(self) -> bool:
        return self._layout is not None

    def dofs(self) -> CellDofs:
        """The DOFs of the function that was read last. This call alone is not collective."""
        if self._layout is None:
            raise InputError(
                "This network comes from an expression, which has no DOFs. Interpolate the "
                "expression into a function space, and convert that Function."
            )
        return cell_dofs(self.scaffold, self._layout, self._vector)

    def _start_reading(self, field: Field, last: _Reading | None) -> _Reading:
        about, team = self.scaffold.hidden.description, self.scaffold.team
        same_space = last is not None and field.space is last.field.space
        layout = last.layout if last and same_space else field.space and dof_layout(field.space)
        if layout is None or not is_nodal(layout):
            nodes = lattice(about.dim, about.degree)
            return _Reading(field, layout, Sampler(team, field, field.expression, nodes))
        reader = last.reader if last and same_space else NodalReader(self.scaffold, layout)
        return _Reading(field, layout, reader)

    def misfit(self, field: Field) -> str:
        """Why `field` cannot be read on this rank, and the way out; or nothing."""
        about, element = self.scaffold.hidden.description, field.space and field.space.ufl_element()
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
        elif field.value_shape != about.value_shape or field.degree > about.degree:
            fault = (
                f"it has degree {field.degree} and shape {field.value_shape}, and the network "
                f"degree {about.degree} and shape {about.value_shape}"
            )
        elif not np.array_equal(field.mesh.geometry.x, self._coordinates):
            fault = "the mesh has moved since the conversion"
        else:
            return ""
        return f"{fault}. Call convert(u)"
