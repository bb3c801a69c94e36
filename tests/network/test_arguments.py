"""Flags that are no truth values, and numbers that no float holds."""

from fractions import Fraction

import numpy as np
import pytest
from matplotlib.figure import Figure

import dolfinx_mlp as dm

# Python writes out the first, and refuses to write out the second.
HUGE = [10**400, 10**5000, -(10**5000)]


def square(degree=1):
    return dm.from_arrays(*dm.kuhn_mesh(2, 2), lambda x: x, degree)


@pytest.fixture(scope="module")
def net():
    return square()


@pytest.mark.parametrize("wrong", [2, -1, 0.5, "outlet", "False", [1], np.ones(2), np.isclose])
def test_a_flag_is_a_truth_value(net, wrong, tmp_path):
    for name, call in [
        ("boundary", lambda: net.quadrature(1, wrong)),
        ("boundary", lambda: net.sample(1, wrong)),
        ("drop_later", lambda: net.save(tmp_path, time=0, drop_later=wrong)),
        ("new_mesh", lambda: net.save(tmp_path, time=0, new_mesh=wrong)),
        ("colorbar", lambda: net.plot(Figure().subplots(), colorbar=wrong)),
    ]:
        with pytest.raises(dm.Error, match=f"{name} must be True or False"):
            call()
    assert not list(tmp_path.iterdir())


def test_zero_and_one_are_truth_values(net):
    for flag in (True, 1, np.True_, np.int32(1), np.array(True)):
        assert net.quadrature(1, flag).weights.sum() == pytest.approx(4)
    for flag in (False, 0, np.False_, None):
        assert net.quadrature(1, flag).weights.sum() == pytest.approx(1)


NUMBERS = {
    "quadrature": lambda net, number: net.quadrature(number),
    "sample": lambda net, number: net.sample(number),
    "flag": lambda net, number: net.sample(1, number),
    "point": lambda net, number: net([number, 0]),
    "outside": lambda net, number: net([2, 2], outside=number),
    "within": lambda net, number: net.locate([2, 2], within=number),
    "thickness": lambda net, number: net.relu(number),
    "tolerance": lambda net, number: net.straighten(number),
    "component": lambda net, number: net.plot(component=number),
    "degree": lambda _, number: square(number),
    "dimension": lambda _, number: dm.kuhn_mesh(number, 1),
    "cubes": lambda _, number: dm.kuhn_mesh(2, number),
    "lattice": lambda _, number: dm.lattice(2, number),
}


@pytest.mark.parametrize("argument", NUMBERS)
def test_a_huge_number_is_refused_in_a_short_message(net, argument):
    for number in HUGE:
        with pytest.raises(dm.Error) as refusal:
            NUMBERS[argument](net, number)
        assert len(str(refusal.value)) < 200


@pytest.mark.parametrize("argument", ["quadrature", "sample", "degree", "cubes", "lattice"])
def test_the_largest_count_is_refused(net, argument):
    with pytest.raises(dm.Error, match="limit"):
        NUMBERS[argument](net, np.int64(2**63 - 1))


def test_other_kinds_of_real_number_stay_accepted(net):
    for thickness in (Fraction(1, 64), np.float32(1 / 64)):
        assert np.allclose(net.relu(thickness)([0.4, 0.1]), [0.4, 0.1])


def test_a_quadrature_of_a_high_degree_is_exact_or_refused():
    line = dm.from_arrays([0, 1], [[0, 1]], lambda x: x[:, 0], 1)
    points, weights = line.quadrature(999)
    assert weights @ points[:, 0] ** 999 == pytest.approx(1e-3, rel=1e-9)
    with pytest.raises(dm.Error, match="limit of 10000"):
        line.quadrature(10**6)
