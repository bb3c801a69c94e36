"""A network's tie to the mesh and space that it was converted from."""

from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.build import build_scaffold
from dolfinx_mlp.construct.constructions.prescribed_skeleton import SkeletonData
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.polynomial.lattice import lattice
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.read.dofs import cell_dofs
from dolfinx_mlp.read.expression import Sampler
from dolfinx_mlp.read.field import Field, describe, mesh_of, owners_values
from dolfinx_mlp.read.geometry import owned_cells
from dolfinx_mlp.read.nodal import NodalReader, reference_table
from dolfinx_mlp.tables import CellDofs, Tables


class Source:
    """Builds the hidden layers for `u`, and fills them from it or its like. All is collective."""

    def __init__(
        self, u: Any, construction: str, basis: str, skeleton: SkeletonData | None
    ) -> None:
        mesh = mesh_of(u)
        team = team_of(mesh.comm)
        with team.together():
            cells, self._field = owned_cells(mesh), describe(u)
        degree, shape = self._field.degree, self._field.value_shape
        team.check_same((degree, shape), "The degree and shape of u")
        self.scaffold = build_scaffold(team, cells, degree, shape, construction, basis, skeleton)
        self._coordinates = mesh.geometry.x.copy()
        self._reader: NodalReader | Sampler | None = None
        self._vector: Array = np.empty(0)

    def read(self, u: Any) -> Tables:
        """The tables of `u`. If it is refused, nothing changes."""
        team, last = self.scaffold.team, self._field
        with team.together():
            field = last if u is last.expression else describe(u)
            self._check_fits(field)
        reader = self._reader
        if reader is None or team.any(field is not last):
            reader = self._make_reader(field)
        with owners_values(field):
            if isinstance(reader, NodalReader):
                values = reader.read(u)
            else:
                values = self.scaffold.reorder(reader.sample())
            vector = self._vector if field.space is None else u.x.array.copy()
        tables = self.scaffold.fill(values)
        self._field, self._reader, self._vector = field, reader, vector
        return tables

    def dofs(self) -> CellDofs:
        """The DOFs of the function that was read last."""
        if self._field.space is None:
            raise InputError(
                "This network comes from an expression, which has no DOFs. Interpolate the "
                "expression into a function space, and convert that Function."
            )
        return cell_dofs(self.scaffold, self._field, self._vector)

    def _make_reader(self, field: Field) -> NodalReader | Sampler:
        about, team = self.scaffold.hidden.description, self.scaffold.team
        table = reference_table(field, about.degree)
        if team.any(table is None):
            return Sampler(team, field, field.expression, lattice(about.dim, about.degree))
        if isinstance(self._reader, NodalReader) and self._reader.space is field.space:
            return self._reader
        assert table is not None
        return NodalReader(self.scaffold, field.space, table)

    def _check_fits(self, field: Field) -> None:
        last, about = self._field, self.scaffold.hidden.description
        elements = [None if f.space is None else f.space.ufl_element() for f in (last, field)]
        if field.mesh._cpp_object is not last.mesh._cpp_object:
            fault = "it lives on another mesh"
        elif (last.space is None) != (field.space is None):
            fault = "one is a Function and the other an expression"
        elif elements[0] != elements[1]:
            fault = f"it is in another function space, of {elements[1]} and not {elements[0]}"
        elif field.value_shape != about.value_shape or field.degree > about.degree:
            fault = f"it has degree {field.degree} and shape {field.value_shape}"
        elif not np.array_equal(field.mesh.geometry.x, self._coordinates):
            fault = "the mesh has moved since the conversion"
        else:
            return
        raise InputError(f"u does not fit this network's hidden layers: {fault}. Call convert(u).")
