"""A series as a function of the points and of time."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.store.series import reader
from tests.support.meshes import everywhere
from tests.support.processes import run_python

TIMES = np.array([0, 0.1, 0.3, 0.7, 1.0, 1.5, 2.0])
MESH = dm.kuhn_mesh(2, 3)
ON_TWO_RANKS = """
import sys
from mpi4py import MPI
import numpy as np, pytest
import dolfinx_mlp as dm
from tests.store.test_time_argument import expected
comm = MPI.COMM_WORLD
series = dm.load(sys.argv[1], comm)
x, t = np.random.default_rng(0).random((30 * comm.rank, 2)), np.linspace(0, 2, 30 * comm.rank)
np.testing.assert_allclose(series(x, time=t), expected(x, t), atol=1e-14)
own_time = comm.rank + 0.2
np.testing.assert_allclose(series([0.5, 1], time=own_time), expected([0.5, 1], own_time))
assert series.probe(x).history().shape == (7, len(x), 2)
for time, point in [(3.0 * comm.rank, [0, 0]), (0.2, [0, 2 * comm.rank])]:
    with pytest.raises(dm.Error, match="no time|outside"):
        series(point, "raise", time=time)
"""


def expected(x, t):
    """The snapshots are t²·(x·y, x)."""
    x = np.asarray(x)
    return np.interp(t, TIMES, TIMES**2)[..., None] * x[..., :1] * (x[..., ::-1] * [1, 0] + [0, 1])


def snapshot(t, mesh=MESH):
    return dm.from_arrays(*mesh, lambda x: t**2 * np.column_stack([x.prod(axis=1), x[:, 0]]), 2)


@pytest.fixture
def series(tmp_path):
    for t in TIMES:
        snapshot(t).save(tmp_path, time=t)
    return dm.load(tmp_path)


@pytest.fixture
def reads(monkeypatch):
    times, filled = [], reader._filled
    monkeypatch.setattr(reader, "_filled", lambda *a: times.append(a[-1].time) or filled(*a))
    return times


def test_one_time_or_one_for_each_point(series, rng):
    x = everywhere(MESH)
    each = np.append(TIMES, rng.uniform(0, 2, len(x) - len(TIMES)))
    for t in (0, 0.1 + 0.2, 0.45, np.float64(2), np.array(1.2), each):
        assert np.abs(series(x, time=t) - expected(x, t)).max() < 1e-14
    factors = np.interp(each, TIMES, TIMES**2)[:, None]
    for slopes in (series.gradient(x, time=each), series.at(0).grad()(x, time=each)):
        assert np.abs(slopes[:, 0] - factors * x[:, ::-1]).max() < 1e-13
    grid, times = x[:6].reshape(2, 3, 2), each[:6].reshape(2, 3)
    assert np.allclose(series(grid, time=times), expected(grid, times))
    assert np.allclose(series([0.5, 1], time=TIMES), expected([0.5, 1], TIMES))
    assert np.array_equal(
        series(x[:2], time=np.float32([0.3, 0.7])), series(x[:2], time=[0.3, 0.7])
    )
    assert series(np.empty((0, 2)), time=[]).shape == (0, 2)
    assert np.allclose(series.probe(x).history(), expected(x, TIMES[:, None]))
    assert np.array_equal(series.probe(x).times, TIMES)


@pytest.mark.parametrize("time", [0.2, [0.2, 0.2, 0.2]])
def test_points_outside_one_of_two_meshes(tmp_path, time):
    for t, width in ((0, 2), (1, 1)):
        net = dm.from_arrays(MESH[0] * [width, 1], MESH[1], lambda x, t=t: t + x[:, 0], 1)
        net.save(tmp_path, time=t, new_mesh=True)
    series, x = dm.load(tmp_path), [[0.5, 0.5], [1.5, 0.5], [np.nan, 0]]
    for outside, value in [(np.nan, np.nan), (-7, -7), (np.inf, np.inf), ("nearest", 1.6)]:
        np.testing.assert_allclose(series(x, outside, time=time), [0.7, value, np.nan])
    np.testing.assert_allclose(series(x, within=0.6, time=time), [0.7, 1.6, np.nan])
    with pytest.raises(dm.Error, match="the first is point 1"):
        series(x, "raise", time=time)


def test_each_snapshot_is_read_once_and_only_a_few_are_kept(series, reads, rng):
    for t in np.linspace(0, 2, 200):
        series([0.5, 0.5], time=t)
        series.gradient([0.5, 0.5], time=max(t - 0.05, 0))
    assert reads == TIMES.tolist()
    reads.clear()
    series(rng.random((500, 2)), time=rng.uniform(0, 2, 500))
    assert reads[:3] == TIMES[:3].tolist() and len(set(reads)) == len(reads)


def test_a_time_that_is_saved_again_is_read_again(series, tmp_path):
    assert series([1, 1], time=1.0) == pytest.approx([1, 1])
    snapshot(3).save(tmp_path, time=1)
    assert series([1, 1], time=1.0) == pytest.approx([9, 9])


def test_wrong_times_are_refused(series):
    x = np.zeros((3, 2))
    for time, cause in [
        (2.5, "no time 2.5"),
        ([0, -1, 1], "no time -1.0"),
        ([0, 1], r"shape \(3,\)"),
        (np.nan, "finite"),
        ([0, np.nan, 1], "finite"),
        ("now", "real number"),
        ([True] * 3, "real numbers"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            series(x, time=time)
    for wrong in (lambda: snapshot(1)(x, time=0), snapshot(1).probe(x).history):
        with pytest.raises(dm.Error, match="no series"):
            wrong()


def test_ranks_with_times_of_their_own(series, tmp_path):
    run_python("-c", ON_TWO_RANKS, tmp_path, ranks=2)


def test_points_must_fit_the_mesh_of_their_own_time(tmp_path):
    for time, dim in enumerate((3, 2)):
        net = dm.from_arrays(*dm.kuhn_mesh(dim, 2), lambda x: x.sum(axis=1), 1)
        net.save(tmp_path, time=time, new_mesh=True)
    series = dm.load(tmp_path)
    assert series([0.1, 0.2, 0.4], time=0.0) == pytest.approx(0.7)
    assert series([0.1, 0.2], time=1.0) == pytest.approx(0.3)
    for time in (0.0, [0.0]):
        with pytest.raises(dm.Error, match=r"shape \(n, 3\)"):
            series([[0.1, 0.2]], time=time)
