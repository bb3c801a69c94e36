from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.internals import change_fields
from tests.support.meshes import CONSTRUCTIONS, jiggled, shuffled, with_holes


@pytest.fixture(scope="module")
def u():
    return fem.random_function(fem.to_dolfinx(shuffled(with_holes(2, 1))), ("DG", 2))


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_every_construction_passes(u, construction):
    net = dm.convert(u, construction=construction)
    for network in (net, net.assemble()):
        report = dm.verify(network, u)
        assert report, report
        assert [row.kind for row in report.comparisons] == ["vertices", "edges", "cells"]
    assert "OK" in str(report)


def test_vectors_in_3d_and_their_derivatives_pass():
    u = fem.random_function(fem.to_dolfinx(shuffled(jiggled(3, 2))), ("N1curl", 2))
    net = dm.convert(u)
    report = dm.verify(net, u)
    assert report.ok, report
    assert report.comparisons[0].points == report.comparisons[0].layer_points == 27
    assert dm.verify(net.curl(), ufl.curl(u))


def test_given_skeleton_values_are_not_held_against_dolfinx(u):
    net = dm.convert(u, construction="prescribed-skeleton", skeleton=lambda x, _: x[..., 0])
    report = dm.verify(net, u)
    assert report.ok
    assert [row.routed is None for row in report.comparisons] == [True, True, False]


def test_one_altered_stored_weight_fails(u):
    net = dm.convert(u)
    if fem.COMM.rank == fem.COMM.size - 1:
        vector = u.x.array[:, None].copy()
        vector[u.function_space.dofmap.list[1, 3]] += 1e-6
        change_fields(net, lambda field: replace(field, vector=vector))
    report = dm.verify(net, u)
    assert not report
    assert report.comparisons[-1].routed > 1e-7
    assert "FAILED" in str(report)


@pytest.mark.parametrize("matrix", ["W3", "b2", "b1"])
def test_one_altered_weight_of_the_layers_fails(u, monkeypatch, matrix):
    net = dm.convert(u).assemble()
    layers = net.layers()
    getattr(layers, matrix).ravel()[8] += 1e-5
    monkeypatch.setattr(net, "layers", lambda: layers)
    report = dm.verify(net, u)
    assert not report.ok
    assert max(row.routed for row in report.comparisons) < 1e-12


def test_a_network_of_another_mesh_fails(u):
    elsewhere = dm.from_arrays([[5, 5], [6, 5], [5, 6]], [[0, 1, 2]], np.ones((1, 1)), 0)
    assert not dm.verify(elsewhere, u)
    with pytest.raises(dm.Error, match="shape"):
        dm.verify(elsewhere.grad(), u)


def interpolated(element, function, dtype=np.float64):
    points, cells = jiggled(2, 12)
    u = fem.random_function(fem.to_dolfinx((points.astype(dtype), cells)), element, dtype)
    u.interpolate(function)
    return u


def test_small_differences_of_large_terms_pass():
    warm = interpolated(("P", 2), lambda x: 293.15 + 0.01 * x[0] ** 2)
    whirl = interpolated(("BDM", 2), lambda x: np.array([x[0] * x[1], -0.5 * x[1] ** 2]))
    wind = interpolated(("RT", 1), lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
    x = ufl.SpatialCoordinate(warm.function_space.mesh)
    error, slope = warm - (293.15 + 0.01 * x[0] ** 2), ufl.grad(warm)
    for expression in (slope, ufl.div(whirl), wind[1], error, ufl.div(slope) / 2, slope**2):
        report = dm.verify(dm.convert(expression), expression)
        assert report, (expression, report)
    assert dm.verify(dm.convert(warm).grad(), slope)
    assert dm.verify(dm.convert(whirl).div(), ufl.div(whirl))


@pytest.mark.parametrize(("dtype", "change"), [(np.float64, 1e-8), (np.float32, 1e-2)])
@pytest.mark.parametrize("build", [lambda u: u, lambda u: u * u, ufl.grad])
def test_one_changed_dof_fails(build, dtype, change):
    u = interpolated(("P", 2), lambda x: 1 + x[0] * x[1], dtype)
    net = dm.convert(build(u))
    assert dm.verify(net, build(u))
    u.x.array[0] += change * (fem.COMM.rank == 0)
    assert not dm.verify(net, build(u))


def test_a_changed_dof_shows_beside_a_large_constant():
    warm = interpolated(("P", 2), lambda x: 293.15 + 0.01 * x[0] ** 2)
    net = dm.convert(ufl.grad(warm))
    warm.x.array[0] += 1e-8 * (fem.COMM.rank == 0)
    assert not dm.verify(net, ufl.grad(warm))


@pytest.mark.parametrize("construction", ["auto", "averaged"])
def test_the_report_tells_of_the_shell(construction, rng):
    exact, cells = dm.kuhn_mesh(2, 20)
    noisy = fem.to_dolfinx((exact + 5e-15 * rng.uniform(-1, 1, exact.shape), cells))
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(noisy, ("P", 2)))
    u.x.array[:] = 1
    net = dm.convert(u, construction=construction)
    report, inner = dm.verify(net, u), exact[((exact > 0) & (exact < 1)).all(axis=1)]
    assert report.ok
    assert report.shell == (np.abs(net.assemble().forward(inner) - 1).max() > 1e-9)
    assert report.shell == ("very\nclose to a vertex" in str(report)) == (construction == "auto")
