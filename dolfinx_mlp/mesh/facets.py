"""The facets of a mesh: who shares them, their normals, and the cells' heights over them."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import row_precedes
from dolfinx_mlp.kernels.jit import axes_of, kernel
from dolfinx_mlp.mesh.frames import complete_frames, unit_normals
from dolfinx_mlp.shapes.ordering import distinct_orders
from dolfinx_mlp.shapes.shape import Shape

# The columns of a facet's links, while it waits for its second cell.
NEXT = 0
CELL = 1


class Matching(NamedTuple):
    """The first three arrays of `Facets`, with one number for each facet of any kind of cell."""

    neighbours: Array
    of_cell: Array
    vertices: Array


class Facets(NamedTuple):
    """A cell's facet `i` is where its form `i` is zero.

    Attributes:
        neighbours: `(cells, F)`, the cell across each facet, or -1.
        of_cell: `(cells, F)`, the number of each facet.
        vertices: `(facets, w)`, in the order of their coordinates.
        normals: `(facets, d)`, of unit length.
        skew: `(facets,)`, the factor by which rounding may have turned the normal.
        heights: `(cells, F)`, of each cell over each facet, signed along the normal.
    """

    neighbours: Array
    of_cell: Array
    vertices: Array
    normals: Array
    skew: Array
    heights: Array

    def gradients(self, cells: Array | slice = slice(None)) -> Array:
        """The gradients `(cells, F, d)` of the forms."""
        return self.normals.take(self.of_cell[cells], axis=0) / self.heights[cells][:, :, None]

    def unpaired(self) -> Array:
        """The vertices `(n, w)` of the facets that have only one of these cells."""
        return self.vertices[self.of_cell[self.neighbours < 0]]


def measure_facets(
    shape: Shape, points: Array, cells: Array, matching: Matching, slopes: Array | None
) -> Facets:
    """The facets of `cells` `(cells, V)`, whose vertices are in `order_vertices` order.

    Neighbours share a facet's number only if they share its normal: embedded cells do not, nor
    mapped ones, whose forms have the gradients `slopes` `(cells, F, d)`.
    """
    dim = points.shape[1]
    neighbours, of_cell, vertices = matching
    if slopes is not None or shape.dim < dim:
        vertices = vertices.take(of_cell.ravel(), axis=0)
        of_cell = np.arange(of_cell.size, dtype=np.int32).reshape(of_cell.shape)
    if slopes is not None:
        with np.errstate(all="ignore"):
            heights = 1 / np.sqrt(sum(axis**2 for axis in slopes.transpose(2, 0, 1)))
            normals = (slopes * heights[..., None]).reshape(-1, dim)
        return Facets(neighbours, of_cell, vertices, normals, np.ones(len(normals)), heights)

    if shape.dim == dim:
        normals, skew = unit_normals(points, vertices)
    else:
        # The normal of an embedded cell's facet lies in the cell.
        spans = np.column_stack([vertices[:, : shape.dim], cells[:, shape.tops].ravel()])
        frames, skew = complete_frames(points, spans, range(shape.dim - 1, shape.dim))
        normals = frames.reshape(-1, dim)
    facets = Facets(neighbours, of_cell, vertices, normals, skew, np.empty(of_cell.shape))
    _measure_heights(points, cells, shape.tops, facets, axes_of(dim))
    return facets


def match_facets(shape: Shape, points: Array, cells: Array) -> Matching:
    """Pair the facets of `cells` `(cells, V)`, whose vertices are in `order_vertices` order."""
    corners = shape.facet_vertices
    if not shape.is_simplex:
        cells = _sorted_facets(shape, points, cells)
        corners = np.arange(corners.size).reshape(corners.shape)
    neighbours = np.full((len(cells), shape.facet_count), -1, np.int32)
    of_cell = neighbours.copy()
    vertices = np.empty((of_cell.size + 1, corners.shape[1]), np.int32)
    heads = np.full(2 * len(points), -1, np.int32)
    links = np.empty((of_cell.size, 2), np.int32)
    count = _pair_facets(cells, corners, heads, links, vertices, neighbours, of_cell)
    return Matching(neighbours, of_cell, vertices[:count].copy())


def _sorted_facets(shape: Shape, points: Array, cells: Array) -> Array:
    """The facets' vertices `(cells, F·w)`, each in the order of their coordinates."""
    width = shape.facet_vertices.shape[1]
    rows = []
    for corners in map(np.unique, shape.facet_vertices):
        ordered = sort_vertices(points, cells.take(corners, axis=1))[0]
        if len(corners) < width:
            ordered = ordered.take(range(width), axis=1, mode="clip")
        rows.append(ordered)
    return np.hstack(rows)


def cell_normals(shape: Shape, points: Array, cells: Array) -> Array:
    """Unit vectors `(cells, d - tdim, d)` that are normal to each cell and to each other."""
    if shape.dim == points.shape[1]:
        return np.empty((len(cells), 0, shape.dim))
    spans = cells.take([0, *shape.frame], axis=1)
    return complete_frames(points, spans, range(shape.dim, points.shape[1]))[0]


def order_vertices(shape: Shape, points: Array, cells: Array) -> tuple[Array, Array]:
    """As `sort_vertices`, but by the first symmetry of the `shape` in that order."""
    ordered, order = sort_vertices(points, cells)
    if shape.is_simplex:
        return ordered, order
    kinds, orders = distinct_orders(order)
    ranks = np.argsort(orders, axis=1)
    digits = cells.shape[1] ** np.arange(cells.shape[1])[::-1]
    order = shape.symmetries[(ranks[:, shape.symmetries] @ digits).argmin(axis=1)].astype(np.int8)
    order = order.take(kinds, axis=0)
    return np.take_along_axis(cells, order, axis=1), order


def sort_vertices(points: Array, cells: Array) -> tuple[Array, Array]:
    """Order each row of `cells` by its coordinates, which no numbering or partition changes.

    Returns:
        The cells, and the old place `(cells, V)` of each of their vertices.
    """
    ordered = np.empty(cells.shape, np.int32)
    order = np.empty(cells.shape, np.int8)
    _sort_vertices(points, cells, ordered, order)
    return ordered, order


@kernel
def _sort_vertices(points: Array, cells: Array, ordered: Array, order: Array) -> None:
    for cell in range(len(cells)):
        for i in range(cells.shape[1]):
            vertex = cells[cell, i]
            place = i
            while place and row_precedes(points, vertex, points, ordered[cell, place - 1]):
                ordered[cell, place] = ordered[cell, place - 1]
                order[cell, place] = order[cell, place - 1]
                place -= 1
            ordered[cell, place] = vertex
            order[cell, place] = i


@kernel
def _pair_facets(
    cells: Array,
    corners: Array,
    heads: Array,
    links: Array,
    vertices: Array,
    neighbours: Array,
    of_cell: Array,
) -> int:
    """Count the distinct facets `cells[:, corners]`, and fill the last three arrays.

    Unpaired facets wait in chains, whose `heads` are found by the sum of their first and last
    vertex. A facet's `links` are the next in its chain, and its cell.
    """
    size, width = corners.shape
    count = 0
    for cell in range(len(cells)):
        for i in range(size):
            new = np.uint64(count)
            for k in range(width):
                vertices[new, k] = cells[cell, np.uint64(corners[i, k])]
            bucket = np.uint32(vertices[new, 0] + vertices[new, width - 1])
            before = -1
            facet = heads[bucket]
            while facet >= 0:
                same = True
                for k in range(width):
                    same &= vertices[new, k] == vertices[np.uint32(facet), k]
                if same:
                    break
                before = facet
                facet = links[facet, NEXT]
            if facet < 0:
                links[new, NEXT] = heads[bucket]
                links[new, CELL] = cell
                heads[bucket] = count
                of_cell[cell, i] = count
                count += 1
                continue
            other = links[facet, CELL]
            neighbours[cell, i] = other
            for j in range(size):
                neighbours[other, j] = cell if of_cell[other, j] == facet else neighbours[other, j]
            of_cell[cell, i] = facet
            # A facet that has both its cells leaves the chain.
            if before < 0:
                heads[bucket] = links[facet, NEXT]
            else:
                links[before, NEXT] = links[facet, NEXT]
    return count


@kernel
def _measure_heights(points: Array, cells: Array, tops: Array, facets: Facets, axes: tuple) -> None:
    of_cell = facets.of_cell
    vertices = facets.vertices
    normals = facets.normals
    heights = facets.heights
    for cell in range(len(cells)):
        for i in range(len(tops)):
            facet = np.uint32(of_cell[cell, i])
            height = 0.0
            top = np.uint32(cells[cell, tops[i]])
            base = np.uint32(vertices[facet, 0])
            for j in range(len(axes)):
                height += normals[facet, j] * (points[top, j] - points[base, j])
            heights[cell, i] = height
