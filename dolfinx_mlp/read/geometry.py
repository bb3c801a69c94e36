"""The cells that a rank owns, and whether all ranks' are affine."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.limits import MAX_COORDINATE, check_geometry_order
from dolfinx_mlp.mesh.cells import Cells, affine_gaps, join_cells, read_cells, with_geometry_degree
from dolfinx_mlp.ranks.extent import find_extent
from dolfinx_mlp.ranks.mpi import are_congruent
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import cell_type_names, geometry_dofmap
from dolfinx_mlp.read.elements import Element, as_picks, reference_basis
from dolfinx_mlp.read.nodes import (
    geometry_dofs,
    geometry_element,
    input_nodes_of,
    nodes_of_pieces,
)
from dolfinx_mlp.read.recent import mesh_identity
from dolfinx_mlp.read.tags import Tags, sort_tags, with_tags
from dolfinx_mlp.shapes import PRODUCTS, shape_named
from dolfinx_mlp.shapes.mapping import Mapping
from dolfinx_mlp.shapes.shape import SIMPLEX_NAMES, Shape
from dolfinx_mlp.tolerances import PARALLELISM, STRAIGHTNESS, dead_zone

SIMPLICES = tuple(SIMPLEX_NAMES.values())


def cells_of_pieces(
    team: Team, meshes: Sequence[Mesh], tags: Tags = None
) -> tuple[Cells, list[Cells], Mapping]:
    """The owned cells of all `meshes`, those of each, and their one kind of map. Collective."""
    with team.together():
        _check_pieces(meshes)
    pieces = []
    for mesh, own_tags in zip(meshes, sort_tags(team, tags, meshes), strict=True):
        piece = _owned_cells(team, mesh)
        piece = replace(piece, input_nodes=input_nodes_of(team, mesh, piece))
        pieces.append(with_tags(team, piece, mesh, own_tags))
    shape = pieces[0].shape
    degree = max(piece.geometry_degree for piece in pieces)
    if len(pieces) > 1:
        # Each piece numbers its cells from zero.
        first_name = 0
        for place, nodes in enumerate(nodes_of_pieces(team, meshes, pieces)):
            piece = pieces[place]
            raised = with_geometry_degree(piece, degree)
            pieces[place] = replace(raised, names=first_name + piece.names, input_nodes=nodes)
            first_name += int(team.allreduce(piece.names.max(initial=-1), "max")) + 1
    cells = join_cells(pieces)
    is_embedded = degree > 0 and find_extent(team, cells).dim > shape.dim
    return cells, pieces, Mapping(shape, degree, is_embedded)


def _check_pieces(meshes: Sequence[Mesh]) -> None:
    if len({mesh_identity(mesh) for mesh in meshes}) < len(meshes):
        raise InputError(
            "The pieces of one field overlap: two live on the same mesh in this list or tuple. "
            "Convert its entries one by one, or by name in a dictionary, or the mixed function "
            "that they were split from; or join scalars with ufl.as_vector."
        )
    kinds = [f"{mesh.topology.cell_type.name} in {mesh.geometry.dim}D" for mesh in meshes]
    if len(set(kinds)) > 1:
        raise InputError(
            f"The pieces must have one kind of cell, and have {kinds}. Convert each alone."
        )
    if not all(are_congruent(mesh.comm, meshes[0].comm) for mesh in meshes):
        raise InputError("The pieces' meshes must be on the same ranks. Convert each alone.")


def _owned_cells(team: Team, mesh: Mesh) -> Cells:
    """The owned cells, with vertices in the reference cell's order. Collective."""
    names = sorted(cell_type_names(mesh))
    dim = mesh.topology.dim
    if len(names) > 1 or names[0] not in (*SIMPLICES, *PRODUCTS):
        raise InputError(
            f"The mesh has {' and '.join(names)} cells. It must have one kind of these: "
            f"{', '.join([*SIMPLICES, *PRODUCTS])}. Interpolate onto such a mesh."
        )
    shape = shape_named(names[0], dim)
    count = mesh.topology.index_map(dim).size_local
    points = mesh.geometry.x[:, : mesh.geometry.dim]
    element = geometry_element(mesh)
    order, reference = _vertices_first(shape, element)
    dofs = geometry_dofmap(mesh)[:count]
    if (order != np.arange(len(order))).any():
        dofs = dofs.take(order, axis=1)

    is_affine = True
    with team.together():
        corners = dofs[:, : len(shape.at_vertices)]
        cells = read_cells(points, corners, _cell_names(mesh, count), shape)
        if dofs.shape[1] > dim + 1:
            nodes = np.asarray(points, float).take(dofs, axis=0)
            gaps, is_affine = _gaps(cells, nodes, reference)
    if not team.any(not is_affine):
        return cells if shape.is_simplex else replace(cells, gaps=gaps)

    degree = element.embedded_superdegree
    check_geometry_order(degree, dim)
    table = reference_basis(element, shape.coordinates(shape.lattice(degree)))[:, order, 0]
    picks = as_picks(table)
    if picks is not None:
        nodes = nodes.take(picks, axis=1)
    else:
        nodes = nodes[:, :1] + table @ (nodes - reference[:, :1] * nodes[:, :1])
        nodes[:, shape.positions(degree, degree * shape.at_vertices)] = cells.points[cells.vertices]
    return replace(cells, nodes=nodes, geometry_degree=degree)


def _vertices_first(shape: Shape, element: Element) -> tuple[Array, Array]:
    """An order of a coordinate element's DOFs that starts with the vertices.

    Returns:
        That order `(G,)`, and in it the DOFs `(G, 1 + tdim)` of the constant one and of the
        reference coordinates. For a DOF that is a value at a point, the latter are its place.
    """
    reference = geometry_dofs(element, lambda X: np.column_stack([np.ones(len(X)), X]))
    corners = shape.coordinates(shape.at_vertices)
    vertices = reference_basis(element, corners)[..., 0].argmax(axis=1)
    order = np.concatenate([vertices, np.setdiff1d(np.arange(element.dim), vertices)])
    return order, reference[order]


def _cell_names(mesh: Mesh, count: int) -> Array:
    """The cells' numbers in the input. A submesh had none, and takes DOLFINx's global ones."""
    with suppress(IndexError, RuntimeError):
        names = np.array(mesh.topology.original_cell_index[:count], np.int64)
        if len(names) == count:
            return names
    return np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range, dtype=np.int64)


def _gaps(cells: Cells, nodes: Array, reference: Array) -> tuple[Array, bool]:
    """How far `(cells,)` the vertices are from an affine map, and if all `nodes` are near it.

    Args:
        reference: As from `_vertices_first`.
    """
    by_node = np.ascontiguousarray(nodes.transpose(1, 2, 0))
    vertex_count = cells.vertices.shape[1]
    magnitudes = np.abs(by_node).max(axis=(0, 1))
    is_usable = magnitudes <= MAX_COORDINATE
    if not is_usable.all():
        cell = is_usable.argmin()
        raise InputError(f"{cells.name(cell)} has a node that is NaN or too large. Mend the mesh.")
    gaps = affine_gaps(cells.shape, by_node, reference)
    lengths = np.abs(by_node[cells.shape.frame] - by_node[0]).max(axis=1)
    rounding = dead_zone(magnitudes, cells.single_precision)
    of_vertices = gaps[:vertex_count].max(axis=0)
    is_straight = (gaps <= rounding + STRAIGHTNESS * lengths.max(axis=0)).all()
    is_parallel = (of_vertices <= rounding + PARALLELISM * lengths.min(axis=0)).all()
    return of_vertices, bool(is_straight and is_parallel)
