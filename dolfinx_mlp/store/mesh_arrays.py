"""A mesh: its entry in a manifest, and its arrays in a block."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array, Json
from dolfinx_mlp.kernels.groups import compact
from dolfinx_mlp.limits import MAX_COORDINATE, MAX_DEGREE
from dolfinx_mlp.mesh.input_nodes import InputNodes, NodeLayout
from dolfinx_mlp.mesh.mesh import CELL_ARRAYS, Mesh, input_vertices
from dolfinx_mlp.mesh.tags import MAX_TAG, TagName
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.ordering import distinct_orders, lattice_ordering
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.store.checks import (
    MAX_COUNT,
    ArraySpec,
    Layout,
    expect,
    read_count,
    read_flag,
    read_text,
)
from dolfinx_mlp.store.field_entries import read_element
from dolfinx_mlp.tables import Description, Tables

CHUNK_CELLS = 2**14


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
    expect(entry.has_points or _gives_lattice(layout, description), "the cells have no points")
    has_tags = entry.has_cell_tags or entry.has_facet_tags
    expect(layout is not None or not has_tags, "a mesh with tags has no nodes")
    return entry


def _gives_lattice(layout: NodeLayout | None, description: Description) -> bool:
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


def mesh_entry_of(team: Team, tables: Tables) -> MeshEntry:
    """The entry of the mesh whose parts the ranks have. Collective."""
    mesh = tables.mesh
    nodes = mesh.input_nodes
    return MeshEntry(
        layout=None if nodes is None else nodes.layout,
        has_points=team.any(not _follows_from_input(mesh, tables.description)),
        has_vertex_numbers=nodes is not None and nodes.vertex_numbers is not None,
        has_cell_tags=mesh.cell_tags is not None,
        has_facet_tags=mesh.facet_tags is not None,
        tag_names=mesh.tag_names,
    )


def _follows_from_input(mesh: Mesh, description: Description) -> bool:
    """It does not if nodes were welded, or if the lattice of a curved cell was interpolated."""
    if mesh.input_nodes is None or not _gives_lattice(mesh.input_nodes.layout, description):
        return False
    assert mesh.order is not None
    for start in range(0, len(mesh.cells), CHUNK_CELLS):
        cells = np.arange(start, min(start + CHUNK_CELLS, len(mesh.cells)))
        rebuilt = _geometry_of(mesh.input_nodes.take(cells), mesh.order[cells], description)
        if not np.array_equal(rebuilt.cell_nodes(), mesh.cell_nodes(cells)):
            return False
    return True


def _geometry_of(nodes: InputNodes, order: Array, description: Description) -> Mesh:
    shape = description.shape
    degree = description.geometry_degree
    coordinates = nodes.coordinates[:, : description.dim]
    used, cells = compact(input_vertices(nodes.layout, nodes.cells, order), len(coordinates))
    on_lattice = None
    if degree:
        given = coordinates.take(nodes.cells.take(nodes.layout.lattice, axis=1), axis=0)
        on_lattice = lattice_ordering(shape, order, degree).apply(given)
    return Mesh(shape, coordinates.take(used, axis=0), cells, degree, on_lattice)


def mesh_layout(entry: MeshEntry, description: Description, has_cell_numbers: bool) -> Layout:
    """The arrays of a mesh with this `entry`."""
    shape = description.shape
    vertex_count = len(shape.at_vertices)
    layout = {}
    if entry.has_points:
        layout["points"] = ArraySpec("<f8", ("vertices", description.dim))
        layout["cells"] = ArraySpec("<i4", ("cells", vertex_count), "vertices")
    if entry.has_points and description.geometry_degree:
        lattice_size = shape.lattice_size(description.geometry_degree)
        layout["nodes"] = ArraySpec("<f8", ("cells", lattice_size, description.dim))
    if has_cell_numbers:
        layout["cell_numbers"] = ArraySpec("<i8", ("cells",), MAX_COUNT)
    if entry.layout is not None:
        node_count = entry.layout.node_count
        table_rows = 0 if entry.layout.lattice else shape.lattice_size(entry.layout.degree)
        layout["input.coordinates"] = ArraySpec("<f8", ("nodes", entry.layout.gdim))
        layout["input.numbers"] = ArraySpec("<i8", ("nodes",), MAX_COUNT)
        layout["input.cells"] = ArraySpec("<i4", ("cells", node_count), "nodes")
        layout["input.reference"] = ArraySpec("<f8", (node_count, 1 + shape.dim))
        layout["input.to_lattice"] = ArraySpec("<f8", (table_rows, node_count))
        layout["order"] = ArraySpec("<i1", ("cells", vertex_count), vertex_count)
    if entry.layout is not None and entry.has_vertex_numbers:
        layout["input.vertex_numbers"] = ArraySpec("<i8", ("nodes",), MAX_COUNT)
    if entry.has_cell_tags:
        layout["cell_tags"] = ArraySpec("<i4", ("cells",))
    if entry.has_facet_tags:
        layout["facet_tags"] = ArraySpec("<i4", ("cells", shape.facet_count))
    return layout


def mesh_to_arrays(mesh: Mesh) -> dict[str, Array]:
    """The arrays that `mesh_layout` may list."""
    arrays = {"points": mesh.points, "cells": mesh.cells} | mesh.cell_arrays()
    if mesh.input_nodes is not None:
        arrays |= {f"input.{name}": array for name, array in vars(mesh.input_nodes).items()}
    return arrays


def mesh_from_arrays(
    arrays: Mapping[str, Array], entry: MeshEntry, description: Description
) -> Mesh:
    """The mesh in `arrays` that are those of `mesh_layout`, and have been checked against it."""
    own = dict(arrays)
    input_nodes = None
    if entry.layout is not None:
        input_nodes = InputNodes(
            entry.layout,
            own["input.coordinates"],
            own["input.numbers"],
            own["input.cells"],
            own["input.reference"],
            own["input.to_lattice"],
            own.get("input.vertex_numbers"),
        )
        is_small = np.abs(input_nodes.coordinates) <= MAX_COORDINATE
        expect(is_small.all(), "a coordinate is too large")
        expect(_are_symmetries(description.shape, own["order"]), "order is invalid")
    if not entry.has_points:
        assert input_nodes is not None
        own |= mesh_to_arrays(_geometry_of(input_nodes, own["order"], description))
    return Mesh(
        shape=description.shape,
        points=own["points"],
        cells=own["cells"],
        degree=description.geometry_degree,
        input_nodes=input_nodes,
        tag_names=entry.tag_names,
        **{name: own.get(name) for name in CELL_ARRAYS},
    )


def _are_symmetries(shape: Shape, order: Array) -> bool:
    """Whether each row of `order` `(cells, V)` gives the same shape."""
    orders = distinct_orders(order)[1]
    if shape.is_simplex:
        return bool((np.sort(orders, axis=1) == np.arange(order.shape[1])).all())
    return bool((orders[:, None] == shape.symmetries).all(axis=2).any(axis=1).all())
