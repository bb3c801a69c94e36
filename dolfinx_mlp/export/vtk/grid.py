"""A network as an unstructured grid of VTK's Lagrange cells."""

from functools import cache

import numpy as np
import pyvista

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.terminal import escaped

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


def to_grid(evaluator: Evaluator) -> pyvista.UnstructuredGrid:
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

    x, values = _at_nodes(evaluator, degree)
    points = np.empty((point_count, 3))
    points[:, : description.dim] = x
    points[:, description.dim :] = description.padding[: 3 - description.dim]
    grid = _grid_of(shape, degree, points)
    for name, array in _arrays(piecewise, values).items():
        grid.point_data.set_array(array, name)
    # This is the array that `grid.plot()` shows.
    grid.point_data.active_scalars_name = grid.point_data.keys()[0]
    return grid


def _grid_of(shape: Shape, degree: int, points: Array) -> pyvista.UnstructuredGrid:
    """Each cell has points of its own, so that jumps stay sharp."""
    size = shape.lattice_size(degree)
    nodes = np.arange(len(points)).reshape(-1, size)
    cells = np.column_stack([np.full(len(nodes), size), nodes]).ravel()
    types = np.full(len(nodes), CELL_TYPES[shape.factors], np.uint8)
    return pyvista.UnstructuredGrid(cells, types, points)


@cache
def _reference_nodes(shape: Shape, degree: int) -> Array:
    """The reference coordinates `(M, tdim)` of VTK's nodes, in its order. VTK itself is asked."""
    size = shape.lattice_size(degree)
    grid = _grid_of(shape, degree, np.zeros((size, 3)))
    coordinates = np.array(grid.GetCell(0).GetParametricCoords())[: 3 * size]
    return np.round(degree * coordinates.reshape(size, 3)[:, : shape.dim]) / degree


def _at_nodes(evaluator: Evaluator, degree: int) -> tuple[Array, Array]:
    """The positions `(cells·M, d)` of all cells' nodes, and the values `(cells·M, m)` there."""
    piecewise = evaluator.piecewise
    maps = piecewise.tables.mesh.maps
    shape = maps.shape
    nodes = _reference_nodes(shape, degree)
    x = np.empty((len(maps.nodes), len(nodes), piecewise.description.dim))
    values = np.empty(
        (*x.shape[:2], piecewise.value_size), complex if piecewise.is_complex else float
    )

    # VTK takes a cell whose Jacobian is negative to have a negative volume.
    is_mirrored = maps.central[:, 0] < 0
    mirrored = nodes[:, [1, 0, 2][: shape.dim]] if shape.dim > 1 else 1 - nodes
    step = CHUNK_POINTS // len(nodes) + 1
    for chosen, reference in ((~is_mirrored, nodes), (is_mirrored, mirrored)):
        forms = shape.forms_at(reference)
        own = np.flatnonzero(chosen).astype(np.int32)
        for start in range(0, len(own), step):
            cells = own[start : start + step]
            x[cells] = maps.positions(forms, cells)
            found = evaluator.in_cells(cells.repeat(len(forms)), np.tile(forms, (len(cells), 1)))
            values[cells] = found.reshape(len(cells), len(forms), -1)
    return x.reshape(-1, x.shape[2]), values.reshape(-1, piecewise.value_size)


def _arrays(piecewise: Piecewise, values: Array) -> dict[str, Array]:
    """The point data by name. VTK has no complex numbers."""
    named = []
    columns = spans([field.value_size for field in piecewise.fields])
    for field, own in zip(piecewise.fields, columns, strict=True):
        # VTK ends a name at NUL, and of all control characters XML holds only these three.
        name = escaped(field.name or "u", spared="\t\n\r")
        array = values[:, own] if field.value_shape else values[:, own.start]
        if field.is_complex:
            named += [(f"{name}_re", array.real), (f"{name}_im", array.imag)]
        else:
            named.append((name, array.real))
    arrays = {name: np.ascontiguousarray(array) for name, array in named}
    if len(arrays) < len(named):
        raise InputError(
            "A complex field is written as name_re and name_im, and a control character as its "
            f"escape. Among {list(arrays)} one of those names is taken. Rename the field."
        )
    return arrays
