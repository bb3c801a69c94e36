"""float32: right to its accuracy at every vertex, or refused."""

from itertools import product

import jax
import numpy as np
import pytest
import torch

import dolfinx_mlp as dm
from tests.export.catalogue import CASES, PUBLIC, load_case
from tests.export.checks import value_error
from tests.export.frameworks import all_frameworks, both_forms, call, in_jax, in_onnx, in_torch
from tests.support import meshes
from tests.support.witness import relative_error

# One ulp of a float32 coordinate, in those of a float64 one.
COARSER = 2**29


def tolerance(case):
    """A point moves by an ulp, and the function by that times its slope."""
    return 4 * COARSER * case.resolution * max(case.net.degree, 1) ** 2


def smooth_network(mesh, **options):
    function = meshes.polynomial(mesh, 2)
    return dm.from_arrays(*mesh, function, 2, **options), function


def too_fine():
    points, cells = meshes.jiggled(2, 3)
    return smooth_network((points + np.array([5e5, 5e6]), cells))[0]


@both_forms
@pytest.mark.parametrize("export", [in_torch, in_onnx])
@pytest.mark.parametrize("name", sorted(set(CASES) - {"square-complex", "square-P6"}))
@pytest.mark.filterwarnings("ignore::dolfinx_mlp.AccuracyWarning")
def test_values(name, export, routed):
    case = load_case(name)
    found = export(case.net, routed, dtype="float32")(case.x.astype(np.float32))
    assert found.dtype == np.float32
    # The paper's basis is the one that loses digits at a low degree.
    loss = 100 if name == "holes-P3-paper" and not routed else 1
    assert value_error(name, case, found, case.values) < loss * tolerance(case)


@both_forms
@all_frameworks
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.sampled(5)
def test_a_smooth_function_keeps_float32_s_digits_at_vertices(name, export, routed):
    mesh = meshes.shared_mesh(name)
    mesh = mesh[0][:, : mesh[1].shape[1] - 1], mesh[1]
    net, function = smooth_network(mesh)
    x = mesh[0][:: 1 if routed else len(mesh[0]) // 100]
    found = export(net, routed, dtype=np.float32)(x.astype(np.float32))
    assert relative_error(found, function(x)) < 1e-5


def test_a_high_degree_keeps_its_digits_or_warns():
    case = load_case("square-P6")
    found = in_torch(case.net, True, dtype=torch.float32)(case.x)
    assert relative_error(found, case.values) < tolerance(case)
    with pytest.warns(dm.AccuracyWarning, match="routed=True"):
        mesh = meshes.jiggled(2, 2)
        values = np.random.default_rng(0).random((8, 21))
        dm.from_arrays(*mesh, values, 5, basis="paper").to_torch(False).float()


@both_forms
@pytest.mark.parametrize("name", ["holes-P1", "square-DG2-mean", "cube-DG1-averaged"])
def test_casts_leave_the_gates_right(name, routed):
    case = load_case(name)

    def make(dtype="float64"):
        return case.net.to_torch(routed, dtype=dtype)

    def loaded(model, source, **options):
        model.load_state_dict(source.state_dict(), **options)
        return model

    rounded = [
        make().float(),
        torch.nn.Sequential(make()).to(torch.float32),
        make().float().double(),
        make("float32").double(),
        loaded(make("float32"), make()),
        loaded(make(), make("float32")),
        loaded(make(), make("float32"), assign=True),
    ]
    for model in rounded:
        for x in (case.x, case.x.astype(np.float32)):
            assert value_error(name, case, call(model, x), case.values) < tolerance(case)
    restored = loaded(make("float32").double(), make())
    assert value_error(name, case, call(restored, case.x), case.values) < 1e-10


@both_forms
@pytest.mark.parametrize("export", [in_torch, in_jax])
def test_float32_points_get_float32_s_dead_zone(export, routed):
    points, cells = meshes.jiggled(2, 4)
    mesh = points @ [[0.8, 0.6], [-0.6, 0.8]] + 0.1, cells
    net, function = smooth_network(mesh)
    x = meshes.everywhere(mesh).astype(np.float32)
    assert np.isnan(net(x.astype(float))).any()
    assert relative_error(export(net, routed)(x), function(x)) < 1e-12


@both_forms
@pytest.mark.parametrize(
    ("export", "dtype"),
    [*product([in_torch, in_jax], ["float64", "float32"]), (in_onnx, "float32")],
)
def test_a_float32_grid_keeps_the_edges_of_a_channel(export, dtype, routed):
    points, cells = dm.kuhn_mesh(2, 5)
    net = dm.from_arrays(points * [2.2, 0.41], cells, lambda x: 1 + x.sum(axis=1), 1)
    axes = [np.linspace(0, end, 64, dtype=np.float32) for end in (2.2, 0.41)]
    x = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    assert float(x.max()) > 2.2
    error = relative_error(export(net, routed, dtype=dtype)(x), 1 + x.sum(axis=1, dtype=float))
    assert error < (1e-12 if dtype == "float64" else 8 * np.finfo(dtype).eps)


@both_forms
def test_a_mesh_too_fine_is_refused(routed, tmp_path):
    net = too_fine()
    model, x = net.to_torch(routed), np.array([[5e5, 5e6]])
    single = {k: v.float() if v.is_floating_point() else v for k, v in model.state_dict().items()}
    for attempt in (
        lambda: net.to_torch(routed, dtype="float32"),
        lambda: net.to_jax(routed, dtype="float32"),
        lambda: net.to_onnx(tmp_path / "u.onnx", routed, dtype="float32"),
        model.float,
        lambda: model.load_state_dict(single),
        lambda: call(model, x.astype(np.float32)),
        lambda: net.to_jax(routed)(x.astype(np.float32)),
    ):
        with pytest.raises(dm.Error, match="float32 cannot resolve"):
            attempt()
    assert relative_error(call(model, x), net(x)) < 1e-8
    assert not list(tmp_path.iterdir())


@both_forms
def test_fewer_digits_are_refused_and_change_nothing(routed):
    case = load_case("auto")
    model = case.net.to_torch(routed)
    state = model.state_dict()

    def through(*casts):
        return {
            key: value.to(casts[0]).to(casts[-1]) if value.is_floating_point() else value
            for key, value in state.items()
        }

    for attempt in (
        model.half,
        torch.nn.Sequential(model).bfloat16,
        lambda: model.type(torch.float32),
        lambda: model.load_state_dict(through(torch.half)),
        lambda: model.load_state_dict(through(torch.half, torch.float64)),
        lambda: model(torch.zeros(1, 2).half()),
        lambda: case.net.to_torch(routed, dtype=torch.half),
        lambda: case.net.to_jax(routed, dtype="int32"),
    ):
        with pytest.raises(dm.Error):
            attempt()
    assert relative_error(call(model, case.x), case.values) < 1e-10


@both_forms
def test_autocast_takes_no_digits(routed):
    case = load_case("auto")
    with torch.autocast("cpu"):
        found = call(case.net.to_torch(routed).float(), case.x.astype(np.float32))
    assert relative_error(found, case.values) < tolerance(case)


def test_jax_without_64_bit_mode_says_so():
    case = load_case("auto")
    made_before = case.net.to_jax()
    with jax.enable_x64(False):
        for attempt in (case.net.to_jax, lambda: made_before(case.x)):
            with pytest.raises(dm.Error, match="jax_enable_x64"):
                attempt()
        found = np.asarray(case.net.to_jax(dtype=jax.numpy.float32)(case.x))
    assert relative_error(found, case.values) < tolerance(case)
