"""The facets of a mesh: who shares them, their normals, and the cells' heights over them."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import row_precedes
from dolfinx_mlp.kernels.jit import axes_of, inlined, kernel
from dolfinx_mlp.shapes.ordering import distinct_orders
from dolfinx_mlp.shapes.shape import Shape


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


def find_facets(shape: Shape, points: Array, cells: Array, slopes: Array | None = None) -> Facets:
    """The facets of `cells` `(cells, V)`, whose vertices are in `order_vertices` order.

    Neighbours share a facet's number only if they share its normal: embedded cells do not, nor
    mapped ones, whose forms have the gradients `slopes` `(cells, F, d)`.
    """
    rows, corners, dim = cells, shape.facet_vertices, points.shape[1]
    if not shape.is_simplex:
        rows, corners = (
            _sorted_facets(shape, points, cells),
            np.arange(corners.size).reshape(corners.shape),
        )
    neighbours, of_cell = np.full((2, len(cells), shape.facet_count), -1, np.int32)
    vertices = np.empty((of_cell.size + 1, corners.shape[1]), np.int32)
    chains = np.full(2 * len(points), -1, np.int32), np.empty((of_cell.size, 2), np.int32)
    count = _pair_facets(rows, corners, *chains, vertices, neighbours, of_cell)
    if slopes is None and shape.dim == dim:
        vertices = vertices[:count].copy()
        normals, skew = unit_normals(points, vertices)
    else:
        vertices = vertices.take(of_cell.ravel(), axis=0)
        of_cell = np.arange(of_cell.size, dtype=np.int32).reshape(of_cell.shape)
        if slopes is not None:
            with np.errstate(all="ignore"):
                heights = 1 / np.sqrt(sum(axis**2 for axis in slopes.transpose(2, 0, 1)))
                normals = (slopes * heights[..., None]).reshape(-1, dim)
            return Facets(neighbours, of_cell, vertices, normals, np.ones(len(normals)), heights)
        spans = np.column_stack([vertices[:, : shape.dim], cells[:, shape.tops].ravel()])
        frames, skew = complete_frames(points, spans, range(shape.dim - 1, shape.dim))
        normals = frames.reshape(-1, dim)
    facets = Facets(neighbours, of_cell, vertices, normals, skew, np.empty(of_cell.shape))
    _measure_heights(points, cells, shape.tops, facets, axes_of(dim))
    return facets


def _sorted_facets(shape: Shape, points: Array, cells: Array) -> Array:
    """The facets' vertices `(cells, F·w)`, each in the order of their coordinates."""
    width, rows = shape.facet_vertices.shape[1], []
    for corners in map(np.unique, shape.facet_vertices):
        ordered = sort_vertices(points, cells.take(corners, axis=1))[0]
        rows.append(
            ordered if len(corners) == width else ordered.take(range(width), 1, mode="clip")
        )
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
    ranks, digits = np.argsort(orders, axis=1), cells.shape[1] ** np.arange(cells.shape[1])[::-1]
    order = shape.symmetries[(ranks[:, shape.symmetries] @ digits).argmin(axis=1)].astype(np.int8)
    order = order.take(kinds, axis=0)
    return np.take_along_axis(cells, order, axis=1), order


def sort_vertices(points: Array, cells: Array) -> tuple[Array, Array]:
    """Order each row of `cells` by its coordinates, which no numbering or partition changes.

    Returns:
        The cells, and the old place `(cells, V)` of each of their vertices.
    """
    ordered, order = np.empty(cells.shape, np.int32), np.empty(cells.shape, np.int8)
    _sort_vertices(points, cells, ordered, order)
    return ordered, order


@kernel
def _sort_vertices(points: Array, cells: Array, ordered: Array, order: Array) -> None:
    for cell in range(len(cells)):
        for i in range(cells.shape[1]):
            vertex, place = cells[cell, i], i
            while place and row_precedes(points, vertex, points, ordered[cell, place - 1]):
                ordered[cell, place] = ordered[cell, place - 1]
                order[cell, place] = order[cell, place - 1]
                place -= 1
            ordered[cell, place], order[cell, place] = vertex, i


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
    (size, width), count = corners.shape, 0
    for cell in range(len(cells)):
        for i in range(size):
            new = np.uint64(count)
            for k in range(width):
                vertices[new, k] = cells[cell, np.uint64(corners[i, k])]
            bucket = np.uint32(vertices[new, 0] + vertices[new, width - 1])
            before, facet = -1, heads[bucket]
            while facet >= 0:
                same = True
                for k in range(width):
                    same &= vertices[new, k] == vertices[np.uint32(facet), k]
                if same:
                    break
                before, facet = facet, links[facet, 0]
            if facet < 0:
                links[new, 0], links[new, 1], heads[bucket] = heads[bucket], cell, count
                of_cell[cell, i] = count
                count += 1
                continue
            other = neighbours[cell, i] = links[facet, 1]
            for j in range(size):
                neighbours[other, j] = cell if of_cell[other, j] == facet else neighbours[other, j]
            of_cell[cell, i] = facet
            if before < 0:
                heads[bucket] = links[facet, 0]
            else:
                links[before, 0] = links[facet, 0]
    return count


@kernel
def _measure_heights(points: Array, cells: Array, tops: Array, facets: Facets, axes: tuple) -> None:
    _, of_cell, vertices, normals, _, heights = facets
    for cell in range(len(cells)):
        for i in range(len(tops)):
            facet, height = np.uint32(of_cell[cell, i]), 0.0
            top, base = np.uint32(cells[cell, tops[i]]), np.uint32(vertices[facet, 0])
            for j in range(len(axes)):
                height += normals[facet, j] * (points[top, j] - points[base, j])
            heights[cell, i] = height


@inlined
def orthonormalize(frame: Array, row: int, dim: int) -> float:
    """Make `frame[row]` a unit vector normal to the rows above; return the share that was so.

    Projecting twice leaves the row normal to the others to rounding, even on a needle, where a
    cross product does not.
    """
    largest = 0.0
    for j in range(dim):
        largest = max(largest, abs(frame[row, j]))
    for j in range(dim):
        frame[row, j] /= largest
    for _ in range(2):
        for above in range(row):
            along = 0.0
            for j in range(dim):
                along += frame[row, j] * frame[above, j]
            for j in range(dim):
                frame[row, j] -= along * frame[above, j]
    square = 0.0
    for j in range(dim):
        square += frame[row, j] * frame[row, j]
    length = np.sqrt(square)
    for j in range(dim):
        frame[row, j] /= length
    return length


def generic_direction(dim: int) -> Array:
    """A vector `(dim,)` in (0, 1)^dim that no simple plane contains."""
    return np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0, 23.0][:dim]) % 1


def unit_normals(points: Array, vertices: Array) -> tuple[Array, Array]:
    """Normals `(n, d)` of the planes through `vertices` `(n, w)`, and their `Facets.skew`."""
    dim = points.shape[1]
    frames, skew = complete_frames(points, vertices[:, :dim], range(dim - 1, dim))
    return frames.reshape(-1, dim), skew


def complete_frames(points: Array, spans: Array, rows: range) -> tuple[Array, Array]:
    """Some `rows` `(n, r, d)` of orthonormal frames that begin with the edges of `spans` `(n, w)`.

    Parallel rows get the same sign. The second result is how far from orthogonal the edges were.
    """
    dim, spans = points.shape[1], np.ascontiguousarray(spans)
    frames, skew = np.empty((len(spans), len(rows), dim)), np.empty(len(spans))
    scratch, upward = np.empty((dim, dim)), generic_direction(dim)
    _complete_frames(points, spans, rows.start, upward, scratch, frames, skew, axes_of(dim))
    return frames, skew


@kernel
def _complete_frames(
    points: Array,
    spans: Array,
    first: int,
    upward: Array,
    frame: Array,
    frames: Array,
    skew: Array,
    axes: tuple,
) -> None:
    dim, edges = len(axes), spans.shape[1] - 1
    for item in range(len(spans)):
        share, base = 1.0, np.uint32(spans[item, 0])
        for row in range(dim):
            if row >= first + frames.shape[1]:
                break
            if row < edges:
                for j in range(dim):
                    frame[row, j] = points[np.uint32(spans[item, row + 1]), j] - points[base, j]
            else:
                freest, least = 0, np.inf
                for j in range(dim):
                    spanned = 0.0
                    for above in range(row):
                        spanned += frame[above, j] * frame[above, j]
                    freest, least = (j, spanned) if spanned < least else (freest, least)
                for j in range(dim):
                    frame[row, j] = j == freest
            kept = orthonormalize(frame, row, dim)
            share *= kept if row < edges else 1.0
            if row >= first:
                rise = 0.0
                for j in range(dim):
                    rise += frame[row, j] * upward[j]
                for j in range(dim):
                    frames[item, row - first, j] = (-1.0 if rise < 0 else 1.0) * frame[row, j] + 0.0
        skew[item] = 1 / share
