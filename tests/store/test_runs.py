"""Runs that go back, and meshes that change."""

import copy
import os
import pickle
import shutil

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.store.series import reader
from tests.store.test_concurrent import before_call
from tests.store.test_series import network, slopes
from tests.support.processes import run_python

KILLED = """
import os, sys
from tests.store.test_runs import on_mesh
net, calls = on_mesh(5, 9), iter(range(int(sys.argv[2])))
def dying(call):
    return lambda *a: call(*a) if next(calls, None) is not None else os.kill(os.getpid(), 9)
os.unlink, os.replace = map(dying, (os.unlink, os.replace))
net.save(sys.argv[1], time=1, drop_later=True, new_mesh=True)
"""


def on_mesh(n, slope):
    return dm.from_arrays(*dm.kuhn_mesh(2, n), lambda x: slope * x[:, 0], 2)


def test_going_back_warns_and_removes_nothing_unless_asked(tmp_path):
    for t in range(4):
        network(t).save(tmp_path, time=t)
    with pytest.warns(UserWarning, match="drop_later=True") as caught:
        network(7).save(tmp_path, time=1.5)
    assert caught[0].filename == __file__
    assert slopes(tmp_path) == {0: 0, 1: 1, 1.5: 7, 2: 2, 3: 3}
    opened = dm.load(tmp_path)
    network(8).save(tmp_path, time=1, drop_later=True)
    assert slopes(tmp_path) == {0: 0, 1: 8}
    with pytest.raises(dm.Error, match="has been removed"):
        opened.at(2)
    with pytest.raises(dm.Error, match="time="):
        network(8).save(tmp_path / "plain", drop_later=True)


def test_a_writer_killed_while_it_goes_back_leaves_the_old_series_or_the_new(tmp_path):
    for t in range(3):
        on_mesh(2 + t // 2, t).save(tmp_path / "old", time=t, new_mesh=True)
    old, new, found = {0: 0, 1: 1, 2: 2}, {0: 0, 1: 9}, []
    for calls in range(20):
        folder = shutil.copytree(tmp_path / "old", tmp_path / str(calls))
        status = run_python("-c", KILLED, folder, calls, check=False, DOLFINX_MLP_COMPILE="")
        found.append(slopes(folder))
        on_mesh(2, 4).save(folder, time=4)
        assert slopes(folder) == found[-1] | {4: 4}
        if not status.returncode:
            break
    assert found[:2] == [old, old] and found[2:] == [new] * (len(found) - 2) and len(found) > 5
    assert len(list(folder.glob("run-*"))) == len(list(folder.glob("shard-*"))) == 2


def test_a_reader_whose_listing_meets_the_removal_sees_no_mix(tmp_path, monkeypatch):
    for t in range(3):
        network(t).save(tmp_path, time=t)
    before_call(
        monkeypatch, "os.listdir", lambda: network(9).save(tmp_path, time=0, drop_later=True), 1
    )
    assert slopes(tmp_path) == {0: 9}


def test_each_time_has_its_own_mesh_which_is_read_when_needed(tmp_path, monkeypatch):
    sizes = [1, 1, 2, 3, 3, 1]
    with pytest.raises(dm.Error, match="new_mesh=True"):
        for t, n in enumerate(sizes):
            on_mesh(n, t).save(tmp_path, time=t)
    for t, n in enumerate(sizes):
        on_mesh(n, t).save(tmp_path, time=t, new_mesh=True)
    assert len(list(tmp_path.glob("shard-*"))) == 3

    read, load_share = [], reader.load_share
    monkeypatch.setattr(reader, "load_share", lambda *a: read.append(a) or load_share(*a))
    series = dm.load(tmp_path)
    assert len(read) == 1
    probe = series.probe([[0.5, 0.2]])
    for t, n in enumerate(sizes):
        assert f" {2 * n**2} cells" in repr(series.at(t))
        assert probe.at(t)() == pytest.approx(t / 2)
    assert len(read) == 4
    assert series.at(2).at(3.5).grad()([0.1, 0.2]) == pytest.approx([3.5, 0])
    with pytest.raises(dm.Error, match=r"times 1\.0 and 2\.0 are on different meshes"):
        series.at(1.5)


def test_a_flat_mesh_at_another_level_is_another_mesh(tmp_path):
    points, cells = dm.kuhn_mesh(2, 4)

    def at_level(z):
        lifted = np.column_stack([points, np.full(len(points), z)])
        return dm.from_arrays(lifted, cells, lambda x: x[:, 0], 1)

    at_level(0).save(tmp_path, time=0)
    with pytest.raises(dm.Error, match="another mesh"):
        at_level(5).save(tmp_path, time=1)
    at_level(5).save(tmp_path, time=1, new_mesh=True)
    probe = dm.load(tmp_path).probe([[0.5, 0.5, 0], [0.25, 0.5, 5]], outside=-1)
    assert np.allclose([probe.at(0)(), probe.at(1)()], [[0.5, -1], [-1, 0.25]])


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_of_a_series_is_a_series(tmp_path, twin):
    for t in range(3):
        network(t).save(tmp_path / "u", time=t)
    series = dm.load(tmp_path / "u")
    assert twin(series).times.tolist() == [0, 1, 2]
    assert twin(series.grad()).at(0.5)([0.2, 0.2]) == pytest.approx([0.5, 0])
    assert twin(series.probe([1, 0])).at(1)() == pytest.approx(1)

    kept = twin(series)
    shutil.rmtree(tmp_path / "u")
    network(7).save(tmp_path / "u", time=1)
    assert kept([1, 0]) == pytest.approx(2)
    with pytest.raises(dm.Error, match="another series"):
        kept.at(1)


def test_a_series_whose_first_save_failed_can_be_started_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda *_: open("/dev/full", "wb", 0).write(b"0"))  # noqa: SIM115
        with pytest.raises(dm.Error, match="No space"):
            network(1).save(tmp_path, time=0)
    with pytest.raises(dm.Error, match="without a snapshot"):
        dm.load(tmp_path)
    dm.from_arrays(*dm.kuhn_mesh(2, 1), lambda x: x, 1).save(tmp_path, time=0)
    assert dm.load(tmp_path).value_shape == (2,)


def test_any_altered_byte_of_a_snapshot_or_its_run_is_noticed(tmp_path):
    on_mesh(1, 3).save(tmp_path, time=1)
    for file in [*tmp_path.glob("*.safetensors")]:
        data = file.read_bytes()
        for place in range(0, len(data), 7):
            file.write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
            with pytest.raises(dm.Error, match=f"{file.name} is damaged"):
                dm.load(tmp_path)
        file.write_bytes(data)
    (run,) = tmp_path.glob("run-*")
    run.unlink()
    with pytest.raises(dm.Error, match=run.name):
        dm.load(tmp_path)
