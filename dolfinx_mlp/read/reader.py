"""A network's tie to the meshes and the spaces that it was converted from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from ufl.core.expr import Expr

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.read.fields import FieldReader, Reading, Site
from dolfinx_mlp.read.meshes import mesh_identity
from dolfinx_mlp.read.pieces import Pieces, PiecesReader, PiecesReading
from dolfinx_mlp.read.survey import Functions, Survey
from dolfinx_mlp.shapes.ordering import find_symmetries
from dolfinx_mlp.tables import Field, Tables
from dolfinx_mlp.tables.fields import spans

Named: TypeAlias = Mapping[str, Expr | Pieces]


@dataclass(frozen=True)
class Prepared:
    """Some `functions` that fit a network, and the way to read each."""

    functions: Named
    readings: Mapping[str, Reading | PiecesReading]
    readers: Mapping[str, FieldReader | PiecesReader]

    @property
    def blanks(self) -> list[Field]:
        """The fields without their values."""
        return [reading.blank for reading in self.readings.values()]

    def vectors(self) -> list[Array]:
        """DOLFINx's own arrays, if all the functions are plain ones."""
        return [function.x.array for function in self.functions.values()]  # type: ignore[union-attr]

    def fields(self) -> dict[str, Field]:
        """The present values. Collective."""
        fields = {}
        for name, u in self.functions.items():
            # Each reading comes from the reader that it goes back to.
            fields[name] = self.readers[name].read(u, self.readings[name])  # type: ignore[arg-type]
        return fields


class Reader:
    """Reads the functions of a `survey`, and their like, for some `tables`. All is collective.

    Args:
        order: `(cells, V)`, the place that each vertex of the tables had in its cell.
    """

    def __init__(self, survey: Survey, tables: Tables, order: Array) -> None:
        self.survey = survey
        symmetries = find_symmetries(survey.cells.shape, order)
        self.sites = []
        ranges = spans([len(cells.vertices) for cells in survey.piece_cells])
        for cells, own in zip(survey.piece_cells, ranges, strict=True):
            own_tables = (
                tables.take(np.arange(own.start, own.stop)) if survey.has_pieces else tables
            )
            self.sites.append(Site(survey.team, cells, own_tables, symmetries[own], own.start))

        site_of = dict(zip(survey.coordinates, self.sites, strict=True))
        self.fields: dict[str, FieldReader | PiecesReader] = {}
        for name, forms in survey.forms.items():
            readers = [FieldReader(form, site_of[form.home.mesh]) for form in forms]
            self.fields[name] = readers[0] if len(readers) == 1 else PiecesReader(readers)

    def read(self, u: Functions, chosen: str | None = None) -> dict[str, Field]:
        """The present values of `u`. For one `chosen` field, its function is enough."""
        prepared = self._prepared(self._named(u, chosen))
        with self.survey.team.together():
            for mesh in next(iter(prepared.readings.values())).meshes:
                known = self.survey.coordinates[mesh_identity(mesh)]
                if not np.array_equal(mesh.geometry.x, known):
                    raise InputError(
                        "u does not fit this network: the mesh has moved since the conversion. "
                        "Call convert(u)."
                    )
        return prepared.fields()

    def prepare(self, u: Functions, chosen: str | None) -> Prepared:
        """The way to read all of `u`, or its `chosen` field, with no look at the mesh."""
        functions = self._named(u, chosen)
        return self._prepared(functions if chosen is None else {chosen: functions[chosen]})

    def _prepared(self, functions: Named) -> Prepared:
        readings = {name: self.fields[name].prepare(u) for name, u in functions.items()}
        return Prepared(functions, readings, self.fields)

    def _named(self, u: Functions, chosen: str | None) -> Named:
        team = self.survey.team
        if not self.survey.is_named:
            return {"": _without_list(u)}
        with team.together():
            if chosen is not None and not isinstance(u, Mapping):
                functions = {chosen: _without_list(u)}
            elif isinstance(u, Mapping) and set(u) in (set(self.fields), {chosen}):
                functions = {name: _without_list(u[name]) for name in self.fields if name in u}
            else:
                found = list(u) if isinstance(u, Mapping) else f"a {type(u).__name__}"
                raise InputError(
                    f"This network was converted from a dictionary with the keys "
                    f"{list(self.fields)}. Pass one with the same keys, not {found}. For one "
                    "field alone, use net[name]."
                )
        if chosen is not None and team.size > 1:
            team.check_same(list(functions), "The fields that are passed")
        return functions


def _without_list(u: Functions) -> Expr | Pieces:
    """`u`, or the only piece in it."""
    return u[0] if isinstance(u, list | tuple) and len(u) == 1 else u
