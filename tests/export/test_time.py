"""A series as `model(x, t)`."""

from itertools import product

import jax
import numpy as np
import pytest
import torch

import dolfinx_mlp as dm
from tests.export.catalogue import SERIES, load_case
from tests.export.frameworks import open_session
from tests.support.witness import relative_error


def exported(net, framework, folder, **options):
    if framework == "PyTorch":
        model = net.to_torch(time=True, **options)
        return lambda x, t: model(torch.tensor(x), t).numpy()
    if framework == "JAX":
        function = net.to_jax(time=True, **options)
        return lambda x, t: np.asarray(function(x, t))
    net.to_onnx(folder / "u.onnx", time=True, **options)
    session = open_session(folder / "u.onnx")
    return lambda x, t: session.run(["u"], {"x": x, "t": np.atleast_1d(t)})[0]


def factor_at(times, t):
    return np.interp(t, times, 1 + np.arange(len(times)))


@pytest.mark.parametrize(
    ("name", "framework"),
    [*product(SERIES, ["PyTorch", "ONNX"]), ("mean", "JAX")],
)
def test_all_times_whatever_their_numbering(name, framework, tmp_path, rng):
    case = load_case(f"series {name}")
    times = case.net.times
    model = exported(case.net, framework, tmp_path)
    t = rng.choice([*times, *rng.uniform(times[0], times[-1], 9)], len(case.x))
    assert relative_error(model(case.x, t), factor_at(times, t)[:, None] * case.values) < 1e-11
    t[:3] = times[0] - 0.125, times[-1] + 0.125, np.nan
    assert np.array_equal(np.isnan(model(case.x, t)).all(axis=1), np.arange(len(t)) < 3)
    # The pressure is continuous, and the mean is the same in any cell.
    columns = slice(None) if name == "mean" else -2
    expected = case.net(case.skeleton, time=times[1])[:, columns]
    assert relative_error(model(case.skeleton, times[1])[:, columns], expected) < 1e-11


def waves(path, times, dtype=float):
    for t in times:
        wave = lambda x, t=t: (np.cos(t) * x[:, 0] ** 2 + x[:, 1]).astype(dtype)  # noqa: E731
        dm.from_arrays(*dm.kuhn_mesh(2, 3), wave, 2).save(path, time=t)
    return dm.load(path)


@pytest.mark.parametrize(
    ("count", "framework"), [(1, "ONNX"), (2, "PyTorch"), (3, "PyTorch"), (10, "JAX"), (9, "ONNX")]
)
def test_any_number_of_times_in_several_chunks(count, framework, tmp_path, monkeypatch, rng):
    monkeypatch.setattr("dolfinx_mlp.export.ops.CHUNK_NUMBERS", 2**12)
    series = waves(tmp_path / "run", 0.1 * np.arange(count))
    x, t = 1.2 * rng.random((500, 2)), rng.random(500) * series.times[-1]
    found = exported(series, framework, tmp_path, outside=-1)(x, t)
    assert relative_error(found, series(x, -1, time=t)) < 1e-13


def test_derivatives_in_x_and_t():
    case = load_case("series curved")
    series = case.net["p"]
    times = series.times
    t = np.resize([times[0], times[0] + 0.25, times[2] + 0.5, times[-1]], len(case.x))
    rates = np.resize(1 / np.diff(times)[[0, 0, 2, 3]], len(t)) * case.values[:, -2]
    gradients = series.gradient(case.x, time=t)
    model = series.to_torch(time=True, outside=0)
    tensors = (torch.tensor(case.x), torch.tensor(t))
    in_torch = torch.vmap(torch.func.grad(model, (0, 1)))(*tensors)
    eagerly = torch.autograd.grad(model(*(own.requires_grad_() for own in tensors)).sum(), tensors)
    in_jax = jax.vmap(jax.grad(series.to_jax(time=True), (0, 1)))(case.x, t)
    for in_x, in_t in (in_torch, eagerly, in_jax):
        assert relative_error(np.asarray(in_x), gradients) < 1e-10
        assert relative_error(np.asarray(in_t), rates) < 1e-11
    found = series.grad().to_torch(time=True)(*tensors).detach().numpy()
    assert relative_error(found, gradients) < 1e-10


def test_scan_float32_and_complex_values(tmp_path):
    series = waves(tmp_path, [0, 0.1, 0.3], complex)
    function = series.to_jax(time=True)
    x, t = np.array([0.3, 0.6]), np.linspace(0, 0.3, 5)
    found = jax.lax.scan(lambda _, t: (None, function(x, t)), None, t)[1]
    assert relative_error(np.asarray(found), series(x, time=t)) < 1e-13
    # In float32 the last time is a little later.
    single = series.to_torch(time=True).float()(torch.tensor(x), torch.tensor(0.3))
    assert series.to_torch(time=True).float().double()(torch.tensor(x), 0.3).isfinite()
    assert single.dtype == torch.complex64 and complex(single) == pytest.approx(complex(found[-1]))


def test_what_is_refused(tmp_path, monkeypatch):
    series = waves(tmp_path, [0, 1])
    model, x = series.to_torch(time=True), torch.zeros(4, 2)
    unix = load_case("series curved").net["p"]
    for wrong, cause in [
        (lambda: model(x), "takes x and t"),
        (lambda: model(x, torch.zeros(3)), r"shape \(4,\)"),
        (lambda: series.to_jax(time=True)(x.numpy(), np.zeros((4, 1))), r"shape \(4,\)"),
        (lambda: series.to_torch(time=0.5), "time"),
        (lambda: series.to_torch(time=True, dofs=True), "dofs_at"),
        (lambda: load_case("auto").net.to_jax(time=True), "no series"),
        (lambda: unix.to_torch(time=True, dtype="float32"), "float32 cannot resolve"),
        (lambda: unix.to_torch(time=True)(x, torch.tensor(unix.times[1]).float()), "float32"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()
    dm.from_arrays(*dm.kuhn_mesh(2, 2), lambda x: x[:, 0], 2).save(tmp_path, time=2, new_mesh=True)
    with pytest.raises(dm.Error, match=r"another mesh.*at\(time\)"):
        dm.load(tmp_path).to_torch(time=True)
    monkeypatch.setenv("DOLFINX_MLP_MAX_BYTES", "2000")
    with pytest.raises(dm.Error, match=r"DOFs of 2 times.*at\(time\)"):
        series.to_torch(time=True)
