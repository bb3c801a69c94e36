"""The cells that a rank owns, which must be straight simplices."""

from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.cells import Cells, read_cells
from dolfinx_mlp.read.compat import cell_type_names, geometry_dofmap
from dolfinx_mlp.tolerances import STRAIGHTNESS, dead_zone


def owned_cells(mesh: Any) -> Cells:
    """The owned cells of `mesh`, with vertices in the order of the reference cell."""
    shapes = cell_type_names(mesh) - {"interval", "triangle", "tetrahedron"}
    if shapes:
        raise InputError(
            f"The mesh has {' and '.join(sorted(shapes))} cells, and only intervals, triangles and "
            "tetrahedra convert. Mesh the domain with simplices, and interpolate onto that mesh."
        )
    dim = mesh.topology.dim
    count = mesh.topology.index_map(dim).size_local
    nodes, points = geometry_dofmap(mesh)[:count], mesh.geometry.x[:, : mesh.geometry.dim]
    cells = read_cells(points, nodes[:, : dim + 1], _cell_names(mesh, count))
    if nodes.shape[1] > dim + 1:
        reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
        _check_straight(cells, points, nodes, np.asarray(reference, float))
    return cells


def _cell_names(mesh: Any, count: int) -> Array | None:
    try:
        names = np.array(mesh.topology.original_cell_index[:count])
    except (IndexError, RuntimeError):  # a submesh has no input order
        return None
    return names if len(names) == count else None


def _check_straight(cells: Cells, points: Array, nodes: Array, reference: Array) -> None:
    """Every geometry node must be where the affine map of the vertices puts it."""
    corners = cells.points[cells.vertices]
    edges = corners[:, 1:] - corners[:, :1]
    bulge = np.abs(points[nodes] - corners[:, :1] - reference @ edges).max(axis=(1, 2), initial=0)
    rounding = dead_zone(np.abs(corners).max(axis=(1, 2), initial=0), cells.single_precision)
    straight = bulge <= rounding + STRAIGHTNESS * np.abs(edges).max(axis=(1, 2), initial=0)
    if not straight.all():
        cell = int(straight.argmin())
        raise InputError(
            f"{cells.name(cell)} is curved: a node is {bulge[cell]:.1e} from its place on a "
            "straight cell, so the function is no polynomial there. Use a first-order mesh."
        )
