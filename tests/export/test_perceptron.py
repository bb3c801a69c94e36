"""The literal network in each framework, against its weights multiplied out."""

import jax
import numpy as np
import onnx
import pytest
import torch

import dolfinx_mlp as dm
from dolfinx_mlp.cli.main import main
from tests.export.frameworks import all_frameworks, call, open_session
from tests.support import meshes
from tests.support.witness import on_the_planes, relative_error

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


def test_a_compressed_network_keeps_its_error_in_every_export(tmp_path):
    mesh = meshes.jiggled(2, 12)
    net = dm.from_arrays(*mesh, lambda x: np.sin(5 * x + x[:, ::-1]), 2)
    net.save(tmp_path / "u.mlp")
    small = net.compress(1e-2)
    assert (
        main(["export", str(tmp_path / "u.mlp"), str(tmp_path / "u.onnx"), "--compress=1e-2"]) == 0
    )
    x = meshes.everywhere(mesh)
    x = np.vstack([x, on_the_planes(small, x).clip(0, 1)])
    found = [
        np.asarray(small.to_jax()(x)),
        call(small.to_torch(), x),
        call(small.to_torch(True), x),
    ]
    for outputs in [*found, open_session(tmp_path / "u.onnx").run(["u"], {"x": x})[0]]:
        assert relative_error(outputs, net(x)) <= small.error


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


def moved_layers(seed):
    mesh = meshes.jiggled(2, 4, seed=seed)
    return dm.from_arrays(*meshes.shuffled(mesh), FUNCTION, 1, construction="watertight").layers()


def test_a_state_dict_of_moved_cells_gives_its_own_function():
    model, other = (moved_layers(seed).to_torch() for seed in (0, 1))
    x, state = meshes.everywhere(meshes.jiggled(2, 4, seed=1)), other.state_dict()
    assert not torch.equal(model[2].places, other[2].places)
    model.load_state_dict(state)
    assert relative_error(call(model, x)[:, 0], FUNCTION(x)) < 1e-12
    with pytest.raises(dm.Error, match="do not fit"):
        model.load_state_dict(state | {"2.places": state["2.places"] + 10**6})
    del state["2.places"]
    with pytest.warns(UserWarning, match="another mesh"):
        moved_layers(0).to_torch().load_state_dict(state)


def test_the_gates_are_not_rounded():
    model, x = network().layers().to_torch(), meshes.everywhere(MESH)
    single = {key: tensor.float() for key, tensor in model.state_dict().items()}
    for rounding in (
        model.float,
        torch.nn.Sequential(model).half,
        lambda: model.load_state_dict(single),
    ):
        with pytest.raises(dm.Error, match="routed=False"):
            rounding()
    assert relative_error(call(model.double(), x)[:, 0], FUNCTION(x)) < 1e-12
    assert network().relu(0.01).to_torch().float()[0].weight.dtype == torch.float32


def test_the_gradient_takes_memory_for_the_nonzeros():
    w = dm.from_arrays(*meshes.jiggled(2, 40), FUNCTION, 1).layers()
    with torch.profiler.profile(profile_memory=True) as profile:
        w.to_torch()(torch.rand(8, 2, dtype=torch.float64)).sum().backward()
    assert 0 < max(event.cpu_memory_usage for event in profile.events()) < 80 * w.nonzeros


def test_it_compiles_and_exports_with_a_free_batch():
    model, x = network().layers().to_torch(), meshes.everywhere(MESH)
    free = [{0: torch.export.Dim("n")}]
    exported = torch.export.export(model, (torch.tensor(x[:5]),), dynamic_shapes=free).module()
    for each in (exported, torch.compile(model, fullgraph=True)):
        with torch.no_grad():
            assert relative_error(call(each, x)[:, 0], FUNCTION(x)) < 1e-11
