"""The nodes of a rank's cells as the user gave them.

The hidden layers come from coordinates alone. Only these numbers tell the two faces of a crack
apart, and only this order makes the same mesh again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import compact, join_numbered
from dolfinx_mlp.shapes.element import Element
from dolfinx_mlp.shapes.shape import Shape


@dataclass(frozen=True)
class NodeLayout:
    """What the nodes of all cells have in common.

    Attributes:
        element: That of the geometry. Its value has as many entries as a node has coordinates.
        node_count: The number G of a cell's nodes.
        corners: Which of them are the vertices.
        lattice: Which are the lattice of the element's degree; empty if they are not all there.
        is_single: Whether the coordinates were rounded to float32.
        piece_starts: For a mesh in pieces, the first number of each piece's nodes.
    """

    element: Element
    node_count: int
    corners: tuple[int, ...]
    lattice: tuple[int, ...]
    is_single: bool
    piece_starts: tuple[int, ...] = ()

    @property
    def gdim(self) -> int:
        return self.element.value_shape[0]

    @classmethod
    def of_vertices(cls, shape: Shape, gdim: int, is_single: bool) -> "NodeLayout":
        """That of cells whose only nodes are their vertices."""
        corners = tuple(range(len(shape.at_vertices)))
        element = Element("P", (gdim,), degree=1, block_shape=(gdim,))
        return cls(element, len(corners), corners, corners, is_single)


@dataclass(frozen=True, eq=False)
class InputNodes:
    """The N nodes that some cells use.

    Attributes:
        coordinates: `(N, gdim)`.
        numbers: `(N,)`, the same on all ranks. They may have gaps.
        cells: `(cells, G)`, rows of those arrays, in DOLFINx's order.
        vertex_numbers: `(N,)`, if the topology takes several nodes for one vertex, as that of a
            periodic mesh does.
    """

    layout: NodeLayout
    coordinates: Array
    numbers: Array
    cells: Array
    vertex_numbers: Array | None = None

    def take(self, cells: Array) -> "InputNodes":
        """Those of some `cells`, in their order."""
        rows, renumbered = compact(self.cells[cells], len(self.numbers))
        return InputNodes(
            self.layout,
            self.coordinates[rows],
            self.numbers[rows],
            renumbered,
            None if self.vertex_numbers is None else self.vertex_numbers[rows],
        )


def join_input_nodes(parts: Sequence[InputNodes]) -> InputNodes:
    """Those of the cells of all `parts`, by ascending number."""
    numbers, kept, cells = join_numbered(
        [part.numbers for part in parts], [part.cells for part in parts]
    )
    coordinates = np.concatenate([part.coordinates for part in parts])[kept]
    joined = InputNodes(parts[0].layout, coordinates, numbers, cells)
    of_vertices = [part.vertex_numbers for part in parts if part.vertex_numbers is not None]
    if not of_vertices:
        return joined
    return replace(joined, vertex_numbers=np.concatenate(of_vertices)[kept])
