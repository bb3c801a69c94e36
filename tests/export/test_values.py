"""Each export against DOLFINx, on every vertex, edge, facet and cell."""

import numpy as np
import pytest

from tests.export.catalogue import CASES, PUBLIC, load_case
from tests.export.checks import value_error
from tests.export.frameworks import all_frameworks, both_forms, in_jax, in_onnx, in_torch
from tests.support.witness import relative_error

PAIRS = [
    (name, export)
    for name in CASES
    for export in (in_torch, in_jax, in_onnx)
    if (name, export) != ("square-complex", in_onnx)
]


@both_forms
@pytest.mark.parametrize(("name", "export"), PAIRS)
def test_values_are_dolfinx_s(name, export, routed):
    case = load_case(name)
    found = export(case.net, routed)(case.x[:, : case.net.dim])
    assert found.dtype == case.values.dtype
    assert value_error(name, case, found, case.values) < 1e-10
    # Of a discontinuous function's incident cells, it is the same one.
    assert relative_error(found, case.net(case.x)) < 1e-10


@both_forms
@all_frameworks
@pytest.mark.parametrize("name", PUBLIC)
def test_public_meshes(name, export, routed):
    case = load_case(name)
    rows = slice(None, None, 1 if routed else len(case.x) // 150 | 1)
    found = export(case.net, routed)(case.x[rows])
    assert relative_error(found, case.values[rows]) < 1e-10


@both_forms
@all_frameworks
@pytest.mark.parametrize("name", ["holes-P1", "square-DG0", "square-tensor"])
def test_points_outside_and_nan(name, export, routed):
    net = load_case(name).net
    beyond = [[1 + 1e-9, 0.5, 0], [-5, 0.5, 0], [1e300, 0, 0], [np.inf, 0, 0], [0.1, 0.1, 1e-9]]
    beyond += [[0.3, 0.3, 0]] * name.startswith("holes")
    x = np.array([[0.1, 0.13, 0], [np.nan, 0.1, 0], [0.1, 0.1, np.nan], [9, np.nan, 0], *beyond])
    found = export(net, routed)(x)
    assert relative_error(found[:1], net(x[:1])) < 1e-12
    assert np.isnan(found[1:4]).all()
    np.testing.assert_array_equal(found[4:], np.nan if routed else 0)


@both_forms
@all_frameworks
def test_any_number_of_points(export, routed, rng):
    net = load_case("cube-Nedelec").net
    function = export(net, routed)
    for count in (0, 1, 9001):
        x = rng.random((count, 3))
        assert relative_error(function(x), net(x)) < 1e-10
