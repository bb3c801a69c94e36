"""Loads, saves and forks that meet. Each meeting is arranged, at every step where it can occur."""

import errno
import fcntl
import os
import pkgutil
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

import dolfinx_mlp as dm
from tests.store.test_save import network, saved_slope
from tests.support.processes import run_python

FORK = """
import os, sys
from tests.store.test_save import network

(reading, writing), fsync = os.pipe(), os.fsync

def fork(handle):
    os.fsync = fsync
    if not os.fork():
        os.close(writing)
        os.read(reading, 1)  # lives as long as its parent
        os._exit(0)

os.fsync = fork
network(1).save(sys.argv[1])
network(2).save(sys.argv[1])
"""
WRITER_STEPS = [
    ("pathlib.Path.touch", 0),
    ("safetensors.numpy.save", 0),
    *[("os.fsync", number) for number in range(4)],
    ("os.replace", 0),
    ("os.unlink", 0),
]


def before_call(patch, name, action, number=0):
    """Run `action` before the function `name` is called for the `number`-th time."""
    function, calls = pkgutil.resolve_name(name), []

    def wrapper(*args, **kwargs):
        calls.append(name)
        if len(calls) == number + 1:
            action()
        return function(*args, **kwargs)

    patch.setattr(name, wrapper)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A saved network, on a file system that has no locks."""

    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(fcntl, "lockf", refuse)
    network(1).save(tmp_path / "u")
    return tmp_path / "u"


@pytest.mark.parametrize(
    ("step", "slope"),
    [("expect", 2), ("safe_open", 2), ("checksum", 1)],
)
def test_a_save_during_a_load(folder, monkeypatch, step, slope):
    before_call(monkeypatch, f"dolfinx_mlp.store.load.{step}", lambda: network(2).save(folder))
    assert saved_slope(folder) == slope
    assert saved_slope(folder) == 2


@pytest.mark.parametrize(("step", "number"), WRITER_STEPS)
def test_a_load_during_a_save(folder, monkeypatch, step, number):
    slopes = []
    before_call(monkeypatch, step, lambda: slopes.append(saved_slope(folder)), number)
    network(2).save(folder)
    assert slopes in ([1], [2])


@pytest.mark.parametrize(("step", "number"), WRITER_STEPS)
def test_a_save_during_a_save(folder, monkeypatch, step, number):
    before_call(monkeypatch, step, lambda: network(3).save(folder), number)
    network(2).save(folder)
    assert saved_slope(folder) == (2 if step.endswith("touch") else 3)
    assert len(list(folder.iterdir())) == 2


def test_readers_and_writers_at_once(folder):
    networks = [network(2), None, network(3), None]
    with ThreadPoolExecutor(4) as pool:
        slopes = pool.map(lambda n: n.save(folder) if n else saved_slope(folder), 150 * networks)
        assert set(slopes) <= {None, 1, 2, 3}
    assert saved_slope(folder) in (2, 3) and len(list(folder.iterdir())) == 2


def test_a_save_whose_files_are_removed_by_hand_fails(folder, monkeypatch):
    before_call(monkeypatch, "os.replace", lambda: next(folder.glob("*.draft")).unlink())
    with pytest.raises(dm.Error, match="failed"):
        network(2).save(folder)
    assert saved_slope(folder) == 1
    before_call(monkeypatch, "os.replace", lambda: shutil.rmtree(folder))
    with pytest.raises(dm.Error, match="failed"):
        network(2).save(folder)


def test_a_rename_that_is_done_but_reported_as_failed(folder, monkeypatch):
    """NFS does this when it sends a request twice."""
    rename = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: [rename(*paths), rename(*paths)])
    network(2).save(folder)
    assert saved_slope(folder) == 2 and len(list(folder.iterdir())) == 2


def test_a_fork_during_a_save_does_not_hold_up_the_next(tmp_path):
    run_python("-c", FORK, tmp_path)
    assert saved_slope(tmp_path) == 2


def test_ranks_that_are_overtaken_agree(folder):
    network(2).save(f"{folder}-new")
    run_python("-m", "tests.store.overtaken", folder, ranks=2)
    assert saved_slope(folder) == 7 and len(list(folder.iterdir())) == 2


def test_ranks_with_an_nfs_mount_each(tmp_path):
    output = run_python("-m", "tests.store.nfs", tmp_path, ranks=2).stdout
    cases = ("shared_pages", "missing_names", "own_disks")
    assert output.splitlines() == [f"{case}: passed" for case in cases]
