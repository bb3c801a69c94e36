"""What a manifest says of the mesh: all but its arrays."""

from dataclasses import dataclass

from dolfinx_mlp.arrays import Json
from dolfinx_mlp.limits import MAX_DEGREE
from dolfinx_mlp.mesh.input_nodes import NodeLayout
from dolfinx_mlp.mesh.tags import MAX_TAG, TagName
from dolfinx_mlp.store.checks import expect, read_count, read_flag, read_text
from dolfinx_mlp.store.element_entries import read_element
from dolfinx_mlp.tables import Description


@dataclass(frozen=True)
class MeshEntry:
    """A `Mesh` without its arrays. The defaults are those of formats 1 to 3.

    Attributes:
        layout: That of the input nodes, if they are known.
        has_points: Whether `points`, `cells` and `nodes` are stored. They are not where they follow
            from the input nodes.
    """

    layout: NodeLayout | None = None
    has_points: bool = True
    has_vertex_numbers: bool = False
    has_cell_tags: bool = False
    has_facet_tags: bool = False
    tag_names: tuple[TagName, ...] = ()


def read_mesh_entry(saved: Json | None, description: Description) -> MeshEntry:
    """The "mesh" of a manifest."""
    if saved is None:
        return MeshEntry()
    names = []
    for name, dim, number in saved["tag_names"]:
        names.append(TagName(read_text(name), read_count(dim), read_count(number, -MAX_TAG)))
    layout = None if saved["layout"] is None else _read_layout(saved["layout"], description)
    entry = MeshEntry(
        layout=layout,
        has_points=read_flag(saved["has_points"]),
        has_vertex_numbers=read_flag(saved["has_vertex_numbers"]),
        has_cell_tags=read_flag(saved["has_cell_tags"]),
        has_facet_tags=read_flag(saved["has_facet_tags"]),
        tag_names=tuple(names),
    )
    expect(entry.has_points or gives_lattice(layout, description), "the cells have no points")
    has_tags = entry.has_cell_tags or entry.has_facet_tags
    expect(layout is not None or not has_tags, "a mesh with tags has no nodes")
    return entry


def gives_lattice(layout: NodeLayout | None, description: Description) -> bool:
    """Whether input nodes of this `layout` include all the points that fix a cell's map."""
    if layout is None:
        return False
    degree = description.geometry_degree
    return not degree or len(layout.lattice) == description.shape.lattice_size(degree)


def _read_layout(saved: Json, description: Description) -> NodeLayout:
    node_count = read_count(saved["node_count"], 1)
    layout = NodeLayout(
        element=read_element(saved["element"]),
        degree=read_count(saved["degree"], 1, MAX_DEGREE),
        node_count=node_count,
        corners=tuple(read_count(node, 0, node_count - 1) for node in saved["corners"]),
        lattice=tuple(read_count(node, 0, node_count - 1) for node in saved["lattice"]),
        is_single=read_flag(saved["is_single"]),
        piece_starts=tuple(map(read_count, saved["piece_starts"])),
    )
    has_corners = len(layout.corners) == len(description.shape.at_vertices)
    is_vector = len(layout.element.value_shape) == 1
    has_lattice = len(layout.lattice) in (0, description.shape.lattice_size(layout.degree))
    fits = has_corners and has_lattice and is_vector and layout.gdim >= description.dim
    expect(fits, "the nodes do not fit the cells")
    return layout
