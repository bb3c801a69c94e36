"""`dolfinx-mlp export` to ONNX, run in ONNX Runtime and compared with a formula."""

import os

import numpy as np
import onnx
import onnxruntime
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.cli.main import main


def field(x):
    return x * x[:, ::-1] + [1, 2] * x


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dm.from_arrays(*dm.kuhn_mesh(2, 3), field, 2).save("u.mlp")


@pytest.mark.parametrize("routed", [True, False])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
def test_the_model_runs(routed, dtype, tolerance, rng):
    options = ["--no-routed"] * (not routed) + ["--dtype", dtype] * (dtype != "float64")
    assert main(["export", "u.mlp", "u.onnx", *options]) == 0
    assert sorted(os.listdir()) == ["u.mlp", "u.onnx"]
    onnx.checker.check_model("u.onnx")
    x = np.vstack([dm.kuhn_mesh(2, 3)[0], rng.random((50, 2)), [[2, 2]]]).astype(dtype)
    (u,) = onnxruntime.InferenceSession("u.onnx").run(["u"], {"x": x})
    assert u.dtype == dtype
    assert np.abs(u - field(x))[:-1].max() < tolerance
    # Outside the mesh the two forms differ, which shows that the option arrived.
    assert np.isnan(u[-1]).all() if routed else not u[-1].any()
