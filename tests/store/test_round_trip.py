from pathlib import Path

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.store import save
from dolfinx_mlp.store.manifest import FORMAT_VERSION
from tests.support.meshes import CONSTRUCTIONS, everywhere, with_holes
from tests.support.witness import assert_exact, same_hidden_layers

SAVED = Path(__file__).parent / "saved"


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize("unit", [1, 1j])
def test_a_loaded_network_is_the_saved_one(tmp_path, monkeypatch, construction, unit, rng):
    monkeypatch.setattr(save, "BLOCK_CELLS", 5)
    mesh = with_holes(2, 1)
    values = unit * rng.standard_normal((len(mesh[1]), 6, 2, 2))
    net = dm.from_arrays(*mesh, values, 2, construction=construction)
    net.save(tmp_path / "new" / "ü ü.mlp")
    loaded = dm.load(str(tmp_path / "new" / "ü ü.mlp"))
    assert repr(loaded) == repr(net)
    assert np.array_equal(loaded(everywhere(mesh)), net(everywhere(mesh)))
    before, after = net.layers(), loaded.layers()
    assert same_hidden_layers(before, after) and np.array_equal(before.W3, after.W3)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens(version):
    """Each is (x·y, x² - y) in P2 on a square with a hole, saved with its DOFs from two ranks."""
    net = dm.load(SAVED / f"version-{version}.mlp")
    x = everywhere(with_holes(2, 1, amount=0))
    expected = np.column_stack([x[:, 0] * x[:, 1], x[:, 0] ** 2 - x[:, 1]])
    assert_exact(net, x, expected)
    assert np.isnan(net([0.5, 0.5])).all()
    assert net.probe(x).matrix().shape == (expected.size, 96)
