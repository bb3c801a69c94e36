"""The map from a function's DOFs to its lattice values, from its space's dofmap and from Basix."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx.fem import FunctionSpace

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.read.compat import cell_orientations
from dolfinx_mlp.read.elements import (
    Element,
    as_picks,
    dofs_on_facets,
    element_part,
    is_uniform,
    part_functionals,
    parts,
)
from dolfinx_mlp.read.fit import Fit
from dolfinx_mlp.read.mesh_expression import MeshExpression
from dolfinx_mlp.shapes.ordering import Ordering, symmetry_positions
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Description
from dolfinx_mlp.tables.dofs import DofMap, unblock
from dolfinx_mlp.tables.element_basis import ElementBasis, ElementPart, geometry_slopes
from dolfinx_mlp.tables.functionals import Functionals


@dataclass(frozen=True, eq=False)
class DofLayout:
    """Where a function space keeps its DOFs on this rank.

    Attributes:
        rows: `(cells, n)`, the owned cells' entries of the dofmap, each of `block_size` DOFs.
        owned: The global numbers of the DOFs that this rank owns. They come first in its vector.
        ghosts: The global numbers of the DOFs after those.
        dof_count: The DOFs on all ranks.
    """

    element: Element
    rows: Array
    block_size: int
    owned: range
    ghosts: Array
    dof_count: int

    def global_rows(self) -> Array:
        """The global number of each `block_size` entries of this rank's vector."""
        size = self.block_size
        owned = np.arange(self.owned.start // size, self.owned.stop // size)
        return np.concatenate([owned, self.ghosts[::size] // size])

    def equals(self, other: "DofLayout") -> bool:
        """Whether two spaces of one element on one mesh keep their DOFs in the same places."""
        counts = (self.block_size, self.owned, self.dof_count)
        return (
            counts == (other.block_size, other.owned, other.dof_count)
            and np.array_equal(self.ghosts, other.ghosts)
            and np.array_equal(self.rows, other.rows)
        )


def dof_layout(space: FunctionSpace) -> DofLayout:
    """The layout of `space`. Its `rows` are DOLFINx's own array, and keep the dofmap alive."""
    dofmap = space.dofmap
    topology = space.mesh.topology
    cell_count = topology.index_map(topology.dim).size_local
    size = dofmap.index_map_bs
    first, last = dofmap.index_map.local_range
    ghosts = size * np.asarray(dofmap.index_map.ghosts, np.int64)[:, None] + np.arange(size)
    return DofLayout(
        element=space.ufl_element(),
        rows=dofmap.list[:cell_count],
        block_size=dofmap.bs,
        owned=range(size * first, size * last),
        ghosts=ghosts.ravel(),
        dof_count=size * dofmap.index_map.size_global,
    )


def cell_dofs(space: FunctionSpace) -> Array:
    """The places `(cells, n)` in this rank's vector of all cells' DOFs, ghosts included."""
    return unblock(space.dofmap.list, space.dofmap.bs)


def build_dof_map(
    function: MeshExpression,
    layout: DofLayout,
    fit: Fit,
    description: Description,
    symmetries: Array,
) -> DofMap:
    """The map of a `function` whose cells the tables hold under the `symmetries`. Collective."""
    shape = description.shape
    forms = fit.forms[: fit.used]
    element_parts = tuple(
        element_part(part, shape.coordinates(forms)) for part in parts(layout.element)
    )

    picks = _lattice_picks(layout, element_parts) if fit.matrix is None else None
    if picks is not None:
        basis = None
        ordering = Ordering(symmetries, symmetry_positions(shape, fit.degree))
        indices = ordering.apply(layout.rows.take(picks, axis=1))
        indices = indices.reshape(len(indices), picks.size)
    else:
        indices = np.array(layout.rows)
        if function.space and function.space.element.needs_dof_transformations:
            orientations = cell_orientations(function.mesh)[: len(indices)].copy()
        else:
            orientations = np.zeros(len(indices), np.uint32)
        basis = ElementBasis(
            parts=element_parts,
            degree=fit.degree,
            gdim=function.mesh.geometry.dim,
            has_powers=bool(function.powers),
            slopes=geometry_slopes(description, forms),
            fit=np.empty((0, len(forms))) if fit.matrix is None else fit.matrix,
            symmetries=symmetries,
            orientations=orientations,
        )
    return DofMap(
        indices=indices,
        numbers=layout.global_rows(),
        total_rows=layout.dof_count // layout.block_size,
        block_size=layout.block_size,
        is_complex=function.dtype.kind == "c",
        basis=basis,
        owned=layout.owned,
        functionals=_functionals(function, layout, shape, picks),
    )


def _functionals(
    function: MeshExpression, layout: DofLayout, shape: Shape, picks: Array | None
) -> Functionals | None:
    """None if the `picks` leave DOFs out, as those of a lower degree do."""
    if picks is not None and len(np.unique(picks)) < layout.rows.shape[1]:
        return None
    own = tuple(
        replace(part_functionals(part), on_facets=dofs_on_facets(part, shape))
        for part in parts(layout.element)
    )
    return Functionals(own, np.empty((0, 0), int) if picks is None else picks, function.is_exact)


def _lattice_picks(layout: DofLayout, element_parts: tuple[ElementPart, ...]) -> Array | None:
    """The columns `(M, w)` of `layout.rows` that are the lattice values, if some DOFs are those."""
    if not is_uniform(layout.element):
        return None
    columns = []
    start = 0
    for part in element_parts:
        picks = as_picks(part.table[:, :, 0].T) if part.table.shape[2] == 1 else None
        if picks is None:
            return None
        columns.append(start + part.block_size * picks[:, None] + np.array(part.copies))
        start += part.dof_count
    dofs = np.hstack(columns)

    # Where the dofmap is blocked, each of its entries stands for all components at a point.
    size = layout.block_size
    if size == 1:
        return dofs
    is_whole_blocks = element_parts[0].copies == tuple(range(size))
    return dofs[:, :1] // size if is_whole_blocks else None
