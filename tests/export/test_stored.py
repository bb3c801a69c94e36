"""PyTorch files and JAX functions of each release.

Those of 0.1 are exports of 1 + x·y in P2 on a square with a hole, with parameters changed to give
three times that.
"""

import numpy as np
import pytest
import torch

import dolfinx_mlp as dm
from tests.export.frameworks import call
from tests.store.test_pickles import SAVED, VALUES, X, unpickle
from tests.support.meshes import with_holes
from tests.support.witness import relative_error

FOLDER = SAVED / "torch-1"
OPTIONS = {
    "routed": {},
    "unrouted": {"routed": False},
    "routed-dofs": {"dofs": True},
    "unrouted-dofs": {"routed": False, "dofs": True},
    "train-hidden": {"routed": False, "train_hidden": True},
    "float32": {"dtype": "float32"},
}


def assert_trained(model, routed=True, tolerance=1e-12):
    assert relative_error(call(model, X), 3 * VALUES) < tolerance
    np.testing.assert_array_equal(call(model, [0.5, 0.5]), np.nan if routed else 0)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_state_dict_loads(name):
    model = unpickle("network-dofs").to_torch(**OPTIONS[name])
    model.load_state_dict(torch.load(FOLDER / f"{name}.pt"))
    assert_trained(model, OPTIONS[name].get("routed", True), 1e-5 if name == "float32" else 1e-12)


@pytest.mark.parametrize("construction", ["averaged", "prescribed-skeleton"])
def test_a_state_dict_loads_into_a_network_built_anew(construction):
    mesh = with_holes(2, 1, amount=0)
    model = dm.from_arrays(*mesh, lambda x: x[:, 0], 2, construction=construction).to_torch()
    model.load_state_dict(torch.load(FOLDER / f"{construction}.pt"))
    assert_trained(model)


@pytest.mark.parametrize("name", ["routed", "unrouted"])
def test_a_whole_module_loads(name):
    model = torch.load(FOLDER / f"module-{name}.pt", weights_only=False)
    assert_trained(model, name == "routed")
    fresh = unpickle("network").to_torch(**OPTIONS[name])
    fresh.load_state_dict(model.state_dict())
    assert_trained(fresh, name == "routed")
    assert_trained(model.float(), name == "routed", 1e-5)


@pytest.mark.parametrize("name", ["routed-dofs", "module-dofs", "field"])
def test_a_checkpoint_of_release_2_loads(name):
    """It is of the heat 1 + x·y and the flow (x, y), or of the flow alone, times three."""
    stored = torch.load(SAVED / "torch-2" / f"{name}.pt", weights_only=name != "module-dofs")
    net = unpickle("network-dofs", 2)
    expected = X if name == "field" else np.column_stack([VALUES, X])
    model = net["flow"].to_torch() if name == "field" else net.to_torch(dofs=True)
    if name == "module-dofs":
        assert relative_error(call(stored, X), 3 * expected) < 1e-12
        stored = stored.state_dict()
    model.load_state_dict(stored)
    assert relative_error(call(model, X), 3 * expected) < 1e-12


def test_a_pickled_jax_function_of_release_2():
    function = unpickle("jax-dofs", 2)
    found = np.asarray(function(X, 2 * function.dofs))
    assert relative_error(found, 2 * np.column_stack([VALUES, X])) < 1e-12


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_bare_layers_of_release_2():
    whole = torch.load(SAVED / "torch-2" / "module-perceptron.pt", weights_only=False)
    fresh = unpickle("network-dofs", 2)["heat"].layers().to_torch()
    fresh[4].weight.data *= 0
    fresh.load_state_dict(torch.load(SAVED / "torch-2" / "perceptron.pt"))
    for values in (call(whole, X), call(fresh, X), np.asarray(unpickle("jax-perceptron", 2)(X))):
        assert relative_error(values[:, 0], VALUES) < 1e-12
    with pytest.raises(dm.Error, match="float64"):
        call(whole.float(), X.astype(np.float32))


def test_an_export_of_mapped_cells_of_release_2(rng, monkeypatch):
    """It is three times 1 + x - 2y, on four bent quadrilaterals."""
    whole = torch.load(SAVED / "torch-2" / "module-mapped.pt", weights_only=False)
    # With fewer steps these cells need pieces, and so another search than that release had.
    monkeypatch.setattr("dolfinx_mlp.export.search.newton_pieces.MOST_STEPS", 3)
    fresh, x = unpickle("mapped", 2).to_torch(), rng.uniform(0.2, 0.8, (100, 2))
    state = torch.load(SAVED / "torch-2" / "mapped.pt")
    fresh.load_state_dict(state)
    for model in (whole, fresh):
        assert relative_error(call(model, x), 3 * (1 + x @ [1, -2])) < 1e-12
    with pytest.raises(dm.Error, match="another mesh"):
        fresh.load_state_dict(state | {"maps": 1.01 * state["maps"]})


@pytest.mark.parametrize("release", [3, 4])
def test_the_exports_of_later_releases(release, rng):
    """They are of the same functions as those of release 0.2."""
    on_mapped = rng.uniform(0.2, 0.8, (100, 2))
    both = np.column_stack([VALUES, X])
    for fresh, state, module, x, expected in [
        (unpickle("network-dofs", release).to_torch(dofs=True), "routed-dofs", "dofs", X, both),
        (
            unpickle("mapped", release).to_torch(),
            "mapped",
            "mapped",
            on_mapped,
            1 + on_mapped @ [1, -2],
        ),
    ]:
        fresh.load_state_dict(torch.load(SAVED / f"torch-{release}" / f"{state}.pt"))
        whole = torch.load(SAVED / f"torch-{release}" / f"module-{module}.pt", weights_only=False)
        for model in (fresh, whole):
            assert relative_error(call(model, x), 3 * expected) < 1e-12
    assert relative_error(np.asarray(unpickle("jax-dofs", release)(X)), both) < 1e-12


def test_a_series_and_a_probe_s_layer_of_release_4():
    """The series is t·x·y from t = 1 to 2. The probe is that of the pickles."""
    in_time = torch.load(SAVED / "torch-4" / "module-time.pt", weights_only=False)
    found = in_time(torch.from_numpy(X), 1.25).detach()
    for values in (found, unpickle("jax-time", 4)(X, 1.25)):
        assert relative_error(np.asarray(values), 1.25 * X.prod(axis=1)) < 1e-12
    in_torch = torch.load(SAVED / "torch-4" / "module-probe.pt", weights_only=False)
    for layer in (in_torch, unpickle("jax-probe", 4)):
        moved = layer(nodes=2 * layer.nodes)
        assert np.allclose(moved.values.tolist(), [1 + 1 / 32, 0, 2], rtol=1e-14, atol=0)
        assert np.allclose(moved.gradients.tolist()[2], [0.5, 0.5], rtol=1e-13, atol=0)
