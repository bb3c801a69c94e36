"""The facets of a mesh: who shares them, their normals, and the cells' heights over them."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.groups import row_precedes
from dolfinx_mlp.jit import axes_of, inlined, kernel


@dataclass(frozen=True)
class Facets:
    """A cell's facet `i` is opposite its vertex `i`.

    Attributes:
        neighbours: `(cells, d + 1)`, the cell across each facet, or -1.
        of_cell: `(cells, d + 1)`, the number of each facet.
        vertices: `(facets, d)`.
        normals: `(facets, d)`, of unit length.
        skew: `(facets,)`, the factor by which rounding may have turned the normal.
        heights: `(cells, d + 1)`, of each vertex over its facet, signed along the normal.
    """

    neighbours: Array
    of_cell: Array
    vertices: Array
    normals: Array
    skew: Array
    heights: Array

    def gradients(self, cells: Array | slice = slice(None)) -> Array:
        """The gradients `(cells, d + 1, d)` of the barycentric coordinates."""
        return self.normals.take(self.of_cell[cells], axis=0) / self.heights[cells][:, :, None]


def find_facets(points: Array, cells: Array) -> Facets:
    """The facets of `cells` `(cells, d + 1)`, whose vertices are in `sort_vertices` order."""
    axes = axes_of(points.shape[1])
    twins = _pair_facets(cells, len(points), axes)
    count = twins.size - np.count_nonzero(twins >= 0) // 2
    of_cell, vertices = np.empty_like(cells), np.empty((count, len(axes)), np.int32)
    _number_facets(cells, twins, of_cell, vertices, axes)
    normals, skew = unit_normals(points, vertices)
    heights = np.empty(cells.shape)
    _measure_heights(points, cells, of_cell, normals, heights, axes)
    twins //= len(axes) + 1
    return Facets(twins.reshape(cells.shape), of_cell, vertices, normals, skew, heights)


def sort_vertices(points: Array, cells: Array) -> tuple[Array, Array]:
    """Order each cell's vertices by their coordinates, which no numbering or partition changes.

    Returns:
        The cells, and the old place `(cells, d + 1)` of each of their vertices.
    """
    ordered, order = np.empty(cells.shape, np.int32), np.empty(cells.shape, np.int8)
    _sort_vertices(points, cells, ordered, order, axes_of(points.shape[1]))
    return ordered, order


@kernel
def _sort_vertices(points: Array, cells: Array, ordered: Array, order: Array, axes: tuple) -> None:
    for cell in range(len(cells)):
        for i in range(len(axes) + 1):
            vertex, place = cells[cell, i], i
            while place and row_precedes(points, vertex, points, ordered[cell, place - 1]):
                ordered[cell, place] = ordered[cell, place - 1]
                order[cell, place] = order[cell, place - 1]
                place -= 1
            ordered[cell, place], order[cell, place] = vertex, i


@kernel
def _pair_facets(cells: Array, vertex_count: int, axes: tuple) -> Array:
    """For each place `cell·(d + 1) + i`, the other place that has the same facet, or -1."""
    size = len(axes) + 1
    twins = np.full(cells.size, -1, np.int32)
    # Unpaired facets wait in chains, found by the sum of their first and last vertex.
    heads = np.full(2 * vertex_count, -1, np.int32)
    links = np.empty(cells.size, np.int32)
    for cell in range(len(cells)):
        for i in range(size):
            first, last = cells[cell, int(i == 0)], cells[cell, size - 1 - (i == size - 1)]
            bucket = np.uint32(first + last)
            place, before, waiting = cell * size + i, -1, heads[bucket]
            while waiting >= 0:
                other, j, same = waiting // size, waiting % size, True
                for k in range(size - 1):
                    same &= cells[cell, k + (k >= i)] == cells[other, k + (k >= j)]
                if same:
                    break
                before, waiting = waiting, links[waiting]
            if waiting < 0:
                links[place], heads[bucket] = heads[bucket], place
                continue
            twins[place], twins[waiting] = waiting, place
            if before < 0:
                heads[bucket] = links[waiting]
            else:
                links[before] = links[waiting]
    return twins


@kernel
def _number_facets(
    cells: Array, twins: Array, of_cell: Array, vertices: Array, axes: tuple
) -> None:
    size, count = len(axes) + 1, 0
    for cell in range(len(cells)):
        for i in range(size):
            twin = twins[cell * size + i]
            if 0 <= twin < cell * size + i:
                of_cell[cell, i] = of_cell[twin // size, twin % size]
                continue
            for k in range(size - 1):
                vertices[count, k] = cells[cell, k + (k >= i)]
            of_cell[cell, i] = count
            count += 1


@kernel
def _measure_heights(
    points: Array, cells: Array, of_cell: Array, normals: Array, heights: Array, axes: tuple
) -> None:
    for cell in range(len(cells)):
        for i in range(len(axes) + 1):
            top, base, height = cells[cell, i], cells[cell, int(i == 0)], 0.0
            for j in range(len(axes)):
                height += normals[of_cell[cell, i], j] * (points[top, j] - points[base, j])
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
    """Normals `(n, d)` of the planes through `vertices` `(n, d)`, and their `Facets.skew`.

    Parallel planes get normals of the same sign.
    """
    dim = points.shape[1]
    normals, skew = np.empty(vertices.shape), np.empty(len(vertices))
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
