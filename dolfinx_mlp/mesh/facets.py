"""The facets of a mesh: who shares them, their normals, and the cells' heights over them."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import row_precedes
from dolfinx_mlp.kernels.jit import axes_of, inlined, kernel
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


def find_facets(shape: Shape, points: Array, cells: Array) -> Facets:
    """The facets of `cells` `(cells, V)`, whose vertices are in `sort_vertices` order."""
    neighbours, of_cell = np.full((2, len(cells), shape.facet_count), -1, np.int32)
    vertices = np.empty((of_cell.size + 1, shape.facet_vertices.shape[1]), np.int32)
    chains = np.full(2 * len(points), -1, np.int32), np.empty((of_cell.size, 2), np.int32)
    count = _pair_facets(cells, shape.facet_vertices, *chains, vertices, neighbours, of_cell)
    vertices = vertices[:count].copy()
    normals, skew = unit_normals(points, vertices)
    facets = Facets(neighbours, of_cell, vertices, normals, skew, np.empty(of_cell.shape))
    _measure_heights(points, cells, shape.tops, facets, axes_of(points.shape[1]))
    return facets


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
    """Normals `(n, d)` of the planes through `vertices` `(n, w)`, and their `Facets.skew`.

    Parallel planes get normals of the same sign.
    """
    dim = points.shape[1]
    normals, skew = np.empty((len(vertices), dim)), np.empty(len(vertices))
    _unit_normals(points, vertices, generic_direction(dim), normals, skew, axes_of(dim))
    return normals, skew


@kernel
def _unit_normals(
    points: Array, vertices: Array, upward: Array, normals: Array, skew: Array, axes: tuple
) -> None:
    dim = len(axes)
    frame = np.empty((dim, dim))
    for facet in range(len(vertices)):
        share = 1.0
        for row in range(dim - 1):
            for j in range(dim):
                frame[row, j] = points[vertices[facet, row + 1], j] - points[vertices[facet, 0], j]
            share *= orthonormalize(frame, row, dim)
        freest, least = 0, np.inf
        for j in range(dim):
            spanned = 0.0
            for row in range(dim - 1):
                spanned += frame[row, j] * frame[row, j]
            if spanned < least:
                freest, least = j, spanned
        for j in range(dim):
            frame[dim - 1, j] = j == freest
        orthonormalize(frame, dim - 1, dim)
        rise = 0.0
        for j in range(dim):
            rise += frame[dim - 1, j] * upward[j]
        for j in range(dim):
            normals[facet, j] = np.copysign(1.0, rise) * frame[dim - 1, j] + 0.0
        skew[facet] = 1 / share
