"""The form whose parameter is the DOF vector."""

import jax
import numpy as np
import pytest
import torch

import dolfinx_mlp as dm
from tests.export.catalogue import CASES, load_case
from tests.export.checks import derivative_error, value_error
from tests.export.frameworks import both_forms, call, torch_derivatives
from tests.support.witness import relative_error


def as_parameter(vector):
    tensor = torch.tensor(vector)
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


@both_forms
@pytest.mark.parametrize("name", CASES)
def test_the_parameter_is_dolfinx_s_vector(name, routed):
    case = load_case(name)
    model = case.net.to_torch(routed, dofs=True)
    assert [key for key, _ in model.named_parameters()] == ["dofs"]
    assert torch.equal(model.dofs, as_parameter(case.dofs))
    assert value_error(name, case, call(model, case.x), case.values) < 1e-10
    gradients, _ = torch_derivatives(model, case.x[:, : case.net.dim], second=False)
    assert derivative_error(case, gradients, case.gradients) < 1e-10

    model.dofs.data = as_parameter(case.other_dofs)
    assert value_error(name, case, call(model, case.x), case.other_values) < 1e-10


@both_forms
@pytest.mark.parametrize("name", ["holes-P3-paper", "square-vector", "cube-Nedelec"])
def test_training_finds_the_vector_of_another_function(name, routed):
    case = load_case(name)
    # The faces' centres determine a P2 function; for the others, some DOFs stay free.
    determined = name == "square-vector"
    rows = slice(None) if determined else case.inner
    x, target = case.x[rows], case.other_values[rows]
    model = case.net.to_torch(routed, dofs=True)
    options = {"max_iter": 150, "tolerance_grad": 1e-9, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe", **options)

    def closure():
        optimizer.zero_grad()
        loss = (model(torch.tensor(x)) - torch.tensor(target)).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    trained = model.dofs.detach().numpy()
    assert relative_error(case.net.probe(x).matrix() @ trained, target.ravel()) < 1e-4
    if determined:
        assert relative_error(trained, case.other_dofs) < 1e-4


@both_forms
@pytest.mark.parametrize("name", ["square-complex", "cube-Nedelec"])
def test_jax_takes_a_vector(name, routed):
    case = load_case(name)
    function = case.net.to_jax(routed, dofs=True)
    np.testing.assert_array_equal(function.dofs, case.dofs)
    found = np.asarray(function(case.x, case.other_dofs))
    assert value_error(name, case, found, case.other_values) < 1e-10
    # The function is linear in the vector.
    slope = jax.grad(lambda dofs: function(case.x, dofs).real.sum())(function.dofs)
    assert (slope @ case.other_dofs).real == pytest.approx(found.real.sum(), rel=1e-9)
    with pytest.raises(dm.Error, match="length"):
        function(case.x, case.dofs[1:])


@pytest.mark.parametrize(
    "name", ["square-complex", "cube-Nedelec", "square-DG2-mean", "averaged", "mapped"]
)
def test_derivatives_from_the_dofs_of_the_function(name):
    case = load_case(name)
    other = case.net.replace(dofs=case.other_dofs)
    steps = [lambda net: net.grad()]
    if case.net.value_shape:
        steps.append(lambda net: net.curl().grad())
    for step in steps:
        x = case.x[case.inner] if case.inner.dtype == bool else case.inner
        expected = step(other)(x)
        for routed in {True, not case.net.has_layers}:
            model = step(case.net).to_torch(routed, dofs=True)
            assert torch.equal(model.dofs, as_parameter(case.dofs))
            found = model(torch.tensor(x), dofs=torch.tensor(case.other_dofs)).detach().numpy()
            assert relative_error(found, expected) < 1e-10
    found = step(case.net).to_jax(dofs=True)(x, case.other_dofs)
    assert relative_error(np.asarray(found), expected) < 1e-10


def test_without_dofs_the_error_says_how_to_keep_them():
    net = load_case("auto").net
    with pytest.raises(dm.Error, match="Convert a Function"):
        dm.from_arrays(*dm.kuhn_mesh(2, 1), np.ones((2, 1)), 0).to_torch(dofs=True)
    with pytest.raises(dm.Error, match=r"to_jax\(dofs=True\)"):
        net.to_jax()(np.zeros(2), np.zeros(3))
