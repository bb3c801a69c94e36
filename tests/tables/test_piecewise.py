"""Taking cells apart, joining them again, and the maps from DOFs."""

from dataclasses import replace

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.network import view_of
from dolfinx_mlp.tables.dofs import DofMap, join_maps
from dolfinx_mlp.tables.fields import Part, all_powers, field_of_table, part_maxima, worst_of
from dolfinx_mlp.tables.merge import canonical, join
from dolfinx_mlp.tables.misfit import table_misfit
from tests.support.meshes import jiggled


def quadratic(x):
    return np.stack([x[..., 0] * x[..., 1], 1e-9 * (1 - x[..., 0] ** 2)], axis=-1)


def piecewise_of(construction="auto"):
    net = dm.from_arrays(*jiggled(2, 3), quadratic, 2, construction=construction)
    return view_of(net).piecewise


def lattices_of(piecewise, degree):
    tables = piecewise.tables
    return dm.lattice(2, degree) @ tables.points[tables.cells]


@pytest.mark.parametrize("construction", ["auto", "averaged", "watertight"])
def test_parts_in_any_order_join_to_the_same_arrays(construction, rng):
    whole = canonical(piecewise_of(construction))
    shares = np.split(rng.permutation(len(whole.tables.cells)), [1, 1, 7])
    parts = [whole.take(cells) for cells in shares]
    for part in parts:
        values = part.fields[0].all_values(part.tables)
        assert np.allclose(values, quadratic(lattices_of(part, 2)), rtol=1e-13, atol=1e-24)

    again = canonical(join(parts))
    assert np.array_equal(lattices_of(again, 1), lattices_of(whole, 1))
    for name in ("planes", "sides", "tests", "face_cells"):
        assert np.array_equal(getattr(again.tables, name), getattr(whole.tables, name)), name
    assert np.array_equal(again.region_values(), whole.region_values())


def test_a_field_of_lower_degree_is_raised_only_where_the_fields_meet():
    piecewise = piecewise_of()
    linear = field_of_table(lattices_of(piecewise, 1)[:, :, :1], (), 1)
    constant = field_of_table(np.full((len(piecewise.tables.cells), 1, 1), 0.1), (), 0)
    both = replace(piecewise, fields=(linear, constant), value_shape=(2,))
    values = both.region_values()[: len(piecewise.tables.cells)]
    assert np.allclose(values[:, :, 0], lattices_of(piecewise, 2)[:, :, 0], rtol=0, atol=1e-15)
    assert (values[:, :, 1] == 0.1).all()


def blocked_map(piecewise, rng):
    """A map with a row for each distinct lattice point, its numbers in no order, and a vector."""
    points = lattices_of(piecewise, 2)
    distinct, indices = np.unique(points.reshape(-1, 2).round(12), axis=0, return_inverse=True)
    numbers = 2**33 + rng.permutation(len(distinct))
    indices = indices.reshape(-1, 6).astype(np.int32)
    return DofMap(indices, numbers, 2**34, 2, False, None), quadratic(distinct)


def test_a_map_keeps_its_global_numbers_when_it_is_split_and_joined(rng):
    piecewise = piecewise_of()
    dof_map, vector = blocked_map(piecewise, rng)
    shares = np.split(rng.permutation(len(dof_map.indices)), [5])
    taken = [dof_map.take(cells) for cells in shares]
    joined, rows = join_maps([own for own, _ in taken])
    joined_vector = np.concatenate([vector[own] for _, own in taken])[rows]

    cells = np.concatenate(shares)
    wanted = 2 * dof_map.numbers[dof_map.indices[cells], None] + [0, 1]
    assert len(joined.numbers) == len(vector)
    assert np.array_equal(joined.global_dofs(slice(None)), wanted.reshape(len(cells), -1))
    found = joined.cell_dofs(joined_vector, slice(None)).reshape(-1, 6, 2)
    assert np.array_equal(found, vector[dof_map.indices[cells]])


def test_a_wrong_dof_of_a_small_component_is_a_misfit(rng):
    piecewise = piecewise_of()
    dof_map, vector = blocked_map(piecewise, rng)
    cells = np.arange(len(dof_map.indices))
    field = replace(piecewise.fields[0], table=vector[dof_map.indices], dof_map=dof_map)
    assert table_misfit(replace(field, vector=vector), piecewise.tables, cells) == 0
    wrong = vector.copy()
    wrong[0, 1] *= 1.001
    assert 1e-4 < table_misfit(replace(field, vector=wrong), piecewise.tables, cells) < 1e-2


def test_each_part_has_its_own_size_and_error():
    parts = [Part(2, 0.1), Part(1, 0.0, 0.5)]
    assert part_maxima(parts, np.array([[1, -3, 1e-9], [2, 0, 0]])).tolist() == [3, 1e-9]
    assert worst_of(parts) == Part(2, 0.1, 0.5)
    plain = field_of_table(np.zeros((1, 1, 2)), (2,), 0)
    assert all_powers([plain, plain]) == ()
    assert all_powers([plain, replace(plain, powers=(1, 2))]) == (0, 0, 1, 2)
