"""What the manifest and every shard say of the whole network."""

import json
from dataclasses import asdict, dataclass
from math import prod

from dolfinx_mlp.arrays import Json
from dolfinx_mlp.limits import MAX_DEGREE, check_lattice, check_space
from dolfinx_mlp.polynomial.bases import BASES
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.checks import expect, read_count, read_flag, read_real, read_text
from dolfinx_mlp.store.field_entries import FieldEntry, entry_of, read_field_entry, read_value_shape
from dolfinx_mlp.store.mesh_arrays import MeshEntry, mesh_entry_of, read_mesh_entry
from dolfinx_mlp.tables import Description, Piecewise
from dolfinx_mlp.tables.description import RULES

FORMAT = "dolfinx-mlp"
FORMAT_VERSION = 4


@dataclass(frozen=True)
class Contents:
    """A network without its arrays. The counts are those of all ranks.

    Attributes:
        neurons: The width of the second layer.
        is_melded: Whether all fields share their arrays, as in formats 1 and 2.
        first_time: In format 2, the time of the values in the shards, if they start a series.
    """

    description: Description
    value_shape: tuple[int, ...]
    fields: tuple[FieldEntry, ...]
    cells: int
    planes: int
    neurons: int
    has_cell_numbers: bool
    mesh: MeshEntry
    is_melded: bool = False
    first_time: float | None = None

    def as_json(self) -> Json:
        """The "network" of a manifest."""
        saved = asdict(self.description)
        saved["value_shape"] = self.value_shape
        saved["cells"] = self.cells
        saved["planes"] = self.planes
        saved["neurons"] = self.neurons
        saved["has_cell_numbers"] = self.has_cell_numbers
        saved["mesh"] = asdict(self.mesh)
        saved["fields"] = [asdict(entry) for entry in self.fields]
        return json.loads(json.dumps(saved))

    def head(self) -> Json:
        """All of the manifest but its shards."""
        return {"format": FORMAT, "format_version": FORMAT_VERSION, "network": self.as_json()}


def contents_of(team: Team, piecewise: Piecewise, plane_count: int) -> Contents:
    """The contents of the network whose parts the ranks have. Collective."""
    tables = piecewise.tables
    return Contents(
        description=tables.description,
        value_shape=piecewise.value_shape,
        fields=tuple(entry_of(field) for field in piecewise.fields),
        cells=team.total(len(tables.cells)),
        planes=plane_count,
        neurons=team.total(tables.widths[1]),
        has_cell_numbers=tables.mesh.cell_numbers is not None,
        mesh=mesh_entry_of(team, tables),
    )


def read_contents(saved: Json) -> Contents:
    """Check the "network" of a manifest."""
    description = read_description(saved)
    contents = Contents(
        description=description,
        value_shape=read_value_shape(saved["value_shape"]),
        fields=tuple(read_field_entry(field, description) for field in saved["fields"]),
        cells=read_count(saved["cells"]),
        planes=read_count(saved["planes"]),
        neurons=read_count(saved["neurons"]),
        has_cell_numbers=read_flag(saved["has_cell_numbers"]),
        mesh=read_mesh_entry(saved.get("mesh"), description),
    )
    has_nodes = contents.mesh.layout is not None
    expect(contents.has_cell_numbers or not has_nodes, "the cells have no numbers")
    check_fields_add_up(contents)
    return contents


def check_fields_add_up(contents: Contents) -> None:
    """Refuse fields that share a name, or whose components are not the network's."""
    names = {field.name for field in contents.fields}
    value_size = sum(field.value_size for field in contents.fields)
    is_sum = value_size == prod(contents.value_shape)
    expect(is_sum and len(names) == len(contents.fields), "the fields do not add up")


def read_description(saved: Json) -> Description:
    """The hidden layers' part of the "network" of a manifest."""
    description = Description(
        dim=read_count(saved["dim"], 1),
        degree=read_count(saved["degree"]),
        construction=read_text(saved["construction"]),
        skeleton=read_text(saved["skeleton"]),
        basis=read_text(saved["basis"]),
        levels=tuple(map(read_real, saved["levels"])),
        flatness=read_real(saved["flatness"]),
        cell_type=read_text(saved["cell_type"]),
        codim=read_count(saved["codim"]),
        geometry_degree=read_count(saved["geometry_degree"]),
    )
    expect(description.skeleton in RULES, "the skeleton is unknown")
    expect(description.basis in BASES, "the basis is unknown")
    _check_cells(description)
    return description


def _check_cells(description: Description) -> None:
    check_space(description.dim, 0)
    cell_dim = description.dim - description.codim
    expect(cell_dim > 0, "the cells have no dimension")
    shape = description.shape
    expect((shape.name, shape.dim) == (description.cell_type, cell_dim), "the cell type is unknown")
    if description.rule.has_guards or not description.has_layers:
        expect(description.dim <= 3, "such cells have at most three coordinates")

    is_affine_simplex = shape.is_simplex and description.has_layers
    for degree in (description.degree, description.geometry_degree):
        check_space(shape.dim, degree if is_affine_simplex else 0)
        check_lattice(degree, shape.lattice_size(min(degree, MAX_DEGREE)))
