"""A finite element's basis on the cells of a mesh, kept as its factors.

From a cell's DOFs to its lattice values there are four steps. The DOFs of each edge and face are
transformed for its orientation. A table gives the values on the reference cell. The Piola map
pushes them forward. Last, they are put in the order of the tables' vertices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.kernels.jit import kernel
from dolfinx_mlp.kernels.products import apply_matrices, combine_rows
from dolfinx_mlp.shapes.nodal import nodal_slopes
from dolfinx_mlp.shapes.ordering import Ordering, symmetry_positions
from dolfinx_mlp.shapes.piola import IDENTITY, PIOLA_MAPS, piola_matrices
from dolfinx_mlp.tables.description import Description
from dolfinx_mlp.tables.factored import Tables

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A table with fewer entries than this share is quicker to multiply as a sparse matrix.
SPARSE_SHARE = 0.1
# A face can lie in at most this many ways: four rotations, each with or without a reflection.
ORIENTATION_CODES = 8


class Transformations(NamedTuple):
    """Each of an element's n DOFs as a sum over the c DOFs of its own edge or face.

    Attributes:
        bits: `(n, 2)`, the shift and the mask that take the code of the DOF's edge or face from
            a cell's orientation.
        columns: `(n, c)`, the DOFs in the sum. There are none if the element needs no sums.
        weights: `(n, ORIENTATION_CODES, c)`, their weights for each code.
    """

    bits: Array
    columns: Array
    weights: Array

    @property
    def are_needed(self) -> bool:
        return self.columns.shape[1] > 0

    def inverted(self) -> "Transformations":
        """Those that undo these."""
        count = len(self.weights)
        dofs = np.arange(count)[:, None]
        weights = np.empty_like(self.weights)
        for code in range(ORIENTATION_CODES):
            matrix = np.zeros((count, count))
            np.add.at(matrix, (dofs, self.columns), self.weights[:, code])
            # An edge has fewer codes than a face, and no weights for the others.
            is_unused = code > self.bits[:, 1]
            matrix[is_unused] = np.eye(count)[is_unused]
            weights[:, code] = np.linalg.inv(matrix)[dofs, self.columns]
        return self._replace(weights=weights * ~self._is_filling()[:, None])

    def _is_filling(self) -> Array:
        """A short row of `columns` is filled up with its own DOF, which must count only once."""
        is_own = self.columns == np.arange(len(self.columns))[:, None]
        return is_own & (is_own.cumsum(axis=1) > 1)

    def transposed(self) -> "Transformations":
        """Those with the transposed matrices. The DOFs of an edge or a face share their columns."""
        dofs = np.arange(len(self.columns))
        places = (self.columns == dofs[:, None]).argmax(axis=1)
        weights = self.weights[self.columns, :, places[:, None]].swapaxes(1, 2)
        return self._replace(weights=np.ascontiguousarray(weights * ~self._is_filling()[:, None]))


@dataclass(frozen=True, eq=False)
class ElementPart:
    """An element that is not mixed, with n DOFs for each component of its block.

    Attributes:
        table: `(n, p, r)`, the r components of the reference basis at p points.
        piola: The name of its map in `shapes.piola`.
        copies: For each component of a blocked value, which DOF of the block it has. A symmetric
            tensor has some twice, and an element that is not blocked has `(0,)`.
    """

    table: Array
    transformations: Transformations
    piola: str
    copies: tuple[int, ...]

    @property
    def block_size(self) -> int:
        return max(self.copies) + 1

    @property
    def dof_count(self) -> int:
        return len(self.table) * self.block_size

    def reference_values(self, dofs: Array, orientations: Array) -> Array:
        """The values `(cells, p, r)` for `dofs` `(cells, n)` of one component of the block."""
        if self.transformations.are_needed:
            dofs = transform(self.transformations, orientations, dofs)
        values = combine_rows(dofs, self.table.reshape(len(self.table), -1))
        return values.reshape(len(dofs), *self.table.shape[1:])

    def weighted_basis(self, weights: Array, orientations: Array) -> Array:
        """`reference_values` transposed: from `weights` `(cells, p, m, r)` to `(cells, m, n)`."""
        count, _, size, _ = weights.shape
        rows = weights.swapaxes(1, 2).reshape(count * size, -1)
        basis = (self._matrix @ rows.T).T
        if self.transformations.are_needed:
            basis = transform(self.transformations.transposed(), orientations.repeat(size), basis)
        return basis.reshape(count, size, -1)

    @cached_property
    def _matrix(self) -> "Array | csr_array":
        """The table `(n, p·r)`. Where the DOFs are nearly the lattice values, it is sparse."""
        from scipy.sparse import csr_array

        matrix = self.table.reshape(len(self.table), -1)
        is_sparse = np.count_nonzero(matrix) < SPARSE_SHARE * matrix.size
        return csr_array(matrix) if is_sparse else matrix


def component_count(piola: str, reference_count: int, gdim: int) -> int:
    """The components that an unblocked element has on a mesh with `gdim` coordinates."""
    return reference_count if piola == IDENTITY else gdim ** PIOLA_MAPS[piola].rank


def transform(transformations: Transformations, orientations: Array, dofs: Array) -> Array:
    """The `dofs` `(cells, n)` after the sums that the cells' `orientations` call for."""
    transformed = np.zeros(dofs.shape, dofs.dtype)
    # Numba takes longer to tell a named tuple's type than this kernel takes for a few cells.
    _transform(*transformations, orientations, np.ascontiguousarray(dofs), transformed)
    return transformed


def reoriented(
    parts: Sequence[ElementPart], dofs: Array, old: Array, new: Array, transposed: bool = False
) -> Array:
    """The DOFs `(cells, n)` that give the same function when the cells' orientations change.

    Args:
        transposed: Apply the transposed map, which goes from the `new` ones to the `old`.
    """
    dofs = dofs.astype(np.result_type(dofs, np.float64))
    cells = np.flatnonzero(old != new)
    start = 0
    for part in parts:
        stop = start + part.dof_count
        if part.transformations.are_needed and len(cells):
            steps = [(part.transformations, old), (part.transformations.inverted(), new)]
            if transposed:
                steps = [(sums.transposed(), orientations) for sums, orientations in steps[::-1]]
            for place in range(part.block_size):
                columns = slice(start + place, stop, part.block_size)
                for sums, orientations in steps:
                    dofs[cells, columns] = transform(
                        sums, orientations[cells], dofs[cells, columns]
                    )
        start = stop
    return dofs


def geometry_slopes(description: Description, forms: Array) -> Array:
    """`ElementBasis.slopes` for tables at the points `forms` `(p, F)`."""
    shape = description.shape
    if description.has_layers:
        # The edges at the first vertex are taken for the Jacobian.
        vertices = np.eye(len(shape.at_vertices))
        slopes = (vertices[shape.frame] - vertices[0])[:, None]
    else:
        points = np.vstack([forms, shape.lattice(0)])
        slopes = nodal_slopes(shape, description.geometry_degree, points)
    return np.ascontiguousarray(slopes.T)


@kernel
def _transform(
    bits: Array,
    columns: Array,
    weights: Array,
    orientations: Array,
    dofs: Array,
    transformed: Array,
) -> None:
    for cell in range(len(dofs)):
        for dof in range(dofs.shape[1]):
            code = (np.int64(orientations[cell]) >> bits[dof, 0]) & bits[dof, 1]
            for term in range(columns.shape[1]):
                transformed[cell, dof] += weights[dof, code, term] * dofs[cell, columns[dof, term]]


@dataclass(frozen=True, eq=False)
class ElementBasis:
    """The basis of an element, mixed or not, on a rank's cells.

    Attributes:
        degree: That of the lattice.
        gdim: The coordinates that DOLFINx counts for the mesh.
        has_powers: Whether the values are the numerators of `shapes.mapping`.
        slopes: `(G, p + 1, tdim)`, the derivatives of the geometry's basis at the parts' p points
            and at the centre. Affine cells have the centre alone.
        fit: `(M, p)`, from the values at those points to the lattice's. It is empty if the points
            are the lattice.
        symmetries: `(cells,)`, the row of `shape.symmetries` that gives the tables' vertices from
            DOLFINx's.
        orientations: `(cells,)`, DOLFINx's permutation info.
    """

    parts: tuple[ElementPart, ...]
    degree: int
    gdim: int
    has_powers: bool
    slopes: Array
    fit: Array
    symmetries: Array
    orientations: Array

    @property
    def has_piola(self) -> bool:
        return any(part.piola != IDENTITY for part in self.parts)

    def take(self, cells: Array) -> Self:
        return replace(
            self, symmetries=self.symmetries[cells], orientations=self.orientations[cells]
        )

    def joined(self, bases: Sequence[Self]) -> Self:
        """This element on the cells of all `bases`."""
        return replace(
            self,
            symmetries=np.concatenate([basis.symmetries for basis in bases]),
            orientations=np.concatenate([basis.orientations for basis in bases]),
        )

    def alike(self, cells: Array) -> tuple[Array, Array]:
        """A label `(n,)` for each of `cells`, equal where their bases are; each label's first."""
        if self.has_piola:
            keys = cells[:, None]
        else:
            keys = np.column_stack([self.symmetries[cells], self.orientations[cells]])
        return label_rows(keys.astype(np.int64))

    def apply(self, tables: Tables, cells: Array, dofs: Array) -> Array:
        """The lattice values `(n, M·m)` of the `cells` `(n,)` that have `dofs`."""
        symmetries = self.symmetries.take(cells)
        orientations = self.orientations.take(cells)
        jacobians = self._jacobians(tables, cells, symmetries) if self.has_piola else None

        components = []
        start = 0
        for part in self.parts:
            # The DOFs of a block's components alternate.
            own = dofs[:, start : start + part.dof_count]
            start += part.dof_count
            block = []
            for place in range(part.block_size):
                values = part.reference_values(own[:, place :: part.block_size], orientations)
                if jacobians is not None and part.piola != IDENTITY:
                    values = self._push_forward(part.piola, jacobians, values)
                block.append(values)
            components += [block[place] for place in part.copies]
        values = components[0] if len(components) == 1 else np.concatenate(components, axis=2)

        if self.fit.size:
            values = self.fit @ values
        positions = symmetry_positions(tables.description.shape, self.degree)
        values = Ordering(symmetries, positions).apply(values)
        return values.reshape(len(cells), values.shape[1] * values.shape[2])

    def at_points(self, tables: Tables, cells: Array, weights: Array) -> Array:
        """The basis `(n, m, DOFs)` at a point in each of `cells` `(n,)`.

        This is `apply` transposed, so its steps come in the opposite order.

        Args:
            weights: `(n, M)`, the lattice's nodal basis at the points.
        """
        symmetries = self.symmetries.take(cells)
        orientations = self.orientations.take(cells)
        jacobians = self._jacobians(tables, cells, symmetries) if self.has_piola else None
        positions = symmetry_positions(tables.description.shape, self.degree)
        moved = np.empty(weights.shape)
        np.put_along_axis(moved, positions[symmetries], weights, axis=1)
        weights = moved @ self.fit if self.fit.size else moved

        dof_count = sum(part.dof_count for part in self.parts)
        components = []
        start = 0
        for part in self.parts:
            if jacobians is None or part.piola == IDENTITY:
                matrices = np.eye(part.table.shape[2])
            else:
                matrices = self._piola_matrices(part.piola, jacobians)
            own = part.weighted_basis(weights[:, :, None, None] * matrices, orientations)
            for place in part.copies:
                entries = np.zeros((*own.shape[:2], dof_count))
                entries[..., start + place : start + part.dof_count : part.block_size] = own
                components.append(entries)
            start += part.dof_count
        return np.concatenate(components, axis=1)

    def _jacobians(self, tables: Tables, cells: Array, symmetries: Array) -> Array:
        """J `(n, points, d, tdim)` at the points of `slopes`, for DOLFINx's vertex order."""
        description = tables.description
        positions = symmetry_positions(description.shape, description.geometry_degree or 1)
        nodes = Ordering(symmetries, positions).inverse().apply(tables.mesh.cell_nodes(cells))
        offsets = (nodes - nodes[:, :1]).transpose(0, 2, 1)

        node_count, point_count, tdim = self.slopes.shape
        entries = combine_rows(offsets.reshape(-1, node_count), self.slopes.reshape(node_count, -1))
        return entries.reshape(len(cells), description.dim, point_count, tdim).swapaxes(1, 2)

    def _piola_matrices(self, piola: str, jacobians: Array) -> Array:
        """`(n, p, m, r)` at the parts' p points. On affine cells, one point stands for all."""
        if jacobians.shape[1] == 1:
            return piola_matrices(piola, jacobians, self.gdim)
        central = jacobians[:, -1:] if self.has_powers else None
        return piola_matrices(piola, jacobians[:, :-1], self.gdim, central)

    def _push_forward(self, piola: str, jacobians: Array, values: Array) -> Array:
        """The values `(n, p, m)` on the mesh, from those `(n, p, r)` on the reference cell."""
        count, point_count, reference_size = values.shape
        matrices = self._piola_matrices(piola, jacobians)
        if jacobians.shape[1] == 1:
            kinds = np.arange(count).repeat(point_count)
        else:
            matrices = np.broadcast_to(matrices, (count, point_count, *matrices.shape[2:])).copy()
            kinds = np.arange(count * point_count)
        size = matrices.shape[2]
        matrices = matrices.reshape(-1, size, reference_size)
        pushed = apply_matrices(matrices, kinds, values.reshape(-1, reference_size))
        return pushed.reshape(count, point_count, size)
