"""The linear map from the DOFs of some fields to a network's values at located points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.quotients import PointsInCells
from dolfinx_mlp.evaluate.steps import Step, after
from dolfinx_mlp.kernels.groups import compact, group_sum
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.locate.location import Location
from dolfinx_mlp.locate.rule import Hits
from dolfinx_mlp.ranks.ghosts import route_to_owners
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.dofs import CellMatrices, DofMap
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.tables.misfit import check_dofs_fit
from dolfinx_mlp.tables.space import dof_vector

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The whole matrices of derivatives repay larger chunks than the processor's cache holds.
CHUNK_ENTRIES = 2**18
CHUNK_MATRIX_ENTRIES = 2**22
# Past this, the time of a call is in its arithmetic, which is less without a kept basis.
MOST_KEPT_ENTRIES = 2**17


def observation_matrix(
    partition: Partition, location: Location, source: Piecewise, derivatives: Sequence[Step]
) -> csr_array:
    """The matrix `(n·m, DOFs)` of the `derivatives` of `source`. Collective.

    Only the cells that hold the points are looked at.
    """
    from scipy.sparse import coo_array

    team = partition.team
    result = after(derivatives, source)
    senders = np.full(len(location.rows), team.rank)
    tickets = location.route.forward(np.column_stack([senders, location.rows, location.weights]))
    senders, points, shares = tickets[location.hits.rows].T
    with team.together():
        found = entries_at(partition, location.hits, source, derivatives)
    hits, outputs, counts, columns, entries = found

    home = team.route(senders[hits].astype(np.int32).repeat(counts))
    rows = (result.value_size * points[hits].astype(np.int64) + outputs).repeat(counts)
    entries *= shares[hits].repeat(counts)
    places = (home.forward(rows), home.forward(columns))
    dof_count = sum(field.dof_map.dof_count for field in source.fields if field.dof_map)
    shape = (result.value_size * len(location.inside), dof_count)
    return coo_array((home.forward(entries), places), shape=shape).tocsr()


def entries_at(
    partition: Partition, hits: Hits, source: Piecewise, derivatives: Sequence[Step]
) -> list[Array]:
    """The entries that are not zero, in runs.

    Returns:
        The hit, the output and the length of each run; and the column and the value of each entry.
    """
    tables = source.tables
    shape = tables.description.shape
    all_cells = tables.cells_of(hits.regions)
    own_outputs = spans([field.value_size for field in source.fields])
    derived = after(derivatives, source).fields[0] if derivatives else None

    no_indices = np.empty(0, np.int64)
    found = [(no_indices, no_indices, no_indices, no_indices, np.empty(0))]
    first_column = 0
    for field, outputs in zip(source.fields, own_outputs, strict=True):
        dof_map = field.dof_map
        assert dof_map is not None
        check_dofs_fit(field, tables, np.unique(all_cells))
        result = derived or field
        first_output = 0 if derived else outputs.start
        lattice_size = shape.lattice_size(result.degree)
        # Derivatives, and the files of formats 1 and 2, have a whole matrix for each point.
        has_matrices = derived is not None or isinstance(dof_map.basis, CellMatrices)
        row_size = result.value_size * dof_map.cell_dof_count
        if has_matrices:
            step = CHUNK_MATRIX_ENTRIES // (row_size * lattice_size) + 1
        else:
            step = CHUNK_ENTRIES // (row_size + result.value_size * lattice_size) + 1
        for start in range(0, len(all_cells), step):
            cells = all_cells[start : start + step]
            forms = hits.forms[start : start + step]
            weights = nodal_basis(shape, result.degree, forms)
            if derived:
                basis = differentiated(source, field, cells, derivatives)
                entries = basis.at_points(tables, np.arange(len(cells)), weights)
            else:
                entries = dof_map.at_points(tables, cells, weights)
            _divide(partition, result, cells, forms, entries)

            is_entry = entries != 0
            counts = np.count_nonzero(is_entry, axis=2).ravel()
            hit, output = np.divmod(np.arange(len(counts)), entries.shape[1])
            dofs = first_column + dof_map.global_dofs(cells)[:, None]
            columns = np.broadcast_to(dofs, entries.shape)[is_entry]
            found.append((start + hit, first_output + output, counts, columns, entries[is_entry]))
        first_column += dof_map.dof_count
    return [np.concatenate(arrays) for arrays in zip(*found, strict=True)]


def _divide(partition: Partition, field: Field, cells: Array, forms: Array, entries: Array) -> None:
    """Divide the `entries` `(points, m, n)` at `forms` in `cells` by the field's powers of q."""
    quotients = partition.locator.quotients
    if field.powers and quotients:
        points = PointsInCells.of(cells, forms)
        quotients.divide(np.array(field.powers), points.cells, points.forms, entries)


def differentiated(
    source: Piecewise, field: Field, cells: Array, derivatives: Sequence[Step]
) -> CellMatrices:
    """The `derivatives` of `source` in `cells`, for each basis function of one `field` alone."""
    assert field.dof_map is not None
    distinct, kinds = np.unique(cells, return_inverse=True)
    basis = field.dof_map.multiplied_out(source.tables, distinct)
    dof_count = field.dof_map.cell_dof_count

    # Each cell stands here once for each of its basis functions.
    tables = source.tables.take(distinct.repeat(dof_count))
    count = len(tables.cells)
    fields = []
    for other in source.fields:
        size = tables.description.shape.lattice_size(other.degree)
        if other is field:
            table = basis.matrices[basis.kinds].swapaxes(1, 2).reshape(count, size, -1)
        else:
            table = np.zeros((count, size, other.value_size))
        fields.append(other.with_table(table))
    derived = after(derivatives, replace(source, tables=tables, fields=tuple(fields))).fields[0]
    values = derived.all_values(tables).reshape(len(distinct), dof_count, -1)
    return CellMatrices(values.swapaxes(1, 2), kinds)


def with_source_dofs(source: Piecewise, derivatives: Sequence[Step]) -> Piecewise:
    """The `derivatives` of `source`, as a field whose DOFs are those of all the source's fields."""
    result = after(derivatives, source)
    if not derivatives:
        return result
    derived = result.fields[0]
    cell_count = len(source.tables.cells)
    maps = [field.dof_map for field in source.fields if field.dof_map]
    row_count = source.description.shape.lattice_size(derived.degree) * derived.value_size
    columns = spans([dof_map.cell_dof_count for dof_map in maps])
    entries_per_cell = row_count * columns[-1].stop
    way_out = "Differentiate the function's own export in x instead"
    check_memory(40 * cell_count * entries_per_cell, "A derivative's map from DOFs", way_out)

    matrices = np.empty((cell_count, row_count, columns[-1].stop))
    step = CHUNK_MATRIX_ENTRIES // entries_per_cell + 1
    for start in range(0, cell_count, step):
        cells = np.arange(start, min(start + step, cell_count), dtype=np.int32)
        for field, own in zip(source.fields, columns, strict=True):
            matrices[cells, :, own] = differentiated(source, field, cells, derivatives).matrices

    vectors = spans([dof_map.dof_count for dof_map in maps])
    pairs = zip(maps, vectors, strict=True)
    indices = np.hstack([own.start + each.global_dofs(slice(None)) for each, own in pairs])
    count = vectors[-1].stop
    basis = CellMatrices(matrices, np.arange(cell_count, dtype=np.int32))
    dof_map = DofMap(indices, np.arange(count), count, 1, source.has_complex_dofs, basis)
    vector = dof_vector(source)[:, None]
    field = replace(derived, formula=None, dof_map=dof_map, vector=vector, has_dofs=True)
    return replace(result, fields=(field,))


class BasisAtHits:
    """The fields' bases at a few located points, kept for one DOF vector after another.

    For so few points, turning and mapping an element's DOFs anew would take longer than `update`.
    """

    def __init__(self, hits: Hits) -> None:
        self._hits = hits
        self._kept: WeakKeyDictionary[DofMap, Array] = WeakKeyDictionary()

    def sums(self, partition: Partition, piecewise: Piecewise) -> Array | None:
        """As `Polynomials.sum_hits` gives the values; None where this way would gain nothing."""
        hits = self._hits
        maps = [field.dof_map for field in piecewise.fields if field.table is None]
        if len(maps) < len(piecewise.fields) or not any(each and each.basis for each in maps):
            return None
        width = sum(each.cell_dof_count for each in maps if each) * piecewise.value_size
        if not 0 < len(hits.rows) * width <= MOST_KEPT_ENTRIES:
            return None

        cells = piecewise.tables.cells_of(hits.regions)
        columns = []
        for field, dof_map in zip(piecewise.fields, maps, strict=True):
            assert dof_map is not None and field.vector is not None
            if dof_map not in self._kept:
                weights = nodal_basis(piecewise.description.shape, field.degree, hits.forms)
                entries = dof_map.at_points(piecewise.tables, cells, weights)
                _divide(partition, field, cells, hits.forms, entries)
                self._kept[dof_map] = entries
            dofs = dof_map.cell_dofs(field.vector, cells)
            columns.append((self._kept[dof_map] @ dofs[:, :, None])[:, :, 0])
        return group_sum(hits.rows, len(hits.misses), np.hstack(columns))


class Observer:
    """An observation `matrix`, and the way to the few DOFs that it needs. Its calls are collective.

    Each DOF comes from the rank that owns it, so no ghost value is read.
    """

    def __init__(self, team: Team, matrix: csr_array, maps: Sequence[DofMap]) -> None:
        from scipy.sparse import csr_array

        self.maps = tuple(maps)
        needed, columns = compact(matrix.indices, matrix.shape[1])
        shape = (matrix.shape[0], len(needed))
        self._matrix = csr_array((matrix.data, columns, matrix.indptr), shape=shape)

        self._requests = []
        for dof_map, own in zip(maps, spans([each.dof_count for each in maps]), strict=True):
            assert dof_map.owned is not None
            dofs = needed[(needed >= own.start) & (needed < own.stop)].astype(np.int64) - own.start
            self._requests.append(route_to_owners(team, dof_map.owned, dofs))

    def __call__(self, vectors: Sequence[Array]) -> Array:
        """The matrix times the DOFs, of which DOLFINx holds the `vectors` on this rank."""
        dofs = []
        for (route, places), vector in zip(self._requests, vectors, strict=True):
            dofs.append(route.backward(vector.take(places)))
        return self._matrix @ np.concatenate(dofs)
