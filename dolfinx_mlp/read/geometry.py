"""The cells that a rank owns, and whether all ranks' are affine."""

from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.limits import MAX_COORDINATE, check_lattice
from dolfinx_mlp.mesh.cells import Cells, read_cells
from dolfinx_mlp.ranks.extent import find_extent
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import cell_type_names, geometry_dofmap
from dolfinx_mlp.read.elements import as_picks, reference_basis, unblocked
from dolfinx_mlp.shapes import PRODUCTS, shape_named
from dolfinx_mlp.shapes.mapping import Mapping
from dolfinx_mlp.tolerances import PARALLELISM, STRAIGHTNESS, dead_zone

SIMPLICES = ("interval", "triangle", "tetrahedron")


def owned_cells(team: Team, mesh: Any) -> tuple[Cells, Mapping]:
    """The owned cells, with vertices in the reference cell's order, and their kind. Collective."""
    names, dim = sorted(cell_type_names(mesh)), mesh.topology.dim
    if len(names) > 1 or names[0] not in (*SIMPLICES, *PRODUCTS):
        raise InputError(
            f"The mesh has {' and '.join(names)} cells. It must have one kind of these: "
            f"{', '.join([*SIMPLICES, *PRODUCTS])}. Interpolate onto such a mesh."
        )
    shape, count = shape_named(names[0], dim), mesh.topology.index_map(dim).size_local
    dofs, points = geometry_dofmap(mesh)[:count], mesh.geometry.x[:, : mesh.geometry.dim]
    element, is_affine = unblocked(mesh.ufl_domain().ufl_coordinate_element()), True
    with team.together():
        corners = dofs[:, : len(shape.at_vertices)]
        cells = read_cells(points, corners, _cell_names(mesh, count), shape)
        if dofs.shape[1] > dim + 1:
            nodes = np.asarray(points, float).take(dofs, axis=0)
            gaps, is_affine = _gaps(cells, nodes, np.asarray(element.basix_element.points, float))
    if not team.any(not is_affine):
        return cells if shape.is_simplex else replace(cells, gaps=gaps), Mapping(shape)
    degree = element.embedded_superdegree
    check_lattice(degree, shape.lattice_size(degree))
    table = reference_basis(element, shape.coordinates(shape.lattice(degree)))[..., 0]
    if (picks := as_picks(table)) is not None:
        nodes = nodes.take(picks, axis=1)
    else:
        nodes = nodes[:, :1] + table @ (nodes - nodes[:, :1])
        nodes[:, shape.positions(degree, degree * shape.at_vertices)] = cells.points[cells.vertices]
    cells = replace(cells, nodes=nodes, geometry_degree=degree)
    return cells, Mapping(shape, degree, find_extent(team, cells).dim > dim)


def _cell_names(mesh: Any, count: int) -> Array | None:
    try:
        names = np.array(mesh.topology.original_cell_index[:count])
    except (IndexError, RuntimeError):  # a submesh has no input order
        return None
    return names if len(names) == count else None


def _gaps(cells: Cells, nodes: Array, reference: Array) -> tuple[Array, bool]:
    """How far `(cells,)` the vertices are from an affine map, and if all `nodes` are near it."""
    by_node, vertex_count = np.ascontiguousarray(nodes.transpose(1, 2, 0)), cells.vertices.shape[1]
    magnitudes = np.abs(by_node).max(axis=(0, 1))
    for cell in np.flatnonzero(~(magnitudes <= MAX_COORDINATE))[:1]:
        raise InputError(f"{cells.name(cell)} has a node that is NaN or too large. Mend the mesh.")
    offsets = by_node - by_node[0]
    edges = offsets[cells.shape.frame]
    gaps = np.abs(offsets - np.tensordot(reference, edges, 1)).max(axis=1)
    lengths, rounding = np.abs(edges).max(axis=1), dead_zone(magnitudes, cells.single_precision)
    of_vertices = gaps[:vertex_count].max(axis=0)
    is_straight = (gaps <= rounding + STRAIGHTNESS * lengths.max(axis=0)).all()
    is_parallel = (of_vertices <= rounding + PARALLELISM * lengths.min(axis=0)).all()
    return of_vertices, bool(is_straight and is_parallel)
