"""PyTorch files that release 0.1 wrote.

Each is an export of 1 + x·y in P2 on a square with a hole, with parameters changed to give three
times that.
"""

import numpy as np
import pytest
import torch

import dolfinx_mlp as dm
from tests.export.frameworks import call
from tests.store.test_pickles import SAVED, VALUES, X, unpickle, unpickle_2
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
    net = unpickle_2("network-dofs")
    expected = X if name == "field" else np.column_stack([VALUES, X])
    model = net["flow"].to_torch() if name == "field" else net.to_torch(dofs=True)
    if name == "module-dofs":
        assert relative_error(call(stored, X), 3 * expected) < 1e-12
        stored = stored.state_dict()
    model.load_state_dict(stored)
    assert relative_error(call(model, X), 3 * expected) < 1e-12


def test_a_pickled_jax_function_of_release_2():
    function = unpickle_2("jax-dofs")
    found = np.asarray(function(X, 2 * function.dofs))
    assert relative_error(found, 2 * np.column_stack([VALUES, X])) < 1e-12
