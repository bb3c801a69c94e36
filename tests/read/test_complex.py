"""Complex values. `make test-complex` runs these against the complex build of DOLFINx."""

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.meshes import CONSTRUCTIONS, shuffled, with_holes
from tests.support.witness import as_values, multiplied_out, relative_error, run_layers, run_mlp


@pytest.fixture(scope="module")
def domain(pytestconfig):
    if pytestconfig.getoption("--complex-build"):
        assert dolfinx.default_scalar_type is np.complex128
    return fem.to_dolfinx(shuffled(with_holes(2, 1)))


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize("spec", [("P", 1), ("N1curl", 2)])
def test_complex_output_with_real_hidden_layers(domain, spec, construction, common_folder):
    u = fem.random_function(domain, spec, np.complex128)
    net = dm.convert(u, construction=construction)
    x, expected = fem.sample(u, fem.inner_points(2))
    net.save(common_folder, dofs=True)
    whole = dm.load(common_folder)
    layers = whole.layers()
    assert [np.iscomplexobj(a) for a in (layers.W1, layers.W21, layers.W3)] == [False, False, True]
    assert relative_error(net(x), expected) < 1e-12
    assert relative_error(multiplied_out(whole, x), expected) < 1e-12
    assert relative_error(as_values(whole, run_mlp(whole.mlp(), x[:, :2])), expected) < 1e-12
    if whole.degree == 1:
        narrow = as_values(whole, run_layers(whole.narrow(), x[:, :2]))
        assert relative_error(narrow, expected) < 1e-12
    assert dm.verify(net, u)


def test_gradient_expression_and_probe(domain):
    u = fem.random_function(domain, ("P", 2, (2,)), np.complex128)
    net = dm.convert(u)
    x, expected = fem.sample_expression(domain, ufl.grad(u), fem.inner_points(2), np.complex128)
    assert relative_error(net.gradient(x), expected) < 1e-12
    assert relative_error(net.grad()(x), expected) < 1e-12
    values = fem.sample(u, fem.inner_points(2))[1]
    squared = dm.convert(1j * ufl.inner(u, u))
    assert relative_error(squared(x), 1j * (np.abs(values) ** 2).sum(axis=1)) < 1e-12
    vector = fem.from_all_ranks(u.x.array[: 2 * u.x.index_map.size_local])
    assert relative_error(net.probe(x).matrix() @ vector, values.ravel()) < 1e-12
