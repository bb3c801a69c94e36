"""The number of ranks leaves no trace."""

import json
import pickle

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.store import save
from tests.support.meshes import with_holes
from tests.support.processes import run_python
from tests.support.witness import relative_error, same_hidden_layers


def convert_on(ranks, folder):
    folder.mkdir()
    run_python("-m", "tests.ranks.convert_cases", folder, ranks=ranks)
    return pickle.loads((folder / "results.pickle").read_bytes())


@pytest.mark.parametrize("counts", [(1, 3), pytest.param((1, 2, 5), marks=pytest.mark.sweep)])
def test_the_same_network_on_any_ranks_and_in_any_ghost_mode(tmp_path, counts):
    results = {ranks: convert_on(ranks, tmp_path / str(ranks)) for ranks in counts}
    for ranks, cases in results.items():
        assert len(cases) == len(results[1]) == 32
        for (name, construction, mode), (layers, widths, x, values) in cases.items():
            serial = results[1][name, construction, "none"][0]
            assert same_hidden_layers(layers, serial), (ranks, name, construction, mode)
            assert layers.W20.shape[::-1] == widths
            assert relative_error(layers.W3, serial.W3) < 1e-13
            expected = np.column_stack([np.sin(x @ [1, 2, 3]), x[:, 0] * x[:, 1]])
            assert relative_error(values, expected * (construction != "zero-skeleton")) < 1e-13
        saved = tmp_path / str(ranks) / "tunnels.mlp"
        assert len(list(saved.glob("*.safetensors"))) == ranks
        serial = results[1]["tunnels", "prescribed-skeleton", "none"][0]
        assert same_hidden_layers(dm.load(saved).layers(), serial)
    run_python("-m", "tests.ranks.load_share", saved, ranks=2)


@pytest.fixture
def saved(tmp_path, monkeypatch, rng):
    monkeypatch.setattr(save, "BLOCK_CELLS", 25)
    mesh = with_holes(3, 2)
    dm.from_arrays(*mesh, rng.random(mesh[1].shape), 1).save(tmp_path)
    return tmp_path


def test_each_rank_reads_only_its_share(saved):
    read, kept = np.array(
        json.loads(run_python("-m", "tests.ranks.load_share", saved, ranks=4).stdout)
    ).T
    assert kept.sum() == len(with_holes(3, 2)[1]) and np.ptp(kept) <= 1
    assert (read < kept + 2 * 25).all()


def test_damage_that_one_rank_sees_is_raised_on_all(saved):
    (shard,) = saved.glob("*.safetensors")
    shard.write_bytes(shard.read_bytes()[:-1] + b"\x07")
    output = run_python("-m", "tests.ranks.load_share", saved, ranks=3).stdout
    assert output.count(f"refused: {shard} is damaged") == 3


def test_ranks_share_the_cores_between_their_threads():
    script = "from dolfinx_mlp.kernels.threads import *; os.write(1, b'%d ' % thread_count())"
    alone = int(run_python("-c", script).stdout)
    shares = [int(word) for word in run_python("-c", script, ranks=2).stdout.split()]
    assert len(shares) == 2 and min(shares) >= 1 and sum(shares) <= max(alone, 2)
