"""The linear map from a function's DOFs to its lattice values."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.mesh.cells import Cells
from dolfinx_mlp.read.elements import is_uniform, tabulate
from dolfinx_mlp.shapes.ordering import Ordering
from dolfinx_mlp.tables import CellDofs


@dataclass(frozen=True)
class DofLayout:
    """What the map needs of a function space. They are copies, which let the space be freed.

    Attributes:
        blocks: `(cells, n)`, the owned cells' rows of the dofmap.
        block_size, map_block_size: The DOFs to an entry of `blocks`, and of the index map.
        first, ghosts: The global numbers of the index map's first entry and of its ghosts.
        size: The DOFs on all ranks.
        orientations: `(cells,)`, DOLFINx's permutation info.
    """

    element: Any
    blocks: Array
    block_size: int
    map_block_size: int
    first: int
    ghosts: Array
    size: int
    orientations: Array

    def local_dofs(self) -> Array:
        """The cells' DOFs `(cells, n·block_size)`, as places in this rank's vector."""
        size = self.block_size
        dofs = size * self.blocks[:, :, None] + np.arange(size, dtype=np.int32)
        return dofs.reshape(len(dofs), self.blocks.shape[1] * size)

    def global_dofs(self, length: int) -> Array:
        """The global numbers of the `length` entries of this rank's vector."""
        size = self.map_block_size
        owned = self.first + np.arange(length // size - len(self.ghosts))
        return (size * np.concatenate([owned, self.ghosts])[:, None] + np.arange(size)).ravel()


def dof_layout(space: Any) -> DofLayout:
    """Copy the layout of `space`. Collective."""
    dofmap, topology = space.dofmap, space.mesh.topology
    index_map, count = dofmap.index_map, topology.index_map(topology.dim).size_local
    if oriented := space.element.needs_dof_transformations:
        topology.create_entity_permutations()
    return DofLayout(
        space.ufl_element(),
        dofmap.list[:count].copy(),
        dofmap.bs,
        dofmap.index_map_bs,
        index_map.local_range[0],
        index_map.ghosts.copy(),
        index_map.size_global * dofmap.index_map_bs,
        topology.get_cell_permutation_info()[:count].copy() if oriented else np.zeros(count, "u1"),
    )


@dataclass(frozen=True)
class FunctionDofs:
    """A function's DOFs `vector` on this rank, as it was when it was read."""

    layout: DofLayout
    vector: Array
    cells: Cells
    degree: int
    ordering: Ordering

    def on_cells(self) -> CellDofs:
        """The DOFs of each cell, and the map to its lattice values."""
        layout, cells, shape = self.layout, self.cells, self.cells.shape
        points, local = shape.coordinates(shape.lattice(self.degree)), layout.local_dofs()
        basis = tabulate(
            layout.element, points, np.eye(cells.points.shape[1], shape.dim)[None], np.zeros(1, int)
        )
        size = (len(points) * basis.shape[2], local.shape[1])
        if is_uniform(layout.element):
            matrices, kinds = basis[0, self.ordering.positions], self.ordering.kinds
        else:
            check_memory(32 * len(local) * prod(size), "The map from DOFs", "Use more ranks")
            corners = cells.points[cells.vertices]
            jacobians = (corners[:, shape.frame] - corners[:, :1]).transpose(0, 2, 1)
            basis = tabulate(layout.element, points, jacobians, layout.orientations)
            matrices, kinds = self.ordering.apply(basis), np.arange(len(local), dtype=np.int32)
        return CellDofs(
            layout.global_dofs(len(self.vector))[local],
            self.vector.astype(np.result_type(self.vector, float))[local],
            matrices.reshape(len(matrices), *size),
            kinds,
            layout.size,
        )
