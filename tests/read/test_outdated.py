"""A derivative keeps its values when its network is updated, and says so once."""

import copy
import warnings

import dolfinx
import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support.cells import grid
from tests.support.fem import COMM

X = [0.3, 0.6]
pytestmark = pytest.mark.filterwarnings("error:This network g")


@pytest.fixture
def u():
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(grid("triangle", 2, lambda x: x), ("P", 2)))
    u.interpolate(lambda x: x[0] ** 2)
    return u


def warns():
    return pytest.warns(UserWarning, match=r"g\.update.*copy\.copy")


USES = {
    "call": lambda g, _: g(X),
    "gradient": lambda g, _: g.gradient(X),
    "probe": lambda g, _: g.probe(X)(),
    "probe's gradient": lambda g, _: g.probe(X).gradient(),
    "assemble": lambda g, _: g.assemble(),
    "save": lambda g, folder: g.save(folder, time=0),
    "local": lambda g, _: g.local.layers(),
}


@pytest.mark.parametrize("use", USES)
def test_the_first_use_after_an_update_warns(u, use, common_folder):
    net = dm.convert(u)
    laplacian = net.grad().div()
    kept = copy.copy(laplacian)
    u.x.array[:] *= 3
    net.update(u)
    with warns() as caught:
        USES[use](laplacian, common_folder)
    assert [warning.filename for warning in caught] == [__file__]
    net.update(u)
    USES[use](laplacian, common_folder)
    assert np.allclose([kept(X), copy.copy(laplacian)(X), net.grad().div()(X)], [2, 2, 6])


def test_the_values_are_the_old_ones_until_its_own_update(u):
    net = dm.convert(u)
    g = net.grad()
    u.x.array[:] *= 3
    net.update(u)
    assert np.allclose(g.probe(X)(u), [1.8, 0])
    with warns():
        assert np.allclose(g(X), [0.6, 0])
    g.update(u)
    assert np.allclose(g(X), [1.8, 0])


def test_no_warning_where_nothing_is_outdated(u):
    net = dm.convert({"u": u, "other": u})
    untouched = net["u"].grad()
    updated_first = net["other"].grad()
    u.x.array[:] *= 3
    updated_first.update(u)
    net["other"].update(u)
    assert np.allclose([untouched(X), updated_first(X)], [[0.6, 0], [1.8, 0]])


def test_a_warning_that_is_an_error_on_one_rank_is_raised_on_all(u):
    net = dm.convert(u)
    g = net.grad()
    net.update(u)
    action = "error" if COMM.rank == 0 else "ignore"
    with warnings.catch_warnings(action=action), pytest.raises(Exception, match="old values"):
        g(X)
