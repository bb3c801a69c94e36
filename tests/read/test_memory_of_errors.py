"""What an earlier step has approximated, moved or left stale is not forgotten by a later one."""

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support.cells import bent, grid
from tests.support.fem import COMM, random_function


def square():
    return dolfinx.mesh.create_unit_square(COMM, 4, 4)


@pytest.mark.parametrize("wave_numbers", [(9.0, 0.1), (0.1, 9.0)])
def test_a_time_between_snapshots_has_the_larger_error(common_folder, wave_numbers):
    domain = square()
    wave_number = dolfinx.fem.Constant(domain, 1.0)
    wave = ufl.cos(wave_number * ufl.SpatialCoordinate(domain)[0])
    net = dm.convert(wave, degree=1)
    errors = []
    for time, wave_number.value in enumerate(wave_numbers):
        net.update(wave)
        net.save(common_folder, time=time)
        errors.append(net.error)
    series = dm.load(common_folder, COMM)
    assert max(errors) > 100 * min(errors)
    assert [series.at(time).error for time in (0, 0.5, 1)] == [errors[0], max(errors), errors[1]]


def test_a_series_refuses_a_mesh_that_is_curved_another_way(common_folder):
    def bulged(height):
        """Only the nodes between the vertices move."""
        return lambda x: x + height * np.sin(2 * np.pi * x[:, ::-1]).round(9) ** 2 * [1, 0]

    def network(height):
        return dm.convert(random_function(grid("triangle", 2, bulged(height), 2), ("P", 2)))

    network(0.02).save(common_folder, time=0)
    with pytest.raises(dm.Error, match="new_mesh=True"):
        network(-0.02).save(common_folder, time=1)


@pytest.mark.parametrize("element", [("DG", 2), ("P", 3)])
def test_a_series_refuses_a_function_that_its_space_cannot_hold(common_folder, element):
    domain = square()
    dm.convert(random_function(domain, ("P", 2))).save(common_folder, time=0)
    with pytest.raises(dm.Error, match="its space is P 2"):
        dm.convert(random_function(domain, element)).save(common_folder, time=1)


@pytest.mark.parametrize("element", [("P", 2), ("N1curl", 1)])
def test_to_function_leaves_no_ghost_stale(element):
    shape = () if element[0] == "P" else (2,)
    net = dm.convert(random_function(square(), ("DG", 1, shape)))
    # Across a jump, each rank's own cells give a shared DOF another value.
    target = net.to_function(dolfinx.fem.functionspace(square(), element))
    before = target.x.array.copy()
    target.x.scatter_forward()
    assert np.array_equal(target.x.array, before)


def test_straighten_adds_to_an_earlier_error():
    domain = grid("triangle", 2, bent, 2)
    rough = dm.convert(ufl.sin(9 * ufl.SpatialCoordinate(domain)[0]), degree=1).assemble()
    assert rough.error > 0.1
    assert rough.error < rough.straighten(1e-2).error <= rough.error + 1e-2
