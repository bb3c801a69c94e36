"""Many DOF vectors in one call."""

import jax
import numpy as np
import pytest
import torch

import dolfinx_mlp as dm
from tests.export.catalogue import load_case
from tests.support.witness import relative_error

NAMES = ["auto", "watertight", "square-tensor", "square-given", "square-complex", "cube-RT-mean"]
FORMS = [(name, True) for name in [*NAMES, "mapped", "mapped-mean", "shell"]]
FORMS += [
    (name, False) for name in ("watertight", "square-given", "square-complex", "cube-RT-mean")
]


@pytest.mark.parametrize(("name", "routed"), FORMS)
@pytest.mark.sampled(3)
def test_each_vector_gives_its_own_function(name, routed):
    case = load_case(name)
    x, batch = case.x[:, : case.net.dim], np.stack([case.other_dofs, case.dofs, case.other_dofs])
    model, function = case.net.to_torch(routed, dofs=True), case.net.to_jax(routed, dofs=True)
    other = model(torch.tensor(x), dofs=torch.tensor(batch[0])).detach().numpy()
    assert relative_error(np.asarray(function(x, batch[0])), other) < 1e-11
    expected = np.stack([other, case.net(x), other])
    assert relative_error(other, expected[1]) > 0.1
    assert (
        relative_error(model(torch.tensor(x), dofs=torch.tensor(batch)).detach().numpy(), expected)
        < 1e-10
    )
    assert relative_error(np.asarray(function(x, dofs=batch)), expected) < 1e-10


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_gradients_are_the_transposed_matrix(dtype, rng):
    net, x = load_case("cube-Nedelec").net, rng.uniform(0.01, 0.99, (700, 3))
    matrix = net.probe(x).matrix()
    batch, weights = (
        rng.normal(size=(4, matrix.shape[1])).astype(dtype),
        rng.normal(size=(4, 700, 3)),
    )
    expected, tolerance = weights.reshape(4, -1) @ matrix, 1e-12 if dtype == "float64" else 1e-4
    dofs, points = torch.tensor(batch, requires_grad=True), torch.tensor(x, requires_grad=True)
    values = net.to_torch(dofs=True, dtype=dtype)(points, dofs=dofs)
    (values * torch.tensor(weights)).sum().backward()
    function = net.to_jax(dofs=True, dtype=dtype)
    slopes = jax.grad(lambda d, x: (function(x, dofs=d) * weights).sum(), (0, 1))(batch, x)
    assert relative_error(dofs.grad.numpy(), expected) < tolerance
    assert relative_error(np.asarray(slopes[0]), expected) < tolerance
    assert relative_error(points.grad.numpy(), np.asarray(slopes[1])) < tolerance


def test_what_does_not_fit():
    case, x = load_case("auto"), torch.zeros(1, 2, dtype=torch.float64)
    with pytest.raises(dm.Error, match=r"to_torch\(dofs=True\)"):
        case.net.to_torch()(x, dofs=torch.tensor(case.dofs))
    for wrong in (case.dofs[:, None], 1j * case.dofs[None]):
        with pytest.raises(dm.Error, match=f"length {len(case.dofs)}"):
            case.net.to_torch(dofs=True)(x, dofs=torch.tensor(wrong))
