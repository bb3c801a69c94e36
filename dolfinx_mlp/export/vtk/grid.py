"""A network as an unstructured grid of VTK's Lagrange cells."""

from functools import cache

import numpy as np
import pyvista

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.export.vtk.arrays import point_data
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.mesh.faces import lattice_names
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.fields import part_maxima
from dolfinx_mlp.tolerances import CONTINUITY

# By the dimensions of a shape's factors.
CELL_TYPES = {
    (1,): pyvista.CellType.LAGRANGE_CURVE,
    (2,): pyvista.CellType.LAGRANGE_TRIANGLE,
    (3,): pyvista.CellType.LAGRANGE_TETRAHEDRON,
    (1, 1): pyvista.CellType.LAGRANGE_QUADRILATERAL,
    (1, 1, 1): pyvista.CellType.LAGRANGE_HEXAHEDRON,
    (2, 1): pyvista.CellType.LAGRANGE_WEDGE,
}
CHUNK_POINTS = 2**17


def to_grid(evaluator: Evaluator, is_connected: bool) -> pyvista.UnstructuredGrid:
    """See `Network.to_pyvista`."""
    piecewise = evaluator.piecewise
    description = piecewise.description
    shape = description.shape
    if description.dim > 3:
        raise InputError(f"VTK has three coordinates, and this mesh {description.dim}. Use plot().")
    degree = max(1, description.geometry_degree, *(field.degree for field in piecewise.fields))
    cell_count = len(piecewise.tables.cells)
    point_count = cell_count * shape.lattice_size(degree)
    needed = 8 * point_count * (8 + 4 * piecewise.value_size)
    check_memory(needed, f"A grid of {point_count:,} points", "Export one field, as net[name]")

    x, values, names = _at_nodes(evaluator, degree)
    nodes = np.arange(point_count)
    if is_connected and (shared := _shared_points(piecewise, names, values)):
        nodes, first = shared
        x = x[first]
        values = values[first]
    points = np.empty((len(x), 3))
    points[:, : description.dim] = x
    points[:, description.dim :] = description.padding[: 3 - description.dim]
    grid = _grid_of(shape, degree, points, nodes)

    arrays, vectors, tensors = point_data(piecewise, values)
    for name, array in arrays.items():
        grid.point_data.set_array(array, name)
    mesh = piecewise.tables.mesh
    for name, labels in (("cell_numbers", mesh.cell_numbers), ("cell_tags", mesh.cell_tags)):
        if labels is not None:
            grid.cell_data.set_array(labels, name, deep_copy=True)
    # These are the arrays that `grid.plot()` shows, and that ParaView's filters take.
    grid.point_data.active_scalars_name = next(iter(arrays))
    if vectors is not None:
        grid.GetPointData().SetActiveVectors(vectors)
    if tensors is not None:
        grid.GetPointData().SetActiveTensors(tensors)
    return grid


def _grid_of(shape: Shape, degree: int, points: Array, nodes: Array) -> pyvista.UnstructuredGrid:
    """The grid whose cells have the rows `nodes` `(cells·M,)` of `points`."""
    size = shape.lattice_size(degree)
    count = len(nodes) // size
    cells = np.column_stack([np.full(count, size), nodes.reshape(count, size)]).ravel()
    types = np.full(count, CELL_TYPES[shape.factors], np.uint8)
    return pyvista.UnstructuredGrid(cells, types, points)


@cache
def _reference_nodes(shape: Shape, degree: int) -> Array:
    """The reference coordinates `(M, tdim)` of VTK's nodes, in its order. VTK itself is asked."""
    size = shape.lattice_size(degree)
    grid = _grid_of(shape, degree, np.zeros((size, 3)), np.arange(size))
    coordinates = np.array(grid.GetCell(0).GetParametricCoords())[: 3 * size]
    return np.round(degree * coordinates.reshape(size, 3)[:, : shape.dim]) / degree


def _at_nodes(evaluator: Evaluator, degree: int) -> tuple[Array, Array, Array]:
    """Of the n nodes of all cells: positions `(n, d)`, values `(n, m)` and `lattice_names`."""
    piecewise = evaluator.piecewise
    maps = piecewise.tables.mesh.maps
    shape = maps.shape
    nodes = _reference_nodes(shape, degree)
    x = np.empty((len(maps.nodes), len(nodes), piecewise.description.dim))
    values = np.empty(
        (*x.shape[:2], piecewise.value_size), complex if piecewise.is_complex else float
    )
    names = np.empty(x.shape[:2], np.int64)
    vertex_names = piecewise.tables.mesh.vertex_names()

    # VTK takes a cell whose Jacobian is negative to have a negative volume.
    is_mirrored = maps.central[:, 0] < 0
    mirrored = nodes[:, [1, 0, 2][: shape.dim]] if shape.dim > 1 else 1 - nodes
    step = CHUNK_POINTS // len(nodes) + 1
    for chosen, reference in ((~is_mirrored, nodes), (is_mirrored, mirrored)):
        forms = shape.forms_at(reference)
        own = np.flatnonzero(chosen).astype(np.int32)
        names[own] = lattice_names(shape, vertex_names[own], np.round(degree * forms).astype(int))
        for start in range(0, len(own), step):
            cells = own[start : start + step]
            x[cells] = maps.positions(forms, cells)
            found = evaluator.in_cells(cells.repeat(len(forms)), np.tile(forms, (len(cells), 1)))
            values[cells] = found.reshape(len(cells), len(forms), -1)
    return x.reshape(-1, x.shape[2]), values.reshape(-1, piecewise.value_size), names.ravel()


def _shared_points(piecewise: Piecewise, names: Array, values: Array) -> tuple[Array, Array] | None:
    """A label for each of the points with these `names`, and each label's first point.

    It is None if some field has two `values` `(n, m)` at one of them.
    """
    labels, first = label_rows(names[:, None])
    jumps = part_maxima(piecewise.parts, values - values[first][labels])
    are_continuous = (jumps <= CONTINUITY * part_maxima(piecewise.parts, values)).all()
    return (labels, first) if are_continuous else None
