"""A series while it is written: killed writers, readers at the same time, and damage."""

import copy
import os
import pickle
import shutil

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.store.test_concurrent import before_call
from tests.store.test_round_trip import SAVED
from tests.support.meshes import everywhere, with_holes
from tests.support.processes import run_python
from tests.support.witness import assert_exact

KILLED = """
import os, sys
from tests.store.test_series import network
net, calls = network(9), iter(range(int(sys.argv[2])))
def dying(call):
    return lambda *a: call(*a) if next(calls, None) is not None else os.kill(os.getpid(), 9)
os.fsync, os.replace = map(dying, (os.fsync, os.replace))
net.save(sys.argv[1], time=1)
"""


def network(slope):
    return dm.from_arrays(*dm.kuhn_mesh(2, 3), lambda x: slope * x[:, 0], 2)


def slopes(folder):
    series = dm.load(folder)
    return {t: round(float(series.at(t)([1, 0.3])), 12) for t in series.times}


@pytest.fixture
def folder(tmp_path):
    for t in range(3):
        network(t).save(tmp_path / "u", time=t)
    return tmp_path / "u"


@pytest.mark.parametrize("calls", range(3))
def test_a_killed_writer_loses_nothing(folder, calls):
    assert run_python("-c", KILLED, folder, calls, check=False).returncode
    assert slopes(folder) == {0: 0, 1: 9 if calls == 2 else 1, 2: 2}
    network(5).save(folder, time=1)
    assert slopes(folder) == {0: 0, 1: 5, 2: 2}


@pytest.mark.parametrize(("step", "number"), [("os.fsync", 0), ("os.replace", 0), ("os.fsync", 1)])
def test_a_reader_while_it_grows(folder, monkeypatch, step, number):
    opened, seen = dm.load(folder), []
    before_call(monkeypatch, step, lambda: seen.append(slopes(folder)), number)
    network(3).save(folder, time=3)
    assert seen == [{t: t for t in range(4 if number else 3)}] and len(opened.times) == 3


def test_a_full_disk_leaves_no_piece(folder, monkeypatch):
    before = set(folder.iterdir())
    monkeypatch.setattr(os, "fsync", lambda _: open("/dev/full", "wb", 0).write(b"0"))  # noqa: SIM115
    with pytest.raises(dm.Error, match="No space"):
        network(7).save(folder, time=2)
    assert set(folder.iterdir()) == before and slopes(folder)[2] == 2


def test_only_the_snapshots_asked_for_are_read(folder, tmp_path):
    _, one, two = sorted(folder.glob("snapshot-*"))
    whole = one.read_bytes()
    for t in range(2):
        network(t).save(tmp_path / "other", time=t)
    foreign = (tmp_path / "other" / one.name).read_bytes()
    for data in (whole[:-1] + b"\x07", whole[:-9], b"", two.read_bytes(), foreign):
        one.write_bytes(data)
        series = dm.load(folder)
        assert series([1, 0]) == pytest.approx(2)
        with pytest.raises(dm.Error, match=f"{one.name} is damaged"):
            series.at(0.5)


def test_what_is_refused(folder, tmp_path):
    network(1).save(tmp_path / "plain")
    mean = dm.from_arrays(*dm.kuhn_mesh(2, 1), lambda x: x, 1, construction="prescribed-skeleton")
    for wrong, cause in [
        (lambda: network(2).save(tmp_path / "plain", time=0), "no series"),
        (lambda: dm.load(tmp_path / "plain").at(0), "no series"),
        (lambda: network(2).save(folder, time=np.nan), "finite"),
        (lambda: network(2).save(folder, time="1"), "real number"),
        (lambda: network(1j).save(folder, time=4), "complex"),
        (lambda: mean.save(tmp_path / "mean", time=0), "averaged"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()
    assert len(slopes(folder)) == 3 and dm.load(tmp_path / "plain").times.size == 0


def test_a_series_of_format_2_opens_and_grows(tmp_path):
    """It has t·x·y and (x, -t·y) at t = 1 and 2 on a square with a hole, from two ranks."""
    series = dm.load(shutil.copytree(SAVED / "series-2.mlp", tmp_path / "u"))
    series.at(1.5).save(tmp_path / "u", time=3)
    x = everywhere(with_holes(2, 1, amount=0))
    for t, factor in {1: 1, 2: 2, 3: 1.5}.items():
        net = dm.load(tmp_path / "u").at(t)
        assert_exact(net["pressure"], x, factor * x.prod(axis=1))
        assert_exact(net["velocity"], x, x * [1, -factor])


@pytest.mark.parametrize("name", ["series-2-expression.mlp", "series-3.mlp", "series-4.mlp"])
def test_the_functions_beside_an_expression_have_their_dofs(name):
    """It has the heat t·x·y in P2, the flow t·(x, y) in RT1 and the heat's slope, at t = 1, 2."""
    net = dm.load(SAVED / name).at(1.25)
    x = everywhere(with_holes(2, 1, amount=0))
    assert_exact(net["heat"], x, 1.25 * x.prod(axis=1))
    assert_exact(net["flow"], x, 1.25 * x)
    assert_exact(net["slope"], x, 1.25 * x[:, ::-1])
    assert net["heat"].probe(x).matrix().shape == (len(x), 48)
    with pytest.raises(dm.Error, match="expression"):
        net["slope"].probe(x).matrix()


@pytest.mark.parametrize("step", range(9))
def test_a_series_of_format_2_is_whole_at_each_step_of_its_upgrade(tmp_path, monkeypatch, step):
    folder = shutil.copytree(SAVED / "series-2.mlp", tmp_path / "u")
    opened, x, seen = dm.load(folder), [0.25, 1], []

    def look():
        for series in (opened, dm.load(folder)):
            seen.extend(series["pressure"].at(t)(x) for t in (1, 2))

    before_call(monkeypatch, "os.fsync", look, step)
    opened.save(folder, time=3)
    assert seen == pytest.approx([0.25, 0.5, 0.25, 0.5])


def test_going_back_before_the_first_time_of_format_2(tmp_path):
    folder = shutil.copytree(SAVED / "series-2.mlp", tmp_path / "u")
    dm.load(folder).save(folder, time=0.5, drop_later=True)
    assert dm.load(folder).times.tolist() == [0.5] and not list(folder.glob("*.piece"))
    assert dm.load(folder)["pressure"]([0.25, 1]) == pytest.approx(0.5)


@pytest.mark.parametrize("data", [b"", b"\x07" * 500])
def test_a_damaged_last_snapshot_is_an_error_and_the_others_open(folder, tmp_path, data):
    last = max(folder.glob("snapshot-*"))
    last.write_bytes(data)
    series = dm.load(folder)
    assert series.times.tolist() == [0, 1, 2] and series.value_shape == ()
    assert f"{last.name} is damaged" in repr(series)
    assert series.at(0.5)([1, 0]) == pytest.approx(0.5)
    assert series.grad().probe([1, 0]).at(1)() == pytest.approx([1, 0])
    for wrong in [
        lambda: series([1, 0]),
        lambda: series.at(2),
        lambda: series.at(1.5),
        lambda: series.grad()([1, 0]),
        lambda: series.probe([1, 0])(),
        lambda: copy.copy(series).layers(),
        lambda: pickle.dumps(series),
        lambda: series.save(tmp_path / "copy"),
        lambda: series.save(tmp_path / "copy", time=0),
    ]:
        with pytest.raises(dm.Error, match=f"{last.name} is damaged"):
            wrong()
    network(7).save(folder, time=2)
    assert slopes(folder) == {0: 0, 1: 1, 2: 7}


def test_a_damaged_last_mesh_keeps_no_one_from_the_earlier(folder):
    shards = set(folder.glob("shard-*"))
    dm.from_arrays(*dm.kuhn_mesh(2, 1), lambda x: x[:, 0], 2).save(folder, time=3, new_mesh=True)
    (shard,) = set(folder.glob("shard-*")) - shards
    shard.unlink()
    with pytest.warns(UserWarning, match="the mesh of time 2.0"):
        series = dm.load(folder)
    assert series.at(2)([1, 0]) == pytest.approx(2)
    with pytest.raises(dm.Error, match="missing"):
        series([1, 0])
