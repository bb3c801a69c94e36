"""A network's tie to the meshes and the spaces that it was converted from."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import TypeAlias

import numpy as np
from ufl.core.expr import Expr

from dolfinx_mlp.arrays import Array, as_integer
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.mesh.tags import read_tag_names
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.read.compat import EntityMaps
from dolfinx_mlp.read.fields import Approximation, FieldReader, Reading, Site
from dolfinx_mlp.read.geometry import cells_of_pieces
from dolfinx_mlp.read.meshes import find_home, mesh_of, meshes_in
from dolfinx_mlp.read.pieces import Pieces, PiecesReader, PiecesReading, as_pieces
from dolfinx_mlp.read.recent import mesh_identity
from dolfinx_mlp.read.tags import Tags
from dolfinx_mlp.shapes.ordering import find_symmetries
from dolfinx_mlp.tables import Field, Tables
from dolfinx_mlp.tables.fields import spans

# What `convert` takes. Inside the package, a field without a name stands under the key "".
Functions: TypeAlias = Expr | Pieces | Mapping[str, Expr | Pieces]
Named: TypeAlias = Mapping[str, Expr | Pieces]


class Reader:
    """Reads the cells of `u`, and then the fields of it or its like. All is collective.

    Attributes:
        cells: Those of all pieces, one piece after the other.
        degree, value_shape: What the hidden layers must serve.
        homes: Of each field's pieces.
        sites: Of the pieces, once the hidden layers are built.
    """

    sites: list[Site]

    def __init__(
        self,
        u: Functions,
        degree: int | Mapping[str, int] | None,
        entity_maps: EntityMaps | None,
        tags: Tags,
        tag_names: Mapping[str, tuple[int, int]] | None,
    ) -> None:
        self.is_named = isinstance(u, Mapping)
        if isinstance(u, Mapping) and not (u and all(isinstance(key, str) and key for key in u)):
            raise InputTypeError(
                "The dictionary's keys must be one or more names, such as "
                f'"pressure", and not {list(u)}.'
            )
        named = u if isinstance(u, Mapping) else {"": u}
        pieces = {name: as_pieces(field) for name, field in named.items()}
        first_name = next(iter(pieces))
        varying, constant = meshes_in(pieces[first_name][0])
        self.team = team_of((varying + constant)[0].comm)
        counts = [(name, len(own)) for name, own in pieces.items()]
        self.team.check_same(counts, "The fields' names and their numbers of pieces")

        self.homes = {}
        for name, own in pieces.items():
            self.homes[name] = [find_home(self.team, piece, entity_maps) for piece in own]
        meshes = list(map(mesh_of, pieces[first_name], self.homes[first_name]))
        self._coordinates = {mesh_identity(mesh): mesh.geometry.x.copy() for mesh in meshes}
        cells, self._piece_cells, mapping = cells_of_pieces(self.team, meshes, tags)
        with self.team.together():
            names = read_tag_names(tag_names)
            if names and cells.cell_tags is None and cells.facet_tags is None:
                raise InputError("tag_names has names, and there are no tags. Pass tags= as well.")
        self.team.check_same(names, "tag_names")
        self.cells = replace(cells, tag_names=names)

        self._readers: list[FieldReader] = []
        self.fields: dict[str, FieldReader | PiecesReader] = {}
        with self.team.together():
            approximations = self._approximations(degree, list(pieces))
            for name, own in pieces.items():
                if sorted(home.mesh for home in self.homes[name]) != sorted(self._coordinates):
                    raise InputError(
                        "The fields must live on one mesh, or have pieces on the same meshes. "
                        "Convert each mesh's apart. With entity_maps, a factor "
                        "fem.Constant(submesh, 1.0) takes a function of the parent to its submesh."
                    )
                readers = []
                for piece, home in zip(own, self.homes[name], strict=True):
                    readers.append(
                        FieldReader(name, piece, home, mapping, approximations.get(name))
                    )
                self._readers += readers
                self.fields[name] = readers[0] if len(readers) == 1 else PiecesReader(readers)
        forms = [(reader.degree, reader.value_shape) for reader in self._readers]
        self.team.check_same(forms, "The degree and shape of u")

        self.degree = max(reader.layer_degree for reader in self._readers)
        self.value_shape = self.fields[first_name].value_shape
        if self.is_named:
            self.value_shape = (sum(prod(field.value_shape) for field in self.fields.values()),)

    def _approximations(
        self, degree: int | Mapping[str, int] | None, names: list[str]
    ) -> dict[str, Approximation]:
        if degree is None:
            return {}
        if not isinstance(degree, Mapping):
            approximation = Approximation(as_integer(degree, "degree", 0), not self.is_named)
            return dict.fromkeys(names, approximation)
        if not self.is_named:
            raise InputTypeError("degree is a dictionary, and u is none. Pass one integer.")
        approximations = {}
        for name, own in degree.items():
            if name not in names:
                raise InputError(f"degree names {name!r}, and the fields are {names}.")
            approximations[name] = Approximation(as_integer(own, f"degree[{name!r}]", 0), True)
        return approximations

    @property
    def has_pieces(self) -> bool:
        return len(self._piece_cells) > 1

    def settle_on(self, tables: Tables, order: Array) -> None:
        """Read for the `tables` from now on, whose vertices had the places `order` in the cells."""
        symmetries = find_symmetries(self.cells.shape, order)
        self.sites = []
        ranges = spans([len(cells.vertices) for cells in self._piece_cells])
        for cells, own in zip(self._piece_cells, ranges, strict=True):
            own_tables = tables.take(np.arange(own.start, own.stop)) if self.has_pieces else tables
            self.sites.append(Site(self.team, cells, own_tables, symmetries[own], own.start))
        by_mesh = dict(zip(self._coordinates, self.sites, strict=True))
        for reader in self._readers:
            reader.site = by_mesh[reader.home.mesh]

    def named(self, u: Functions, chosen: str | None) -> Named:
        """What a user has passed, by name. For one `chosen` field, its function is enough."""
        if not self.is_named:
            return {"": _without_list(u)}
        with self.team.together():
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
        if chosen is not None and self.team.size > 1:
            self.team.check_same(list(functions), "The fields that are passed")
        return functions

    def prepare(self, functions: Named) -> dict[str, Reading | PiecesReading]:
        """The way to read each of the `functions`, unless it does not fit."""
        return {name: self.fields[name].prepare(u) for name, u in functions.items()}

    def vectors(self, functions: Mapping[str, Expr]) -> list[Array]:
        """DOLFINx's own arrays of some plain `functions`."""
        return [function.x.array for function in functions.values()]

    def read(self, functions: Named) -> dict[str, Field]:
        """The present values of the `functions`."""
        readings = self.prepare(functions)
        with self.team.together():
            for mesh in next(iter(readings.values())).meshes:
                if not np.array_equal(mesh.geometry.x, self._coordinates[mesh_identity(mesh)]):
                    raise InputError(
                        "u does not fit this network: the mesh has moved since the conversion. "
                        "Call convert(u)."
                    )
        return self.read_prepared(functions, readings)

    def read_prepared(
        self, functions: Named, readings: Mapping[str, Reading | PiecesReading]
    ) -> dict[str, Field]:
        """As `read`, with no look at whether the mesh has moved."""
        fields = {}
        for name, u in functions.items():
            # Each reading comes from the reader that it goes back to.
            fields[name] = self.fields[name].read(u, readings[name])  # type: ignore[arg-type]
        return fields


def _without_list(u: Functions) -> Expr | Pieces:
    """`u`, or the only piece in it."""
    return u[0] if isinstance(u, list | tuple) and len(u) == 1 else u
