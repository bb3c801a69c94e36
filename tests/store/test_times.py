"""Which times are one snapshot, and which are two."""

import shutil
import warnings

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.store.test_round_trip import SAVED
from tests.store.test_series import network, slopes

UNIX = 1798132645


def summed(step, count, start=0.0):
    return float(np.cumsum([start, *[step] * count])[-1])


def save_all(folder, times, first_slope=0):
    """Each snapshot comes from a new network, which knows nothing of the others."""
    for slope, time in enumerate(times, first_slope):
        network(slope).save(folder, time=time)


@pytest.mark.parametrize(
    "times",
    [
        [UNIX + i / 60 for i in range(10)],
        [UNIX - i / 60 for i in range(4)],
        [np.float32(1000 + 0.001 * i) for i in range(10)],
        [-1e9] + [0.001 * i for i in range(9)],
        [0, 1e10, 1e10 + 0.125],
        [0, 1e10, 1e10 + 0.125, 2e10, 2e10 + 1e-4],
        [-1, 0, 1e-300],
        [summed(1e-5, 100_000), 1.0],
        [1 + 5 * i * 2.0**-52 for i in range(4)],
        *[
            [summed(step, i, start) for i in range(4)]
            for start, step in [(1, 1e-9), (0, 1e-30), (1.7e9, 1e-3), (1, 1e-12)]
        ],
    ],
)
def test_a_run_keeps_all_its_times(tmp_path, times):
    with warnings.catch_warnings(action="error" if times[1] > times[0] else "ignore"):
        save_all(tmp_path, times)
    series = dm.load(tmp_path)
    assert len(series.times) == len(times)
    assert [series.at(time)([1, 0]) for time in times] == pytest.approx(range(len(times)))


@pytest.mark.parametrize(
    ("start", "step", "steps_per_save", "first"),
    [
        (0, 0.1, 1, 3),
        (0, 1e-5, 10_000, 8),
        (-1, 1e-3, 100, 2),
        (UNIX, 1 / 60, 1, 2),
        (UNIX, 0.1, 900, 0),
        (np.float32(0), np.float32(0.1), 3, 1),
    ],
)
@pytest.mark.parametrize("stride", [1, 2])
def test_a_restart_that_sums_its_steps_anew_finds_its_snapshots(
    tmp_path, start, step, steps_per_save, first, stride
):
    count = first + 11
    products = [start + step * (steps_per_save * i) for i in range(count)]
    save_all(tmp_path, products)
    sums = np.cumsum([products[first], *[step] * (10 * steps_per_save)])[::steps_per_save]
    assert sums.tolist() != products[first:]
    with warnings.catch_warnings(action="error"):
        for time in sums[::stride]:
            network(-1).save(tmp_path, time=time)
        network(-2).save(tmp_path, time=sums[-1])
    expected = np.arange(count)
    expected[first::stride] = -1
    expected[-1] = -2
    assert list(slopes(tmp_path).values()) == expected.tolist()


def test_a_restart_with_finer_steps_keeps_the_snapshot_that_it_started_from(tmp_path):
    save_all(tmp_path, [UNIX, UNIX + 10, UNIX + 20])
    with pytest.warns(UserWarning, match="drop_later"):
        save_all(tmp_path, [UNIX + 10 + 1 / 60, UNIX + 10 + 2 / 60], first_slope=7)
    assert list(slopes(tmp_path).values()) == [0, 1, 7, 8, 2]


def test_a_series_of_an_earlier_release_is_taken_to_have_risen(tmp_path):
    """It has the times 1 and 2, and does not say in which order they were saved."""
    folder = shutil.copytree(SAVED / "series-3.mlp", tmp_path / "u")
    series = dm.load(folder)
    series.save(folder, time=2 + 1e-12)
    series.save(folder, time=1 + 1e-12)
    assert dm.load(folder).times.tolist() == [1, 2, 2 + 1e-12]


@pytest.mark.parametrize("others", [[], [-1.0, 2.0]])
@pytest.mark.parametrize(
    ("one", "same"),
    [
        (0.3, 0.1 * 3),
        (0.3, 0.1 + 0.1 + 0.1),
        (0.3, np.float32(0.3)),
        (np.float32(0.3), 0.3),
        (1.0, np.cumsum([np.float32(0.1)] * 10)[-1]),
        (1.0, summed(1e-5, 100_000)),
    ],
)
def test_times_that_differ_by_rounding_are_one(tmp_path, one, same, others):
    for t in sorted([one, *others]):
        network(1).save(tmp_path, time=t)
    assert dm.load(tmp_path).at(same)([1, 0]) == pytest.approx(1)
    network(2).save(tmp_path, time=same)
    series = dm.load(tmp_path)
    assert len(series.times) == 1 + len(others) and series.at(one)([1, 0]) == pytest.approx(2)


def test_a_product_finds_the_snapshot_of_a_long_sum(tmp_path):
    save_all(tmp_path, [-1, summed(1e-5, 100_000), 2])
    network(7).save(tmp_path, time=1.0)
    assert list(slopes(tmp_path).values()) == [0, 7, 2]


def test_a_sum_that_passes_through_zero(tmp_path):
    for t in (-1, 0):
        network(t).save(tmp_path, time=t)
    network(5).save(tmp_path, time=summed(0.1, 10, -1))
    assert slopes(tmp_path) == {-1: -1, 0: 5}


def test_one_step_past_the_end_is_no_time_of_the_series(tmp_path):
    save_all(tmp_path, [UNIX, UNIX + 1 / 60])
    for time in (UNIX - 1 / 60, UNIX + 2 / 60):
        with pytest.raises(dm.Error, match="has no time"):
            dm.load(tmp_path).at(time)


def test_a_time_beyond_floats_is_refused(tmp_path):
    network(1).save(tmp_path, time=0)
    for huge in (10**400, -(10**5000)):
        with pytest.raises(dm.Error, match="finite"):
            network(1).save(tmp_path, time=huge)
        with pytest.raises(dm.Error, match="finite"):
            dm.load(tmp_path).at(huge)
