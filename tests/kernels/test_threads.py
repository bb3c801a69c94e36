"""Threads do not get in each other's way, and a large call leaves the process as it found it."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import pytest

from dolfinx_mlp.kernels.jit import kernel
from tests.support.processes import run_python

LARGE_CALL = """
import multiprocessing, sys
import numba, numpy as np, dolfinx_mlp as dm
from dolfinx_mlp.kernels.threads import thread_count

net = dm.from_arrays(*dm.kuhn_mesh(2, 4), lambda x: x[:, 0] * x[:, 1], 2)
x = np.random.default_rng(0).random((100_000, 2))

def check():
    assert np.abs(net(x) - x.prod(axis=1)).max() < 1e-14

check()
"""
START_METHOD_AND_FORK = """
multiprocessing.set_start_method("spawn")
worker = multiprocessing.get_context("fork").Process(target=check)
worker.start()
worker.join()
print(worker.exitcode)
try:
    print(numba.threading_layer())
except ValueError:
    print("unstarted")
"""


def test_the_start_method_stays_free_and_forked_workers_evaluate():
    output = run_python("-c", LARGE_CALL + START_METHOD_AND_FORK, NUMBA_NUM_THREADS="2").stdout
    assert output.split() == ["0", "unstarted"]


@pytest.mark.parametrize("count", ["1", "3"])
def test_both_of_numbas_settings_are_followed(count):
    code = "print(thread_count()); numba.set_num_threads(1); print(thread_count())"
    assert run_python("-c", LARGE_CALL + code, NUMBA_NUM_THREADS=count).stdout.split() == [
        count,
        "1",
    ]


class Pair(NamedTuple):
    first: object
    second: object


def test_one_thread_at_a_time_shows_numba_a_new_kind_of_argument(monkeypatch):
    """Two at once abort the process, if Numba was built with its assertions."""

    @kernel
    def add_up(pair):
        return pair.first + pair.second

    asking = []
    most_at_once = []
    find_type = numba.core.dispatcher.typeof

    def find_type_slowly(*arguments):
        asking.append(None)
        time.sleep(0.05)
        most_at_once.append(len(asking))
        asking.pop()
        return find_type(*arguments)

    assert add_up(Pair(1, 2)) == 3
    monkeypatch.setattr(numba.core.dispatcher, "typeof", find_type_slowly)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(add_up, [Pair(1.5, 2)] * 4)) == [3.5] * 4
    assert set(most_at_once) == {1}
