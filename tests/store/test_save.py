"""Saving loses nothing, whatever happens on the way."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support.processes import run_python

MESH = dm.kuhn_mesh(2, 6)


def network(slope):
    return dm.from_arrays(*MESH, lambda x: slope * x[:, 0], 1)


def saved_slope(folder):
    slopes = dm.load(folder).gradient(MESH[0])[:, 0]
    np.testing.assert_allclose(slopes, slopes[0])
    return round(slopes[0])


@pytest.fixture
def folder(tmp_path):
    network(1).save(tmp_path / "u")
    network(2).save(tmp_path / "u-new")
    return tmp_path / "u"


def write(folder, fault, number, ranks=None):
    arguments = (folder, fault, number, *["mpi"] * bool(ranks))
    return run_python("-m", "tests.store.writer", *arguments, ranks=ranks, check=False)


def test_a_writer_killed_at_any_step_leaves_the_old_network_or_the_new(folder):
    slopes = []
    while write(folder, "kill", len(slopes)).returncode == -9:
        slopes.append(saved_slope(folder))
        network(1).save(folder)
        assert len(list(folder.iterdir())) == 2
    assert slopes == [1, 1, 1, 1, 2, 2]
    assert saved_slope(folder) == 2


def test_one_killed_rank_leaves_the_old_network(folder):
    assert write(folder, "kill", 0, ranks=3).returncode != 0
    assert len(list(folder.iterdir())) > 2
    assert saved_slope(folder) == 1


def test_a_first_save_that_was_killed_can_be_repeated(tmp_path):
    network(2).save(tmp_path / "u-new")
    assert write(tmp_path / "u", "kill", 1).returncode == -9
    with pytest.raises(dm.Error, match=r"manifest\.json does not exist"):
        dm.load(tmp_path / "u")
    network(3).save(tmp_path / "u")
    assert saved_slope(tmp_path / "u") == 3


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_full_disk_leaves_the_old_network_and_no_litter(folder, ranks):
    before = sorted(folder.iterdir())
    assert write(folder, "full", 1000, ranks).stdout.count("refused: Saving to") == (ranks or 1)
    assert sorted(folder.iterdir()) == before
    assert saved_slope(folder) == 1


def test_writers_at_once_leave_one_whole_network(folder):
    networks = [network(slope) for slope in range(3, 11)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda net: net.save(folder), 3 * networks))
    assert 3 <= saved_slope(folder) < 11
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("name", ["thesis.tex", "manifest.json", "model.safetensors", ".git"])
def test_a_folder_that_holds_something_else_is_refused(tmp_path, name):
    (tmp_path / name).write_text('{"name": "mine"}')
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(FileExistsError) as raised:
            network(1).save(path)
        assert isinstance(raised.value, dm.Error) and name in str(raised.value)
    assert [file.read_text() for file in tmp_path.iterdir()] == ['{"name": "mine"}']


def test_a_file_managers_litter_is_not_in_the_way(folder):
    (folder / ".DS_Store").touch()
    network(5).save(folder)
    assert saved_slope(folder) == 5 and (folder / ".DS_Store").exists()
