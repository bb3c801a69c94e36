"""A half-open decomposition from the topology alone, by peeling cells off the boundary.

A peeled cell keeps the faces that no remaining cell has. Every triangulated disk peels down to one
triangle, and every annulus to a ring in which each triangle spans both boundaries. In higher
dimensions the search may fail where a decomposition exists.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.regions import claims
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.kernels.jit import compiled_kernel
from dolfinx_mlp.mesh.faces import canonical_order, centroids
from dolfinx_mlp.mesh.facets import match_facets
from dolfinx_mlp.shapes.simplex import simplex

WAY_OUT = 'The constructions "auto", "averaged" and "prescribed-skeleton" work on any mesh.'


def search_decomposition(corners: Array) -> Array:
    """The closed facets `(cells, d + 1)` of a whole mesh with vertices at `(cells, d + 1, d)`."""
    count, _, dim = corners.shape
    labels, first = label_rows(corners.reshape(-1, dim))
    points = corners.reshape(-1, dim)[first]
    cells = labels.reshape(count, dim + 1)
    order = canonical_order(points, cells)
    cells = cells[order]
    supports = simplex(dim).faces
    cell = np.arange(count).repeat(len(supports))
    face_corners = np.tile(supports, (count, 1))
    faces, first = label_rows(centroids(points, cells[cell], face_corners))
    if dim % 2 == 0:
        _check_euler(cells, cell[first], face_corners[first].sum(axis=1) - 1)

    neighbours = match_facets(simplex(dim), points, cells).neighbours
    closed = np.ones(cells.shape, bool)
    faces = faces.reshape(count, -1)
    cell, i = np.nonzero(neighbours < 0)
    exposed = np.zeros(len(first), bool)
    exposed[faces[cell][~supports.T[i]]] = True
    remaining = _peel(neighbours, faces, np.bincount(faces.ravel()), exposed, closed)
    _orient_rings(neighbours, remaining, closed)
    owners = np.bincount(faces[claims(closed[:, None], supports)], minlength=len(first))
    if (owners != 1).any():
        raise InputError(
            "No half-open decomposition was found: the domain is not star-shaped, and the search "
            f"for another one did not succeed. {WAY_OUT}"
        )
    return closed[np.argsort(order)]


def _check_euler(cells: Array, face_cells: Array, face_dims: Array) -> None:
    """In even dimensions each half-open cell adds 0 or 1 to its part's Euler characteristic."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    size = cells.max() + 1
    edges = (cells[:, :-1].ravel(), cells[:, 1:].ravel())
    graph = coo_array((np.ones(len(edges[0])), edges), shape=(size, size))
    parts, part_of = connected_components(graph, directed=False)
    cell_parts = part_of[cells[:, 0]]
    euler = np.bincount(cell_parts) + np.bincount(cell_parts[face_cells], (-1) ** face_dims)
    if euler.min() < 0:
        whole = "the mesh" if parts == 1 else "a connected part of the mesh"
        raise InputError(
            f"No half-open decomposition can exist: {whole} has Euler characteristic "
            f"{int(euler.min())}, and a negative one rules it out. {WAY_OUT}"
        )


@compiled_kernel
def _peel(neighbours: Array, faces: Array, holders: Array, exposed: Array, closed: Array) -> Array:
    """Peel while the rest keeps its shape; return the cells that remain."""
    count, size = neighbours.shape
    everything = 2**size - 1
    remaining = np.ones(count, np.bool_)
    stack = np.empty(count * (size + 1), np.int32)
    for start in range(count):
        stack[0] = start
        depth = 1
        while depth:
            depth -= 1
            cell = stack[depth]
            shared = 0
            for i in range(size):
                shared |= (neighbours[cell, i] >= 0 and remaining[neighbours[cell, i]]) << i
            if not remaining[cell] or shared == 0 or shared == everything:
                continue
            # The cell would keep all faces that contain `least`, and expose the face opposite.
            least = faces[cell, shared - 1]
            opposite = faces[cell, (everything ^ shared) - 1]
            if holders[least] > 1 or exposed[opposite]:
                continue
            remaining[cell] = False
            for face in faces[cell]:
                holders[face] -= 1
                exposed[face] = True
            for i in range(size):
                if (shared >> i) & 1:
                    closed[cell, i] = False
                    stack[depth] = neighbours[cell, i]
                    depth += 1
    return remaining


@compiled_kernel
def _orient_rings(neighbours: Array, remaining: Array, closed: Array) -> None:
    """Walk around each ring, opening every cell toward the one before it."""
    visited = np.zeros(len(remaining), np.bool_)
    for start in range(len(remaining)):
        before = -1
        cell = start
        while remaining[cell] and not visited[cell]:
            visited[cell] = True
            ahead = -1
            for other in neighbours[cell]:
                if other >= 0 and other != before and remaining[other]:
                    ahead = other
            if ahead < 0:
                break
            for i in range(neighbours.shape[1]):
                closed[ahead, i] &= neighbours[ahead, i] != cell
            before = cell
            cell = ahead
