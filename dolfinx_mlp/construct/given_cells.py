"""From a mesh's input nodes to its cells, which are affine if those of all ranks are."""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.limits import MAX_COORDINATE, check_geometry_order
from dolfinx_mlp.mesh.cells import Cells, affine_gaps, read_cells
from dolfinx_mlp.mesh.input_nodes import InputNodes
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import PARALLELISM, STRAIGHTNESS, dead_zone


def cells_of_nodes(team: Team, shape: Shape, input_nodes: InputNodes, names: Array) -> Cells:
    """The cells with these `names` `(cells,)`. Collective."""
    layout = input_nodes.layout
    others = np.setdiff1d(np.arange(layout.node_count), layout.corners)
    vertices_first = np.concatenate([layout.corners, others]).astype(int)
    rows = input_nodes.cells
    if (vertices_first != np.arange(layout.node_count)).any():
        rows = rows.take(vertices_first, axis=1)
    reference = input_nodes.reference[vertices_first]

    is_affine = True
    with team.together():
        cells = read_cells(input_nodes.coordinates, rows[:, : len(layout.corners)], names, shape)
        if layout.corners == tuple(range(layout.node_count)):
            # These are the same numbers, which need not be held twice.
            input_nodes = replace(input_nodes, coordinates=cells.points, cells=cells.vertices)
        cells = replace(cells, input_nodes=input_nodes)
        if layout.node_count > shape.dim + 1:
            nodes = input_nodes.coordinates.take(rows, axis=0)
            gaps, is_affine = _gaps(cells, nodes, reference)
    if not team.any(not is_affine):
        return cells if shape.is_simplex else replace(cells, gaps=gaps)

    degree = layout.degree
    check_geometry_order(degree, shape.dim)
    if layout.lattice:
        nodes = nodes.take(np.argsort(vertices_first).take(layout.lattice), axis=1)
    else:
        table = input_nodes.to_lattice[:, vertices_first]
        nodes = nodes[:, :1] + table @ (nodes - reference[:, :1] * nodes[:, :1])
        nodes[:, shape.positions(degree, degree * shape.at_vertices)] = cells.points[cells.vertices]
    return replace(cells, nodes=nodes, geometry_degree=degree)


def _gaps(cells: Cells, nodes: Array, reference: Array) -> tuple[Array, bool]:
    """How far `(cells,)` the vertices are from an affine map, and if all `nodes` are near it."""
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
