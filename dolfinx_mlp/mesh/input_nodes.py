"""The nodes of a rank's cells as the user gave them.

The hidden layers come from coordinates alone. Only these numbers tell the two faces of a crack
apart, and only this order makes the same mesh again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import as_keys, compact, hash_rows, join_numbered
from dolfinx_mlp.shapes.element import Element
from dolfinx_mlp.shapes.shape import Shape


@dataclass(frozen=True)
class NodeLayout:
    """What the nodes of all cells have in common.

    Attributes:
        element: That of the geometry. Its value has as many entries as a node has coordinates.
        degree: That of the lattice that holds that element.
        node_count: The number G of a cell's nodes.
        corners: Which of them are the vertices.
        lattice: Which are that lattice; empty if some of its points are no nodes.
        is_single: Whether the coordinates were rounded to float32.
        piece_starts: For a mesh in pieces, the first number of each piece's nodes.
    """

    element: Element
    degree: int
    node_count: int
    corners: tuple[int, ...]
    lattice: tuple[int, ...]
    is_single: bool
    piece_starts: tuple[int, ...] = ()

    @property
    def gdim(self) -> int:
        return self.element.value_shape[0]


@dataclass(frozen=True, eq=False)
class InputNodes:
    """The N nodes that some cells use.

    Attributes:
        coordinates: `(N, gdim)`.
        numbers: `(N,)`, the same on all ranks. They may have gaps.
        cells: `(cells, G)`, rows of those arrays, in DOLFINx's order.
        reference: `(G, 1 + tdim)`: what a cell's nodes are for x = 1, and on the reference cell.
        to_lattice: `(M, G)`, from a cell's nodes to its lattice; empty if the layout picks that.
        vertex_numbers: `(N,)`, if the topology takes several nodes for one vertex, as that of a
            periodic mesh does.
    """

    layout: NodeLayout
    coordinates: Array
    numbers: Array
    cells: Array
    reference: Array
    to_lattice: Array
    vertex_numbers: Array | None = None

    @classmethod
    def of_vertices(
        cls, shape: Shape, coordinates: Array, numbers: Array, cells: Array, is_single: bool
    ) -> "InputNodes":
        """Those of cells whose only nodes are their vertices."""
        gdim = coordinates.shape[1]
        corners = tuple(range(len(shape.at_vertices)))
        element = Element("P", (gdim,), degree=1, block_shape=(gdim,))
        layout = NodeLayout(element, 1, len(corners), corners, corners, is_single)
        reference = np.insert(shape.coordinates(shape.at_vertices), 0, 1, axis=1).astype(float)
        return cls(layout, coordinates, numbers, cells, reference, np.empty((0, len(corners))))

    def take(self, cells: Array) -> "InputNodes":
        """Those of some `cells`, in their order."""
        rows, renumbered = compact(self.cells[cells], len(self.numbers))
        return replace(
            self,
            coordinates=self.coordinates[rows],
            numbers=self.numbers[rows],
            cells=renumbered,
            vertex_numbers=None if self.vertex_numbers is None else self.vertex_numbers[rows],
        )


def node_hashes(coordinates: Array) -> Array:
    """Hashes `(N,)` of some `coordinates` `(N, gdim)`, which padding with zeros does not change."""
    padded = np.zeros((len(coordinates), max(coordinates.shape[1], 3)))
    padded[:, : coordinates.shape[1]] = coordinates
    return hash_rows(as_keys(padded), 0)


def given_cell_hashes(coordinates: Array, cells: Array) -> Array:
    """Hashes `(n,)` that are equal for `cells` `(n, G)` with the same nodes in one order."""
    return hash_rows(node_hashes(coordinates).take(cells).view(np.int64), 0)


def join_input_nodes(parts: Sequence[InputNodes]) -> InputNodes:
    """Those of the cells of all `parts`, by ascending number."""
    numbers, kept, cells = join_numbered(
        [part.numbers for part in parts], [part.cells for part in parts]
    )
    coordinates = np.concatenate([part.coordinates for part in parts])[kept]
    # A part without cells may not have the element's tables.
    fullest = max(parts, key=lambda part: len(part.cells))
    joined = replace(fullest, coordinates=coordinates, numbers=numbers, cells=cells)
    of_vertices = [part.vertex_numbers for part in parts if part.vertex_numbers is not None]
    if not of_vertices:
        return joined
    return replace(joined, vertex_numbers=np.concatenate(of_vertices)[kept])
