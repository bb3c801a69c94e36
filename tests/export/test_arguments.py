"""The exports' flags and numbers."""

import pytest
import torch

import dolfinx_mlp as dm


@pytest.fixture(scope="module")
def net():
    return dm.from_arrays(*dm.kuhn_mesh(2, 1), lambda x: 1 + x[:, 0], 1)


@pytest.mark.parametrize("wrong", [2, "False"])
def test_a_flag_is_a_truth_value(net, wrong, tmp_path):
    file = tmp_path / "u.onnx"
    for name, call in [
        ("routed", lambda: net.to_torch(wrong)),
        ("routed", lambda: net.to_jax(wrong)),
        ("routed", lambda: net.to_onnx(file, wrong)),
        ("dofs", lambda: net.to_torch(dofs=wrong)),
        ("dofs", lambda: net.to_jax(dofs=wrong)),
        ("train_hidden", lambda: net.to_torch(False, train_hidden=wrong)),
        ("dense", lambda: net.layers().to_torch(wrong)),
        ("dense", lambda: net.mlp().to_onnx(file, wrong)),
    ]:
        with pytest.raises(dm.Error, match=f"{name} must be True or False"):
            call()


def test_zero_and_one_are_truth_values(net):
    outside = torch.full((1, 2), 2.0, dtype=torch.float64)
    assert net.to_torch(0)(outside).item() == 0
    assert net.to_torch(1)(outside).isnan().item()


def test_a_fill_value_that_no_float_holds(net):
    with pytest.raises(dm.Error, match="real number"):
        net.to_torch(outside=10**400)
