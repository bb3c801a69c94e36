"""First and second derivatives in x against UFL's, on the skeleton too."""

import jax
import numpy as np
import pytest

from tests.export.catalogue import CASES, load_case
from tests.export.checks import derivative_error
from tests.export.frameworks import both_forms, jax_derivatives, torch_derivatives
from tests.support.witness import relative_error


def check(case, gradients, hessians):
    assert derivative_error(case, gradients, case.gradients) < 1e-10
    scale = np.abs(case.gradients).max() or 1
    if np.abs(case.hessians).max() < 1e-10 * scale:
        assert np.abs(hessians).max() < 1e-10 * scale
    else:
        assert derivative_error(case, hessians, case.hessians) < 1e-10


@both_forms
@pytest.mark.parametrize("name", CASES)
def test_torch(name, routed):
    case = load_case(name)
    x = case.x[:, : case.net.dim]
    gradients, hessians = torch_derivatives(case.net.to_torch(routed), x)
    check(case, gradients, hessians)
    assert np.abs(gradients - case.net.gradient(x)).max() <= 1e-10 * np.abs(case.gradients).max()


@both_forms
@pytest.mark.parametrize("name", ["averaged", "holes-P2-signed", "square-given", "cube-Nedelec"])
def test_jax(name, routed):
    case = load_case(name)
    check(case, *jax_derivatives(case.net.to_jax(routed), case.x[:, : case.net.dim]))


@both_forms
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
@pytest.mark.parametrize("count", [293, 17_000])
def test_jax_gradient_of_a_batch(count, dtype, tolerance, routed, rng):
    """At some sizes XLA has compiled sums wrongly, so these are not all small."""
    case = load_case("averaged")
    rows = rng.integers(len(case.x), size=count)
    function, x = case.net.to_jax(routed, dtype=dtype), case.x[rows, :2]
    gradients = jax.jit(jax.grad(lambda x: function(x).sum()))(x.astype(dtype))
    assert relative_error(np.asarray(gradients), case.net.gradient(x)) < tolerance


@both_forms
def test_where_the_value_is_nan_so_are_the_derivatives(routed):
    model = load_case("holes-P1").net.to_torch(routed)
    x = np.array([[0.1, 0.13], [np.nan, 0.1], [0.3, 0.3], [7, 7]])
    for derivative in torch_derivatives(model, x):
        assert np.isfinite(derivative[0]).all() and np.isnan(derivative[1]).all()
        np.testing.assert_array_equal(derivative[2:], np.nan if routed else 0)
