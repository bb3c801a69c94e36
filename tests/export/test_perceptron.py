"""The literal network in each framework, against its weights multiplied out."""

import jax
import numpy as np
import onnx
import pytest
import torch

import dolfinx_mlp as dm
from tests.export.frameworks import all_frameworks, call, open_session
from tests.support import meshes
from tests.support.witness import relative_error

MESH = meshes.with_holes(2, 1)
FUNCTION = meshes.polynomial(MESH, 1)


def network(construction="watertight", unit=1, degree=1):
    return dm.from_arrays(
        *MESH, lambda x: unit * np.outer(FUNCTION(x), [1, -2]), degree, construction=construction
    )


@pytest.mark.parametrize("construction", ["watertight", "averaged"])
@pytest.mark.parametrize("form", ["layers", "mlp", "narrow", "relu"])
def test_every_export_is_the_network(form, construction, tmp_path, rng):
    w = getattr(network(construction), form)(*[0.01] * (form == "relu"))
    x = np.vstack([meshes.near_faces(MESH, 2000, rng), rng.uniform(-1, 2, (200, 2))])
    found = [np.asarray(jax.jit(w.to_jax())(x))]
    for dense in (False, True):
        w.to_onnx(tmp_path / "w.onnx", dense)
        found += [
            call(w.to_torch(dense), x),
            open_session(tmp_path / "w.onnx").run(["u"], {"x": x})[0],
        ]
    for outputs in found:
        assert relative_error(outputs, w(x)) < 1e-11
    if form != "relu":
        assert relative_error(found[0][:2000], np.outer(FUNCTION(x[:2000]), [1, -2])) < 1e-11


@pytest.mark.parametrize("degree", [0, 3])
@pytest.mark.parametrize("construction", ["auto", "averaged"])
def test_complex_values_and_other_degrees(construction, degree, tmp_path):
    w, x = network(construction, 1 + 2j, degree).mlp(), meshes.everywhere(MESH)
    for outputs in (call(w.to_torch(), x), call(w.to_torch(True), x), np.asarray(w.to_jax()(x))):
        assert relative_error(outputs, w(x)) < 1e-11
    with pytest.raises(dm.Error, match="complex"):
        w.to_onnx(tmp_path / "w.onnx")


@pytest.mark.parametrize("dense", [False, True])
def test_it_is_five_modules_that_train(dense, tmp_path, rng):
    w = network(degree=2).mlp()
    model, x = w.to_torch(dense), torch.tensor(rng.random((200, 2)) / 3, requires_grad=True)
    assert [type(module) is torch.nn.Linear for module in model] == [
        True,
        False,
        dense,
        False,
        True,
    ]
    slopes = torch.autograd.grad(model(x)[:, 0].sum(), x)[0].numpy()
    assert relative_error(slopes, network().gradient(x.detach().numpy())[:, 0]) < 1e-10
    optimizer, before = torch.optim.SGD(model.parameters(), 1e-5), w.W3.copy()
    losses = []
    for _ in range(2):
        optimizer.zero_grad()
        losses.append((model(x) ** 2).mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[1] < losses[0] and all(p.grad.abs().max() > 0 for p in model.parameters())
    assert np.array_equal(w.W3, before)
    w.to_onnx(tmp_path / "w.onnx", dense=True)
    assert (
        len([n for n in onnx.load(tmp_path / "w.onnx").graph.node if n.op_type != "Constant"]) <= 10
    )


def test_too_large_a_dense_form_is_refused_with_its_size(monkeypatch, tmp_path):
    w = network(degree=3).mlp()
    monkeypatch.setenv("DOLFINX_MLP_MAX_BYTES", "1e5")
    for export in (lambda: w.to_torch(dense=True), lambda: w.to_onnx(tmp_path / "w.onnx", True)):
        with pytest.raises(MemoryError, match=rf"{len(w.b2)} x {len(w.b1)} would need .* GB"):
            export()
    assert len(w.to_torch()) == 5


@all_frameworks
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_unrouted_form_is_watertight_too(dim, dtype, export, rng):
    mesh = meshes.with_holes(dim, 1)
    function = meshes.polynomial(mesh, 2)
    net = dm.from_arrays(*mesh, function, 2, construction="watertight")
    x = meshes.near_faces(mesh, 1500, rng)
    if dtype == "float32":
        x = (x + 10 ** rng.uniform(-7, -4, x.shape) * rng.normal(size=x.shape)).astype(dtype)
        x = x[np.isfinite(net(x.astype(float)))]
    tolerance = 1e-11 if dtype == "float64" else 2e-5
    assert relative_error(export(net, False, dtype=dtype)(x), function(x)) < tolerance
