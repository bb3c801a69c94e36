"""A series that several writers, readers or threads use at once."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.store.series import leftovers
from tests.store.test_concurrent import before_call
from tests.store.test_runs import on_mesh
from tests.store.test_series import network, slopes
from tests.support.processes import run_python

KILLED = """
import os, sys
from tests.store.test_runs import on_mesh
net, replace = on_mesh(3, 9), os.replace
for prefix in ("manifest", "manifest", "snapshot"):
    if not os.fork():
        os.replace = lambda a, b: os._exit(1) if a.name.startswith(prefix) else replace(a, b)
        net.save(sys.argv[1], time=1, new_mesh=True)
    assert os.wait()[1]
"""
WARNINGS_ON_ONE_RANK = """
import sys, warnings
from mpi4py import MPI
import pytest
import dolfinx_mlp as dm
series = dm.load(sys.argv[1], MPI.COMM_WORLD)
warnings.simplefilter("error" if MPI.COMM_WORLD.rank else "ignore")
with pytest.raises(UserWarning, match="drop_later"):
    series.save(sys.argv[1], time=0.5)
"""


def kinds_of_files(folder):
    return sorted(file.name.partition("-")[0] for file in folder.iterdir())


@pytest.mark.parametrize(
    ("step", "number"),
    [
        ("dolfinx_mlp.store.series.writer.claim", 0),
        ("pathlib.Path.mkdir", 0),
        ("os.link", 0),
        ("safetensors.numpy.save", 0),
        *[("os.fsync", number) for number in range(8)],
        *[("os.replace", number) for number in range(2)],
    ],
)
@pytest.mark.filterwarnings("ignore:The series in .* already goes on")
def test_two_writers_start_one_folder(tmp_path, monkeypatch, step, number):
    folder = tmp_path / "u"
    before_call(monkeypatch, step, lambda: network(0).save(folder, time=0), number)
    network(1).save(folder, time=1)
    assert slopes(folder) == {0: 0, 1: 1}
    network(2).save(folder, time=2)
    assert kinds_of_files(folder) == ["manifest.json", "run", "shard", *3 * ["snapshot"]]


def test_a_quick_writer_does_not_hold_up_a_slow_one(tmp_path, monkeypatch):
    network(0).save(tmp_path, time=0)
    replace, tries = os.replace, []

    def overtaken(draft, file):
        if draft.name.startswith("snapshot-3ff0"):
            tries.append(draft)
            network(0).save(tmp_path, time=0)
        replace(draft, file)

    monkeypatch.setattr(os, "replace", overtaken)
    network(1).save(tmp_path, time=1)
    assert len(tries) == 2 and slopes(tmp_path) == {0: 0, 1: 1}


def test_a_later_save_removes_what_killed_writers_left(tmp_path):
    on_mesh(2, 0).save(tmp_path, time=0)
    run_python("-c", KILLED, tmp_path, DOLFINX_MLP_COMPILE="")
    assert len(list(tmp_path.glob("*.draft"))) == 3 and len(list(tmp_path.glob("shard-*"))) == 4
    on_mesh(3, 1).save(tmp_path, time=1, new_mesh=True)
    assert kinds_of_files(tmp_path) == ["manifest.json", *sorted(2 * ["run", "shard", "snapshot"])]
    assert slopes(tmp_path) == {0: 0, 1: 1}


def test_a_second_try_is_removed_only_after_a_day(tmp_path):
    network(0).save(tmp_path, time=0)
    draft = tmp_path / f"manifest-{leftovers.SECOND_TRY}12345678.draft"
    draft.touch()
    network(1).save(tmp_path, time=1)
    assert draft.exists()
    os.utime(draft, (0, 0))
    network(2).save(tmp_path, time=2)
    assert not draft.exists()


def test_no_shard_is_removed_while_a_run_cannot_be_read(tmp_path):
    on_mesh(2, 0).save(tmp_path, time=0)
    (run,) = tmp_path.glob("run-*")
    text = run.read_text()
    run.write_text("")
    (tmp_path / "manifest-0123456789abcdef.draft").touch()
    on_mesh(3, 1).save(tmp_path, time=1, new_mesh=True)
    run.write_text(text)
    assert slopes(tmp_path) == {0: 0, 1: 1}


@pytest.mark.parametrize(
    ("step", "number"),
    [
        *[("os.listdir", number) for number in range(3)],
        ("dolfinx_mlp.store.series.reader.as_time", 0),
        ("dolfinx_mlp.store.series.reader.safe_open", 0),
        ("dolfinx_mlp.store.series.reader.load_share", 0),
        ("dolfinx_mlp.store.load.safe_open", 0),
    ],
)
def test_a_load_while_a_writer_goes_back(tmp_path, monkeypatch, step, number):
    for t in range(3):
        on_mesh(2 + t, t).save(tmp_path, time=t, new_mesh=True)
    before_call(
        monkeypatch, step, lambda: on_mesh(2, 9).save(tmp_path, time=0, drop_later=True), number
    )
    series = dm.load(tmp_path)
    assert series.times.tolist() == [0] and series([1, 0]) == pytest.approx(9)


def test_a_listing_that_misses_a_renamed_file_does_not_count(tmp_path, monkeypatch):
    for t in range(3):
        network(t).save(tmp_path, time=t)
    listdir, calls = os.listdir, []

    def torn_at_first(folder):
        calls.append(folder)
        names = listdir(folder)
        return [name for name in names if len(calls) > 1 or "snapshot-4000" not in name]

    monkeypatch.setattr(os, "listdir", torn_at_first)
    assert dm.load(tmp_path).times.tolist() == [0, 1, 2]


def test_threads_ask_for_the_times_of_four_runs(tmp_path):
    for t in range(8):
        on_mesh(1 + t // 2, t).save(tmp_path, time=t, new_mesh=True)
    series = dm.load(tmp_path)
    times = [0.5, 2.5, 4.5, 6.5] * 40

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda t: float(series.at(t)([1, 0])), times))
    finally:
        sys.setswitchinterval(interval)
    assert found == pytest.approx(times)


def test_a_warning_that_is_an_error_on_one_rank_is_one_on_all(tmp_path):
    for t in range(2):
        network(t).save(tmp_path, time=t)
    run_python("-c", WARNINGS_ON_ONE_RANK, tmp_path, ranks=2)
    assert slopes(tmp_path) == {0: 0, 1: 1}
