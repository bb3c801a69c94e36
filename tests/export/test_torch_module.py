"""The export is an ordinary module."""

import copy
import io

import numpy as np
import pytest
import torch
from torch.optim import swa_utils

import dolfinx_mlp as dm
from tests.export.catalogue import load_case
from tests.export.frameworks import both_forms, call
from tests.support.meshes import everywhere, jiggled
from tests.support.witness import relative_error


@both_forms
@pytest.mark.parametrize("name", ["interval-P3", "square-tensor"])
def test_shapes_are_those_of_a_call(name, routed, rng):
    net = load_case(name).net
    model = net.to_torch(routed)
    for leading in [(), (0,), (5,), (2, 0), (2, 4, 5)]:
        x = rng.random((*leading, net.dim))
        assert relative_error(call(model, x), net(x)) < 1e-12
    integers = np.eye(2, net.dim, dtype=int)
    assert relative_error(call(model, integers), net(integers)) < 1e-12
    with pytest.raises(dm.Error, match="transpose"):
        model(torch.zeros(3, 7))
    with pytest.raises(dm.Error, match="as_tensor"):
        model(integers)


def test_the_unrouted_parameter_is_w3():
    net = load_case("tunnel-vector").net
    model = net.to_torch(routed=False)
    np.testing.assert_array_equal(model.weight.detach(), net.layers().W3)
    assert (len(model.b1), len(model.b2)) == net.widths
    assert max(table.numel() for table in model.state_dict().values()) <= 8 * net.widths[1]


@both_forms
@pytest.mark.parametrize("name", ["holes-P1", "square-DG2-mean", "averaged"])
def test_only_the_output_weights_train(name, routed):
    case = load_case(name)
    before, model = case.net(case.x), case.net.to_torch(routed)
    assert [key for key, _ in model.named_parameters()] == ["weight"]
    x = torch.tensor(np.vstack([case.x, [[np.nan, 0, 0], [1e200, 0, 0], [1.5, 1.5, 0]]]))
    total = model(x).nansum()
    total.backward()
    # The output is linear in them, and points outside do not spoil their gradient.
    assert (model.weight.grad * model.weight).sum().item() == pytest.approx(total.item())
    model.weight.data *= 2
    assert relative_error(call(model, case.x), 2 * before) < 1e-12
    np.testing.assert_array_equal(case.net(case.x), before)


def test_hidden_layers_train_on_request():
    case = load_case("auto")
    with pytest.warns(UserWarning, match=r"destroys the function.*probe\.to_torch"):
        model = case.net.to_torch(False, train_hidden=True)
    names, parameters = zip(*model.named_parameters(), strict=True)
    assert set(names) == {"W1", "b1", "W21", "b2", "weight"}
    x = torch.tensor(case.x[case.inner])

    def values(*tensors):
        return torch.func.functional_call(model, dict(zip(names, tensors, strict=True)), x)

    assert torch.autograd.gradcheck(values, parameters, fast_mode=True)
    with pytest.raises(dm.Error, match="routed=False"):
        case.net.to_torch(train_hidden=True)


@both_forms
def test_state_travels(routed):
    case = load_case("holes-P1")
    model, fresh, file = case.net.to_torch(routed), case.net.to_torch(routed), io.BytesIO()
    model.weight.data *= 3
    torch.save(model.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    torch.save(model, file := io.BytesIO())
    whole = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (fresh, whole, copy.deepcopy(model).to("cpu")):
        assert relative_error(call(other, case.x), 3 * case.values) < 1e-10


def test_state_with_another_meaning_is_refused():
    state = load_case("averaged").net.to_torch(False).state_dict()
    with pytest.raises(dm.Error, match="another"):
        load_case("auto").net.to_torch(False).load_state_dict(state)


@both_forms
@pytest.mark.parametrize("name", ["square-given", "averaged"])
def test_it_runs_on_another_device_and_reads_no_data(name, routed):
    case = load_case(name)
    model = case.net.to_torch(routed, dofs=True).to("meta")
    values = model(torch.tensor(case.x, device="meta"))
    assert values.is_meta and values.shape == case.values.shape


@both_forms
@pytest.mark.parametrize("name", ["holes-P3-paper", "averaged", "square-given"])
@pytest.mark.filterwarnings("error:There is a performance drop")
def test_vmap(name, routed):
    case = load_case(name)
    model, x = case.net.to_torch(routed), torch.tensor(case.x[:, :2])
    for function, expected in (
        (model, case.net(case.x)),
        (torch.func.jacrev(model), case.net.gradient(case.x)),
        (torch.func.hessian(model), case.net.grad().gradient(case.x)),
    ):
        assert relative_error(torch.func.vmap(function)(x).detach().numpy(), expected) < 1e-10


@both_forms
def test_compile_makes_one_graph(routed):
    case = load_case("holes-P3-paper")
    model = torch.compile(case.net.to_torch(routed), fullgraph=True)
    x = np.vstack([case.x[:, :2], [[np.nan, 0], [0.3, 0.3]]])
    with torch.no_grad():
        found = call(model, x)
    assert relative_error(found[:-2], case.values) < 1e-10
    np.testing.assert_array_equal(found[-2:], [np.nan, np.nan if routed else 0])


@both_forms
def test_compiled_graphs_differentiate(routed):
    case = load_case("square-given")
    model = case.net.to_torch(routed, dofs=True)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    x = torch.tensor(case.x[:, :2], requires_grad=True)
    compiled(x).sum().backward()
    assert relative_error(x.grad.numpy(), case.net.gradient(case.x).sum(axis=1)) < 1e-10


@both_forms
@pytest.mark.parametrize("dofs", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("options", "factor"),
    [
        ({"avg_fn": swa_utils.get_ema_avg_fn(0.9)}, 1.2),
        ({"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)}, 1.2),
        ({"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()}, 1.125),
        ({}, 1.125),
    ],
)
def test_averaging_changes_only_the_parameters(routed, dofs, dtype, options, factor):
    case = load_case("holes-P1")
    model = torch.nn.Sequential(case.net.to_torch(routed, dofs=dofs, dtype=dtype))
    averaged = swa_utils.AveragedModel(model, use_buffers=True, **options)
    for _ in range(15):  # PyTorch holds the weight 1/16 in float32
        averaged.update_parameters(model)
    ((name, parameter),) = model.named_parameters()
    parameter.data *= 3
    averaged.update_parameters(model)
    error = relative_error(call(averaged, case.x), factor * case.values)
    assert error < (1e-10 if dtype == "float64" else 1e-4)
    before, after = model.state_dict(), averaged.module.state_dict()
    assert [key for key in before if not torch.equal(before[key], after[key])] == [name]


@both_forms
def test_averaging_a_state_dict_in_place_changes_only_the_parameters(routed):
    case = load_case("holes-P1")
    model = case.net.to_torch(routed)
    for tensor in model.state_dict().values():
        tensor.copy_(0.9 * tensor + 0.1 * torch.zeros_like(tensor))
    assert relative_error(call(model, case.x), 0.9 * case.values) < 1e-10


@both_forms
def test_an_ensemble_on_one_mesh(routed):
    case = load_case("holes-P1")
    models = [case.net.to_torch(routed) for _ in range(2)]
    models[1].weight.data *= 3
    base, x = copy.deepcopy(models[0]).to("meta"), torch.tensor(case.x)
    run = torch.func.vmap(lambda state: torch.func.functional_call(base, state, x))
    found = run(torch.func.stack_module_state(models)).detach().numpy()
    assert relative_error(found, np.stack([case.values, 3 * case.values])) < 1e-10


def test_parameters_do_not_meet_the_tables_of_another_mesh():
    meshes = [jiggled(2, 2, seed=seed) for seed in range(2)]
    one, other = (dm.from_arrays(*mesh, lambda x: x[:, 0], 1).to_torch(False) for mesh in meshes)
    x = torch.tensor(everywhere(meshes[1]))
    state = dict(other.named_parameters()), dict(other.named_buffers())
    with pytest.raises(dm.Error, match="state_dict"):
        torch.func.functional_call(one, state, x)
    with pytest.raises(RuntimeError, match="equal size"):
        torch.func.stack_module_state([one, other])
    assert (torch.func.functional_call(one, other.state_dict(), x) - x[:, 0]).abs().max() < 1e-12
    one.load_state_dict(other.state_dict())
    assert (torch.func.functional_call(one, state, x) - x[:, 0]).abs().max() < 1e-12


@both_forms
@pytest.mark.parametrize("assign", [False, True])
def test_it_is_made_on_the_default_device(routed, assign):
    case = load_case("square-given")
    torch.set_default_device("meta")
    try:
        model = case.net.to_torch(routed, dofs=True)
        values = model(torch.tensor(case.x))
    finally:
        torch.set_default_device(None)
    assert all(
        tensor.is_meta for tensor in (values, *model.state_dict().values(), *model.buffers())
    )
    source = case.net.to_torch(routed, dofs=True)
    (model if assign else model.to_empty(device="cpu")).load_state_dict(
        source.state_dict(), assign=assign
    )
    np.testing.assert_array_equal(call(model.to("cpu"), case.x), call(source, case.x))
