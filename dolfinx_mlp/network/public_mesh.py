"""The mesh as users see it: the arrays that they gave, in the order that they gave them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh.tags import NO_TAG, TagName


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A network's mesh, from `Network.mesh`. Its arrays are read-only.

    Attributes:
        nodes: `(N, d)`, those that some cell has, in the order of their numbers in the input.
        cells: `(cells, G)`, each cell's rows of `nodes`, in DOLFINx's order. The numbers from
            `locate` are the rows of this array.
        cell_type: DOLFINx's name, such as "triangle". Past three dimensions it is "simplex".
        degree: That of the geometry, as it was given.
        cell_tags: `(cells,)`, with -1 for none.
        facet_tags: `(cells, F)`, for each cell's facets in DOLFINx's order, with -1 for none.
    """

    nodes: Array
    cells: Array
    cell_type: str
    degree: int
    cell_tags: Array
    facet_tags: Array
    _names: tuple[TagName, ...]

    def __post_init__(self) -> None:
        for array in (self.nodes, self.cells, self.cell_tags, self.facet_tags):
            array.flags.writeable = False

    def __reduce__(self) -> tuple[object, ...]:
        names = tuple(map(tuple, self._names))
        arrays = (self.nodes, self.cells, self.cell_type, self.degree)
        return Mesh, (*arrays, self.cell_tags, self.facet_tags, names)

    @property
    def tag_names(self) -> Mapping[str, tuple[int, int]]:
        """Each name's dimension and number."""
        return {name: (dim, number) for name, dim, number in self._names}

    def __repr__(self) -> str:
        cells = f"{len(self.cells):,} {self.cell_type} cells of degree {self.degree}"
        return f"Mesh: {len(self.nodes):,} nodes in R^{self.nodes.shape[1]}, {cells}"


def public_mesh(partition: Partition) -> Mesh:
    """That of a network which one process holds."""
    return partition.remembered("public mesh", lambda: _make(partition))


def _make(partition: Partition) -> Mesh:
    mesh = partition.tables.mesh
    nodes = partition.require_input_nodes()
    assert mesh.cell_numbers is not None
    by_number = np.argsort(mesh.cell_numbers)
    if not np.array_equal(mesh.cell_numbers[by_number], np.arange(len(by_number))):
        raise InputError(
            "This network's cells answer to the numbers of another mesh, as those of straighten() "
            "and of one rank's part do. Take the mesh from the network that it was made of."
        )
    node_order = np.argsort(nodes.numbers)
    cell_tags = np.full(len(by_number), NO_TAG, np.int32)
    if mesh.cell_tags is not None:
        cell_tags = mesh.cell_tags[by_number]
    return Mesh(
        nodes.coordinates[node_order, : mesh.points.shape[1]],
        np.argsort(node_order)[nodes.cells[by_number]],
        mesh.shape.dolfinx_name,
        nodes.layout.element.degree,
        cell_tags,
        mesh.facet_tags_as_given()[by_number],
        mesh.tag_names,
    )
