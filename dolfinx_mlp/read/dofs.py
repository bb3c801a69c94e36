"""The linear map from a function's DOFs to its lattice values."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.mesh.cells import Cells
from dolfinx_mlp.read.elements import is_uniform, tabulate
from dolfinx_mlp.read.fit import Fit
from dolfinx_mlp.shapes.nodal import nodal_slopes
from dolfinx_mlp.shapes.ordering import Ordering
from dolfinx_mlp.tables import CellDofs
from dolfinx_mlp.tolerances import TABULATION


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


def dof_counts(space: Any) -> tuple[int, int]:
    """The DOFs in a cell, and on all ranks."""
    dofmap = space.dofmap
    return space.element.space_dimension, dofmap.index_map.size_global * dofmap.index_map_bs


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
    """A function's DOFs `vector` on this rank, as it was when it was read.

    Attributes:
        divisors: `(cells, M, m)`, the powers of q on the lattices; None if there are none.
    """

    layout: DofLayout
    vector: Array
    cells: Cells
    fit: Fit
    ordering: Ordering
    divisors: Array | None

    @property
    def owned_count(self) -> int:
        """The length of this rank's part of the global vector."""
        return len(self.vector) - len(self.layout.ghosts) * self.layout.map_block_size

    def on_cells(self) -> CellDofs:
        """The DOFs of each cell, and the map to its lattice values."""
        layout, shape, local = self.layout, self.cells.shape, self.layout.local_dofs()
        forms, gdim = self.fit.forms[: self.fit.used], self.cells.points.shape[1]

        def at_lattice(jacobians: Array, orientations: Array) -> Array:
            basis = tabulate(layout.element, shape.coordinates(forms), jacobians, orientations)
            flat = basis.reshape(*basis.shape[:2], prod(basis.shape[2:]))
            return self.fit.values(flat)

        basis = at_lattice(np.eye(gdim, shape.dim)[None, None], np.zeros(1, int))
        size = (basis.size // local.shape[1], local.shape[1])
        if is_uniform(layout.element):
            basis = np.where(np.abs(basis - basis.round()) <= TABULATION, basis.round(), basis)
            matrices, kinds = basis[0, self.ordering.positions], self.ordering.kinds
        else:
            check_memory(32 * len(local) * prod(size), "The map from DOFs", "Use more ranks")
            matrices = self.ordering.apply(at_lattice(self._jacobians(forms), layout.orientations))
            kinds = np.arange(len(local), dtype=np.int32)
            if self.divisors is not None:
                matrices *= self.divisors.repeat(local.shape[1], axis=2)
        return CellDofs(
            layout.global_dofs(len(self.vector))[local],
            self.vector.astype(np.result_type(self.vector, float))[local],
            matrices.reshape(len(matrices), *size),
            kinds,
            layout.size,
        )

    def _jacobians(self, forms: Array) -> Array:
        cells, shape = self.cells, self.cells.shape
        if cells.nodes is None:
            corners = cells.points[cells.vertices]
            return (corners[:, shape.frame] - corners[:, :1]).transpose(0, 2, 1)[:, None]
        slopes = nodal_slopes(shape, cells.geometry_degree, forms)
        return np.einsum("jpg,cgi->cpij", slopes, cells.nodes - cells.nodes[:, :1], optimize=True)
