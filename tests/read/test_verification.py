from dataclasses import replace

import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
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
        values = net._tables.values.copy()
        values[1, 3] += 1e-6
        net._evaluator.tables = replace(net._tables, values=values)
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
