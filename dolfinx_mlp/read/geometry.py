"""The cells that a rank owns, and whether all ranks' are affine."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.given_cells import cells_of_nodes
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.cells import Cells, join_cells, with_geometry_degree
from dolfinx_mlp.ranks.extent import find_extent
from dolfinx_mlp.ranks.mpi import are_congruent
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import cell_type_names
from dolfinx_mlp.read.nodes import (
    input_nodes_of,
    nodes_of_pieces,
)
from dolfinx_mlp.read.recent import mesh_identity
from dolfinx_mlp.read.tags import Tags, sort_tags, with_tags
from dolfinx_mlp.shapes import PRODUCTS, shape_named
from dolfinx_mlp.shapes.mapping import Mapping
from dolfinx_mlp.shapes.shape import SIMPLEX_NAMES

SIMPLICES = tuple(SIMPLEX_NAMES.values())


def cells_of_pieces(
    team: Team, meshes: Sequence[Mesh], tags: Tags = None
) -> tuple[Cells, list[Cells], Mapping]:
    """The owned cells of all `meshes`, those of each, and their one kind of map. Collective."""
    with team.together():
        _check_pieces(meshes)
    pieces = []
    for mesh, own_tags in zip(meshes, sort_tags(team, tags, meshes), strict=True):
        pieces.append(with_tags(team, _owned_cells(team, mesh), mesh, own_tags))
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
    nodes = input_nodes_of(team, mesh, shape)
    return cells_of_nodes(team, shape, nodes, _cell_names(mesh, len(nodes.cells)))


def _cell_names(mesh: Mesh, count: int) -> Array:
    """The cells' numbers in the input. A submesh had none, and takes DOLFINx's global ones."""
    with suppress(IndexError, RuntimeError):
        names = np.array(mesh.topology.original_cell_index[:count], np.int64)
        if len(names) == count:
            return names
    return np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range, dtype=np.int64)
