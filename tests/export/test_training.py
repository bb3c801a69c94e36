"""Points outside the mesh, and the walk that a large batch takes."""

import jax
import numpy as np
import pytest
import torch

import dolfinx_mlp as dm
from dolfinx_mlp.export.routed import Routed
from tests.export.catalogue import load_case
from tests.export.frameworks import both_forms, call, in_jax, in_onnx, in_torch, open_session
from tests.export.test_routing import HARD, random_network
from tests.support import meshes
from tests.support.witness import relative_error

FAR = [[0.3, 0.3], [1.5, 0.2], [1e200, 0], [np.inf, 0]]


def some_outside(case):
    inner = case.x[case.inner] if case.inner.dtype == bool else case.inner
    return np.vstack([inner[:40, :2], np.add(FAR, [[0], [3], [0], [0]])])


@pytest.mark.parametrize(
    ("name", "fill"),
    [("holes-P1", 0), ("holes-P1", -2.5), ("averaged", 0), ("square-complex", -2.5), ("mapped", 0)],
)
def test_gradients_stay_finite_in_pytorch_and_jax(name, fill):
    case = load_case(name)
    x, net = some_outside(case), case.net
    expected, slopes, is_inside = net(x, fill), net.gradient(x, 0), net.probe(x).inside
    total = slopes.real.reshape(len(x), -1, 2).sum(axis=1)
    assert 3 <= np.count_nonzero(~is_inside) <= 4

    model, points = net.to_torch(dofs=True, outside=fill), torch.tensor(x, requires_grad=True)
    values = model(points)
    (values.real if values.is_complex() else values).sum().backward()
    assert relative_error(values.detach().numpy(), expected) < 1e-11
    assert relative_error(points.grad.numpy(), total) < 1e-10 and model.dofs.grad.isfinite().all()
    assert np.array_equal(model.contains(points), is_inside)

    function = net.to_jax(dofs=True, outside=fill)
    both = jax.grad(lambda x, dofs: function(x, dofs).real.sum(), (0, 1))(x, function.dofs)
    assert (
        relative_error(np.asarray(function(x, function.dofs[None].repeat(2, 0))[1]), expected)
        < 1e-11
    )
    assert relative_error(np.asarray(both[0]), total) < 1e-10 and np.isfinite(both[1]).all()
    assert np.array_equal(function.contains(x), is_inside)
    assert np.isnan(function([np.nan, 0])).all() and not function.contains([np.nan, 0])


@both_forms
@pytest.mark.parametrize("name", ["holes-P1", "zero-skeleton", "truss"])
def test_onnx_gets_an_output_for_the_points_inside(name, routed, tmp_path):
    case = load_case(name)
    x = np.vstack([case.x[:, :2], FAR])
    case.net.to_onnx(tmp_path / "u.onnx", routed, outside=0)
    values, is_inside = open_session(tmp_path / "u.onnx").run(["u", "contains"], {"x": x})
    assert relative_error(values, case.net(x, 0)) < 1e-10
    assert np.array_equal(is_inside, case.net.probe(x).inside)


def test_what_outside_cannot_be():
    net = load_case("auto").net
    for routed, outside, cause in [(True, "nearest", "real number"), (False, 1, "routed=True")]:
        with pytest.raises(dm.Error, match=cause):
            net.to_torch(routed, outside=outside)


def many_points(mesh, rng):
    """Mostly inside cells; the others are on all faces, and outside."""
    points, cells = mesh
    inner = meshes.points_on(points, cells[rng.integers(len(cells), size=6000)])
    box = rng.uniform(points.min(axis=0), points.max(axis=0), (300, points.shape[1]))
    return np.vstack([inner, meshes.everywhere(mesh)[::5], box])


@pytest.mark.parametrize("construction", ["auto", "zero-skeleton", "prescribed-skeleton"])
@pytest.mark.parametrize("name", ["graded 2D", "thin and askew", "spiral", "Delaunay 3D"])
def test_the_walk_changes_no_value(name, construction, monkeypatch, rng):
    net, x = random_network(HARD[name], construction=construction), many_points(HARD[name], rng)
    model, listed, by_lists = net.to_torch(), [], Routed._regions_by_lists

    def counted(self, ops, arrays, y, reach):
        listed.append(len(y))
        return by_lists(self, ops, arrays, y, reach)

    monkeypatch.setattr(Routed, "_regions_by_lists", counted)
    walked = call(model, x)
    assert sum(listed) < len(x) - 5000
    without_walk = torch.func.vmap(model)(torch.tensor(x)[None])[0].detach().numpy()
    assert listed[-1] and np.array_equal(walked, without_walk, equal_nan=True)


@pytest.mark.parametrize("export", [in_torch, in_jax, in_onnx])
@pytest.mark.parametrize("name", ["graded 2D", "Delaunay 3D", "spiral"])
def test_a_large_batch_in_each_framework(name, export, rng):
    net, x = random_network(HARD[name]), many_points(HARD[name], rng)
    np.testing.assert_allclose(export(net, True)(x), net(x), atol=meshes.tolerance(HARD[name]))


def test_jax_differentiates_and_maps_a_large_batch(rng):
    net, x = random_network(HARD["spiral"], 2), many_points(HARD["spiral"], rng)[:6000]
    function = net.to_jax()
    slopes = jax.vmap(jax.grad(lambda x: function(x).sum()))(x.reshape(2, -1, 2))
    assert relative_error(np.asarray(slopes).reshape(-1, 2), net.gradient(x)) < 1e-10


def test_torch_export_and_tracing_take_any_batch(rng):
    net, x = random_network(HARD["spiral"]), many_points(HARD["spiral"], rng)
    model, few = net.to_torch(), torch.tensor(x[:7])
    exported = torch.export.export(model, (few,), dynamic_shapes=[{0: torch.export.Dim("n")}])
    for each in (exported.module(), torch.jit.trace(model, few)):
        np.testing.assert_allclose(call(each, x), net(x), atol=1e-12)
