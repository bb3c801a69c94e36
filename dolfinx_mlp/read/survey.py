"""A first look at what a user converts: its cells, and the form of each field."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import TypeAlias

from ufl.core.expr import Expr

from dolfinx_mlp.arrays import Array, as_integer
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.mesh.cells import Cells
from dolfinx_mlp.mesh.tags import read_tag_names
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import EntityMaps
from dolfinx_mlp.read.forms import Approximation, FieldForm
from dolfinx_mlp.read.geometry import cells_of_pieces
from dolfinx_mlp.read.meshes import MeshIdentity, find_home, mesh_identity, mesh_of, meshes_in
from dolfinx_mlp.read.pieces import Pieces, as_pieces, check_pieces_alike
from dolfinx_mlp.read.tags import Tags

# What `convert` takes. Inside the package, a field without a name stands under the key "".
Functions: TypeAlias = Expr | Pieces | Mapping[str, Expr | Pieces]


@dataclass(frozen=True)
class Survey:
    """All that the hidden layers are built from.

    Attributes:
        cells: Those of all pieces, one piece after the other.
        coordinates: A copy of each piece's nodes, in that order.
        forms: Those of each field's pieces.
    """

    team: Team
    cells: Cells
    piece_cells: list[Cells]
    coordinates: dict[MeshIdentity, Array]
    forms: dict[str, list[FieldForm]]

    @property
    def is_named(self) -> bool:
        return "" not in self.forms

    @property
    def has_pieces(self) -> bool:
        return len(self.piece_cells) > 1

    @property
    def degree(self) -> int:
        return max(form.layer_degree for pieces in self.forms.values() for form in pieces)

    @property
    def value_shape(self) -> tuple[int, ...]:
        shapes = [pieces[0].value_shape for pieces in self.forms.values()]
        return (sum(map(prod, shapes)),) if self.is_named else shapes[0]


def survey_of(
    u: Functions,
    degree: int | Mapping[str, int] | None = None,
    entity_maps: EntityMaps | None = None,
    tags: Tags = None,
    tag_names: Mapping[str, tuple[int, int]] | None = None,
) -> Survey:
    """For the arguments of `convert`. Collective."""
    if isinstance(u, Mapping) and not (u and all(isinstance(key, str) and key for key in u)):
        raise InputTypeError(
            "The dictionary's keys must be one or more names, such as "
            f'"pressure", and not {list(u)}.'
        )
    named = u if isinstance(u, Mapping) else {"": u}
    pieces = {name: as_pieces(field) for name, field in named.items()}
    first_name = next(iter(pieces))
    varying, constant = meshes_in(pieces[first_name][0])
    team = team_of((varying + constant)[0].comm)
    counts = [(name, len(own)) for name, own in pieces.items()]
    team.check_same(counts, "The fields' names and their numbers of pieces")

    homes = {}
    for name, own in pieces.items():
        homes[name] = [find_home(team, piece, entity_maps) for piece in own]
    meshes = list(map(mesh_of, pieces[first_name], homes[first_name]))
    coordinates = {mesh_identity(mesh): mesh.geometry.x.copy() for mesh in meshes}
    cells, piece_cells, mapping = cells_of_pieces(team, meshes, tags)
    with team.together():
        names = read_tag_names(tag_names)
        if names and cells.cell_tags is None and cells.facet_tags is None:
            raise InputError("tag_names has names, and there are no tags. Pass tags= as well.")
    team.check_same(names, "tag_names")

    forms: dict[str, list[FieldForm]] = {}
    with team.together():
        approximations = _approximations(degree, list(pieces))
        for name, own in pieces.items():
            if sorted(home.mesh for home in homes[name]) != sorted(coordinates):
                raise InputError(
                    "The fields must live on one mesh, or have pieces on the same meshes. "
                    "Convert each mesh's apart. With entity_maps, a factor "
                    "fem.Constant(submesh, 1.0) takes a function of the parent to its submesh."
                )
            forms[name] = []
            for piece, home in zip(own, homes[name], strict=True):
                forms[name].append(FieldForm(name, piece, home, mapping, approximations.get(name)))
            check_pieces_alike(forms[name])
    orders = [(form.degree, form.value_shape) for own in forms.values() for form in own]
    team.check_same(orders, "The degree and shape of u")
    return Survey(team, replace(cells, tag_names=names), piece_cells, coordinates, forms)


def _approximations(
    degree: int | Mapping[str, int] | None, names: list[str]
) -> dict[str, Approximation]:
    is_named = names != [""]
    if degree is None:
        return {}
    if not isinstance(degree, Mapping):
        return dict.fromkeys(names, Approximation(as_integer(degree, "degree", 0), not is_named))
    if not is_named:
        raise InputTypeError("degree is a dictionary, and u is none. Pass one integer.")
    approximations = {}
    for name, own in degree.items():
        if name not in names:
            raise InputError(f"degree names {name!r}, and the fields are {names}.")
        approximations[name] = Approximation(as_integer(own, f"degree[{name!r}]", 0), True)
    return approximations
