"""A run: one mesh with its fields' maps, and the way from the ranks' vectors into a file."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.kernels.groups import as_keys, compact, hash_rows
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.numbering import ClosedUp
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.field_arrays import element_arrays
from dolfinx_mlp.store.field_entries import FieldEntry, entry_of
from dolfinx_mlp.store.series.numbering import CHUNK_CELLS, cell_hashes, numbered_like
from dolfinx_mlp.tables import Field, Piecewise, Tables
from dolfinx_mlp.tables.dofs import CellMatrices, DofMap, map_of_table
from dolfinx_mlp.tables.element_basis import ElementBasis
from dolfinx_mlp.tables.fields import Part
from dolfinx_mlp.tables.misfit import table_misfit


class Stretches:
    """The rows of a vector that some cell uses, in equal stretches on the ranks. Collective.

    A sub-function uses only some rows. They keep their order, and are numbered without gaps.

    Attributes:
        dof_map: The map from the vector that the stretches make up.
    """

    def __init__(self, team: Team, dof_map: DofMap) -> None:
        used, indices = compact(dof_map.indices, len(dof_map.numbers))
        numbers = dof_map.numbers.take(used)
        self._used = _unless_all(used, len(dof_map.numbers))
        closed_up = ClosedUp(team, numbers, dof_map.total_rows)
        self._route = closed_up.route
        self._kept = _unless_all(closed_up.kept, closed_up.arrived_count)
        self.dof_map = replace(
            dof_map,
            indices=indices,
            numbers=closed_up.numbers,
            total_rows=closed_up.total,
            owned=None,
        )

    def of(self, vector: Array) -> Array:
        """This rank's stretch, from the `vector` of its own cells."""
        if self._used is not None:
            vector = vector.take(self._used, axis=0)
        arrived = self._route.forward(vector)
        return arrived if self._kept is None else arrived.take(self._kept, axis=0)


def _unless_all(rows: Array, count: int) -> Array | None:
    """The `rows`, or None if taking them would change nothing."""
    return None if np.array_equal(rows, np.arange(count)) else rows


class Run:
    """How networks with the tables and maps of `piecewise` are stored. Its calls are collective.

    Attributes:
        name: A hash of the mesh, and a hash of all that gives the vectors their meaning.
        blank: The network without its vectors, as the run's shards hold it.
    """

    def __init__(self, team: Team, piecewise: Piecewise, are_complex: Sequence[bool]) -> None:
        tables = piecewise.tables
        self._forms = _forms_of(piecewise)
        self._are_complex = tuple(are_complex)
        self._use_tables = []
        self._stretches = []
        fields = []
        for field, is_complex in zip(piecewise.fields, are_complex, strict=True):
            uses_table = _lacks_vector(team, field, tables)
            dof_map = _map_of_lattice(team, field, tables) if uses_table else field.dof_map
            assert dof_map is not None
            stretches = Stretches(team, replace(dof_map, is_complex=is_complex))
            blank = replace(
                field,
                is_complex=is_complex,
                parts=(Part(field.value_size),),
                table=None,
                formula=None,
                dof_map=stretches.dof_map,
                vector=None,
                has_dofs=field.has_dofs and not uses_table,
            )
            self._use_tables.append(uses_table)
            self._stretches.append(stretches)
            fields.append(blank)
        self.blank = replace(piecewise, fields=tuple(fields))
        self.name = f"{mesh_hash(team, tables)}-{_layout_hash(team, self.blank)}"

    def renumber(self, team: Team, earlier: Mesh) -> None:
        """Take the numbers that the series has for this mesh, which changes the run's name."""
        tables = self.blank.tables
        tables = replace(tables, mesh=numbered_like(team, tables.mesh, earlier))
        self.blank = replace(self.blank, tables=tables)
        self.name = f"{mesh_hash(team, tables)}-{_layout_hash(team, self.blank)}"

    def serves(self, piecewise: Piecewise, are_complex: Sequence[bool]) -> bool:
        """Whether `piecewise`, which has these cells, has these maps too. It is not collective."""
        return (
            piecewise.description == self.blank.description
            and piecewise.value_shape == self.blank.value_shape
            and _forms_of(piecewise) == self._forms
            and tuple(are_complex) == self._are_complex
        )

    def stretches_of(self, piecewise: Piecewise) -> list[Array]:
        """This rank's stretch of each field's vector."""
        tables = piecewise.tables
        result = []
        for place, field in enumerate(piecewise.fields):
            stretches = self._stretches[place]
            vector = field.vector
            if self._use_tables[place]:
                width = stretches.dof_map.block_size
                vector = field.all_values(tables).reshape(len(tables.cells), width)
            assert vector is not None
            if self._are_complex[place]:
                vector = vector.astype(np.result_type(vector, np.complex64), copy=False)
            result.append(stretches.of(vector))
        return result


def _forms_of(piecewise: Piecewise) -> list[tuple[FieldEntry, DofMap | None]]:
    """What must stay the same for a run to serve. Maps are compared by their identity."""
    forms = []
    for field in piecewise.fields:
        entry = replace(entry_of(field), parts=())
        forms.append((entry, field.dof_map))
    return forms


def _lacks_vector(team: Team, field: Field, tables: Tables) -> bool:
    """Whether a field has no vector that gives its values."""
    if field.dof_map is None:
        return True
    return team.any(table_misfit(field, tables, np.arange(len(tables.cells))))


def _map_of_lattice(team: Team, field: Field, tables: Tables) -> DofMap:
    count = len(tables.cells)
    width = tables.description.shape.lattice_size(field.degree) * field.value_size
    return map_of_table(count, team.offset(count), team.total(count), width, field.is_complex)


def mesh_hash(team: Team, tables: Tables) -> str:
    """Sixteen digits that no order or partition of the cells changes. Collective."""
    description = tables.description
    kind = (description.dim, description.cell_type, description.codim)
    # A flat mesh at level zero is the same with two coordinates as with three.
    levels = np.trim_zeros(description.padding + 0.0, "b").tolist()
    return _digits([_sum_over_ranks(team, cell_hashes(tables.mesh)), kind, levels])


class Numbering(NamedTuple):
    """The hash of a mesh, and of where each field's DOFs are on it and what they mean."""

    mesh: str
    fields: dict[str, int]


def numbering_of(partition: Partition, piecewise: Piecewise) -> Numbering:
    """That of a snapshot, which has the `partition` of its run. Collective."""

    def work_out() -> Numbering:
        team = partition.team
        hashes = cell_hashes(piecewise.tables.mesh)
        fields = {}
        for field in piecewise.fields:
            assert field.dof_map is not None
            fields[field.name] = _sum_over_ranks(team, _folded(hashes, _map_hashes(field.dof_map)))
        return Numbering(mesh_hash(team, piecewise.tables), fields)

    return partition.remembered("numbering", work_out)


def _layout_hash(team: Team, blank: Piecewise) -> str:
    tables = blank.tables
    mesh = tables.mesh
    hashes = _folded(cell_hashes(mesh), _label_hashes(mesh))
    for field in blank.fields:
        assert field.dof_map is not None
        hashes = _folded(hashes, _map_hashes(field.dof_map))
    entries = [entry_of(field) for field in blank.fields]
    layout = mesh.input_nodes and mesh.input_nodes.layout
    facts = [blank.description, blank.value_shape, entries, layout, mesh.tag_names]
    return _digits([_sum_over_ranks(team, hashes), *facts])


def _label_hashes(mesh: Mesh) -> Array:
    """A hash `(cells,)` of the numbers and the tags by which the user knows each cell."""
    hashes = np.empty(len(mesh.cells), np.uint64)
    arrays = [mesh.cell_numbers, mesh.cell_tags, mesh.facet_tags]
    nodes = mesh.input_nodes
    for start in range(0, len(hashes), CHUNK_CELLS):
        chunk = slice(start, start + CHUNK_CELLS)
        columns = [np.zeros(len(hashes[chunk]), np.int64)]
        columns += [array[chunk] for array in arrays if array is not None]
        if nodes is not None:
            columns.append(nodes.numbers.take(nodes.cells[chunk]))
        hashes[chunk] = hash_rows(np.column_stack(columns), 0)
    return hashes


def _map_hashes(dof_map: DofMap) -> Array:
    """A hash `(cells,)` of where each cell's DOFs are, and of what they mean."""
    hashes = np.empty(len(dof_map.indices), np.uint64)
    for start in range(0, len(hashes), CHUNK_CELLS):
        chunk = slice(start, start + CHUNK_CELLS)
        hashes[chunk] = hash_rows(dof_map.numbers.take(dof_map.indices[chunk]), 0)

    basis = dof_map.basis
    if isinstance(basis, CellMatrices):
        kind_count, rows, columns = basis.matrices.shape
        of_kinds = hash_rows(as_keys(basis.matrices.reshape(kind_count, rows * columns)), 0)
        hashes = _folded(hashes, of_kinds.take(basis.kinds))
    if isinstance(basis, ElementBasis):
        digest = hashlib.sha256()
        for array in element_arrays(basis).values():
            digest.update(array.tobytes())
        of_element = np.frombuffer(digest.digest(), np.int64, count=1).repeat(len(hashes))
        for column in (of_element, basis.symmetries, basis.orientations):
            hashes = _folded(hashes, column)
    return hashes


def _folded(hashes: Array, numbers: Array) -> Array:
    """The `hashes` `(cells,)` with one more number of each cell in them."""
    return hash_rows(np.column_stack([hashes.view(np.int64), numbers.astype(np.int64)]), 0)


def _sum_over_ranks(team: Team, hashes: Array) -> int:
    """The sum modulo 2⁶⁴."""
    return int(team.allreduce(hashes.sum(dtype=np.uint64), "sum"))


def _digits(facts: list[object]) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
