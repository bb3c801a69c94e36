"""The input of every construction: cells, and a polynomial's values on each one's lattice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, as_numbers
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.kernels.groups import compact
from dolfinx_mlp.limits import MAX_COORDINATE, check_cell_count, check_memory
from dolfinx_mlp.mesh.input_nodes import InputNodes, join_input_nodes
from dolfinx_mlp.mesh.mesh import Mesh, join_vertices
from dolfinx_mlp.mesh.tags import NO_TAG, TagName
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import lattice, simplex


@dataclass(frozen=True)
class Cells:
    """A rank's cells as the user gave them, with valid indices and finite coordinates.

    Attributes:
        points: `(vertices, gdim)`, each used by some cell.
        vertices: `(cells, V)`.
        names: `(cells,)`, the numbers by which the user knows the cells.
        gaps: `(cells,)`, how far each box is from a parallelepiped, if they are taken for such.
        nodes: `(cells, G, gdim)` for mapped cells: x on the lattice of `geometry_degree`.
        cell_tags, facet_tags: As in `Mesh`, with facets in the order of these `vertices`' forms.
    """

    shape: Shape
    points: Array
    vertices: Array
    names: Array
    input_nodes: InputNodes
    gaps: Array | None = None
    nodes: Array | None = None
    geometry_degree: int = 0
    cell_tags: Array | None = None
    facet_tags: Array | None = None
    tag_names: tuple[TagName, ...] = ()

    @property
    def single_precision(self) -> bool:
        """Whether the coordinates were rounded to float32."""
        return self.input_nodes.layout.is_single

    def name(self, cell: int | np.integer) -> str:
        """The cell as an error message calls it."""
        corners = ", ".join(str(tuple(x)) for x in self.points[self.vertices[cell]].tolist())
        return f"Cell {self.names[cell]}, with vertices {corners},"


def read_cells(
    points: ArrayLike, cells: ArrayLike, names: Array | None = None, shape: Shape | None = None
) -> Cells:
    """Check `points` `(vertices, gdim)` and `cells` `(cells, V)`, by default simplices."""
    single_precision = getattr(points, "dtype", None) == np.float32
    points = as_numbers(points, "points")
    points = points[:, None] if points.ndim == 1 else points
    vertices = _as_indices(cells)
    if points.ndim != 2 or vertices.ndim != 2 or vertices.shape[1] < 2:
        raise InputError(
            "points must have shape (vertices, d) and cells (cells, d + 1), with d at least 1, "
            f"not {points.shape} and {vertices.shape}."
        )
    shape = shape or simplex(vertices.shape[1] - 1)
    if shape.dim > points.shape[1]:
        raise InputError(
            f"Cells with {vertices.shape[1]} vertices are not simplices in dimension "
            f"{points.shape[1]}. Give one row for each cell and each point. For quadrilaterals, "
            "hexahedra and prisms, convert a DOLFINx Function."
        )
    check_cell_count(len(vertices), shape.facet_count)
    names = np.arange(len(vertices)) if names is None else names
    if vertices.size and (vertices.min() < 0 or vertices.max() >= len(points)):
        cell = ((vertices < 0) | (vertices >= len(points))).any(axis=1).argmax()
        raise InputError(
            f"Cell {names[cell]} has vertices {vertices[cell].tolist()}, but the points are "
            f"numbered from 0 to {len(points) - 1}. An index is out of range: count from 0."
        )
    used, vertices = compact(vertices, len(points))
    points = points.take(used, axis=0)
    vertices = np.array(vertices, order="C")
    nodes = InputNodes.of_vertices(shape, points, used, vertices, bool(single_precision))
    result = Cells(shape, points, vertices, names, nodes)
    usable = np.abs(result.points) <= MAX_COORDINATE
    if not usable.all():
        raise InputError(
            f"{result.name(usable.all(axis=1)[vertices].all(axis=1).argmin())} has a coordinate "
            f"that is NaN, infinite or beyond {MAX_COORDINATE:g}. Mend or rescale the mesh."
        )
    return result


def cells_of_mesh(mesh: Mesh) -> Cells:
    """The cells of a `mesh`, as if the user had given them in the order that they have there."""
    shape = mesh.shape
    is_single = mesh.input_nodes is not None and mesh.input_nodes.layout.is_single
    numbers = np.arange(len(mesh.points))
    nodes = InputNodes.of_vertices(shape, mesh.points, numbers, mesh.cells, is_single)
    gaps = None
    if not (mesh.degree or shape.is_simplex):
        by_node = mesh.cell_nodes().transpose(1, 2, 0)
        gaps = affine_gaps(shape, by_node, nodes.reference).max(axis=0)
    names = np.arange(len(mesh.cells)) if mesh.cell_numbers is None else mesh.cell_numbers
    return Cells(shape, mesh.points, mesh.cells, names, nodes, gaps, mesh.nodes, mesh.degree)


def affine_gaps(shape: Shape, by_node: Array, reference: Array) -> Array:
    """How far `(G, cells)` nodes are from where the edges at the first vertex would put them.

    Args:
        by_node: `(G, d, cells)`, with the vertices first.
        reference: As in `InputNodes`, in that order.
    """
    offsets = by_node - reference[:, :1, None] * by_node[0]
    return np.abs(offsets - np.tensordot(reference[:, 1:], offsets[shape.frame], 1)).max(axis=1)


def with_geometry_degree(cells: Cells, degree: int) -> Cells:
    """The same `cells`, with maps of a `degree` that is at least theirs."""
    if degree == cells.geometry_degree:
        return cells
    shape = cells.shape
    corners = cells.points[cells.vertices]
    known = corners if cells.nodes is None else cells.nodes
    basis = nodal_basis(shape, cells.geometry_degree or 1, shape.lattice(degree))
    nodes = known[:, :1] + basis @ (known - known[:, :1])
    nodes[:, shape.positions(degree, degree * shape.at_vertices)] = corners
    return replace(cells, gaps=None, nodes=nodes, geometry_degree=degree)


def join_cells(pieces: Sequence[Cells]) -> Cells:
    """The cells of all `pieces`, which have one shape and one degree of their maps."""
    if len(pieces) == 1:
        return pieces[0]
    own_points = [piece.points for piece in pieces]
    points, vertices = join_vertices(own_points, [piece.vertices for piece in pieces])
    gaps = [piece.gaps for piece in pieces if piece.gaps is not None]
    nodes = [piece.nodes for piece in pieces if piece.nodes is not None]
    return replace(
        pieces[0],
        points=points,
        vertices=vertices,
        names=np.concatenate([piece.names for piece in pieces]),
        input_nodes=join_input_nodes([piece.input_nodes for piece in pieces]),
        gaps=np.concatenate(gaps) if gaps else None,
        nodes=np.concatenate(nodes) if nodes else None,
        cell_tags=_join_tags(pieces, [piece.cell_tags for piece in pieces]),
        facet_tags=_join_tags(pieces, [piece.facet_tags for piece in pieces]),
    )


def _join_tags(pieces: Sequence[Cells], tags: Sequence[Array | None]) -> Array | None:
    """Some of the `pieces` may have none."""
    row_shape = next((own.shape[1:] for own in tags if own is not None), None)
    if row_shape is None:
        return None
    rows = []
    for piece, own in zip(pieces, tags, strict=True):
        rows.append(np.full((len(piece.names), *row_shape), NO_TAG) if own is None else own)
    return np.concatenate(rows).astype(np.int32)


def _as_indices(cells: ArrayLike) -> Array:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iu":
        return np.asarray(cells)
    numbers = as_numbers(cells, "cells")
    if not (np.isfinite(numbers) & (numbers == np.round(numbers))).all():
        raise InputTypeError("cells must hold integers: the rows of points that are the vertices.")
    return numbers.clip(-(2**62), 2**62).astype(np.int64)


def read_values(
    cells: Cells, values: Callable[[Array], ArrayLike] | ArrayLike, degree: int
) -> Array:
    """`values` as an array `(cells, M, *value_shape)`; a callable is taken at the lattices."""
    nodes = lattice(cells.shape.dim, degree)
    shape = (len(cells.vertices), len(nodes))
    if not shape[0]:
        raise InputError("The mesh has no cells. Pass at least one row in cells.")
    if not callable(values):
        array = as_numbers(values, "values", allow_complex=True)
        if array.shape[:2] != shape or not array.size:
            raise InputError(
                f"values must have shape ({shape[0]}, {shape[1]}, *value_shape), a row for each "
                f"cell at the points of lattice(d, {degree}), not {array.shape}."
            )
        return array
    count = shape[0] * shape[1]
    gdim = cells.points.shape[1]
    check_memory(8 * count * (gdim + 2), f"{count} lattice points", "Lower the degree")
    x = (nodes @ cells.points[cells.vertices]).reshape(count, gdim)
    array = as_numbers(values(x), "The result of values(x)", allow_complex=True)
    if array.shape[:1] != (count,) or not array.size:
        raise InputError(
            f"values(x) must return shape ({count}, *value_shape) for x of shape {x.shape}, not "
            f"{array.shape}. Each row of x is a point: its first coordinates are x[:, 0]."
        )
    return array.reshape(*shape, *array.shape[1:])


def check_finite(cells: Cells, values: Array) -> None:
    """Refuse `values` `(cells, M, m)` that would spread NaN through the output layer."""
    if not np.isfinite(values).all():
        cell = int(np.isfinite(values).all(axis=(1, 2)).argmin())
        raise InputError(
            f"{cells.name(cell)} has a NaN or infinite value. Check that the solve converged."
        )
