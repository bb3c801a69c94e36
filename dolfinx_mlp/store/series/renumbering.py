"""The DOFs of one run of a series, in the numbering of another run on the same mesh.

Between partitions they are not only permuted. Those of Raviart-Thomas and Nédélec elements change
sign and mix, as the orientations of their edges and faces change.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.ranks.twins import find_twins
from dolfinx_mlp.store.series.numbering import cell_hashes
from dolfinx_mlp.tables import Field, Piecewise, Tables
from dolfinx_mlp.tables.element_basis import ElementBasis, reoriented
from dolfinx_mlp.tables.space import element_dofs, whole_vector

CHUNK_ENTRIES = 2**21


class Renumbering:
    """From the `other` tables' DOFs to those of `own`. One process holds all cells of both."""

    def __init__(self, own: Piecewise, other: Tables) -> None:
        self._own = own
        self._other = other
        mesh = own.tables.mesh
        twins = find_twins(Team(), cell_hashes(mesh), cell_hashes(other.mesh))
        if twins is None or len(mesh.cells) != len(other.cells):
            raise InputError("it is on another mesh")
        self._twins = twins.wanted
        self._has_same_cells = False
        if mesh.order is not None and other.mesh.order is not None:
            self._has_same_cells = np.array_equal(mesh.order, other.mesh.order[self._twins])

    def __call__(self, fields: tuple[Field, ...]) -> Array:
        """The whole vector of the other run's `fields`."""
        pairs = zip(self._own.fields, fields, strict=True)
        return np.concatenate([self._vector(own, other) for own, other in pairs])

    def _vector(self, own: Field, other: Field) -> Array:
        assert own.dof_map is not None
        if (own.has_dofs and not other.has_dofs) or other.dof_map is None or other.vector is None:
            raise InputError("it was saved without its DOFs")
        is_complex = own.dof_map.is_complex or other.dof_map.is_complex
        vector = np.zeros(own.dof_map.dof_count, complex if is_complex else float)
        are_described = own.dof_map.functionals and other.dof_map.functionals
        if not (are_described and own.element == other.element and self._has_same_cells):
            self._solve(own, other, vector)
            return vector

        places = element_dofs(other, self._other.mesh, self._twins)
        dofs = whole_vector(other.dof_map, other.vector).take(places)
        own_basis = own.dof_map.basis
        other_basis = other.dof_map.basis
        if isinstance(own_basis, ElementBasis) and isinstance(other_basis, ElementBasis):
            old = other_basis.orientations[self._twins]
            dofs = reoriented(own_basis.parts, dofs, old, own_basis.orientations)
        vector[element_dofs(own, self._own.tables.mesh)] = dofs
        return vector

    def _solve(self, own: Field, other: Field, vector: Array) -> None:
        """Where a cell's DOFs are others, as in another variant, find them from its values."""
        assert own.dof_map is not None
        parts = own.parts + other.parts
        if own.has_dofs and any(part.error or part.overshoot is not None for part in parts):
            raise InputError("its cells have other DOFs, and its values are approximated")
        if (own.space, own.degree, own.powers) != (other.space, other.degree, other.powers):
            raise InputError("it is in another space")
        tables = self._own.tables
        size = tables.description.shape.lattice_size(own.degree) * own.value_size
        step = CHUNK_ENTRIES // (size * own.dof_map.cell_dof_count) + 1
        for start in range(0, len(self._twins), step):
            cells = np.arange(start, min(start + step, len(self._twins)), dtype=np.int32)
            dofs = other.values(self._other, self._twins[cells]).reshape(len(cells), size)
            if own.dof_map.basis is not None:
                dofs = _dofs_of_values(own, tables, cells, dofs)
            # A piece with fewer DOFs than the others repeats its last, so the first must win.
            vector[own.dof_map.global_dofs(cells)[:, ::-1]] = dofs[:, ::-1]


def _dofs_of_values(field: Field, tables: Tables, cells: Array, values: Array) -> Array:
    """The DOFs `(n, DOFs)` that give the lattice `values` `(n, M·m)` in the `cells`."""
    assert field.dof_map is not None
    basis = field.dof_map.multiplied_out(tables, cells)
    # The parts of a mixed element may differ greatly in scale, as a Piola map makes them.
    norms = np.linalg.norm(basis.matrices, axis=1, keepdims=True)
    norms[norms == 0] = 1
    scaled = basis.matrices / norms
    gram = scaled.swapaxes(1, 2) @ scaled
    is_unused = ~scaled.any(axis=1)
    gram += is_unused[:, :, None] * np.eye(gram.shape[1])
    # Unlike an SVD, the normal equations keep the zeros between those parts.
    inverses = (np.linalg.solve(gram, scaled.swapaxes(1, 2)) / norms.swapaxes(1, 2))[basis.kinds]
    dofs = inverses @ values[:, :, None]
    # One step of refinement wins back the digits that they lose.
    dofs += inverses @ (values[:, :, None] - basis.matrices[basis.kinds] @ dofs)
    return dofs[:, :, 0]
