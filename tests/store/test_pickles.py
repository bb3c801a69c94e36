"""Pickles of each release. Those of 0.1 are of 1 + x·y in P2, on a square with a hole."""

import pickle
import re

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.store.test_round_trip import SAVED
from tests.support.meshes import everywhere, with_holes
from tests.support.witness import assert_exact, relative_error, run_layers, run_mlp

X = everywhere(with_holes(2, 1, amount=0))
VALUES = 1 + X[:, 0] * X[:, 1]


def unpickle(name, release=1):
    return pickle.loads((SAVED / f"pickles-{release}" / f"{name}.pickle").read_bytes())


def test_a_network(tmp_path):
    net = unpickle("network")
    assert isinstance(net, dm.Network) and "degree 2, 16 cells" in repr(net)
    net.save(tmp_path)
    for each in (net, dm.load(tmp_path), pickle.loads(pickle.dumps(net))):
        assert_exact(each, X, VALUES)
        assert_exact(each.grad(), X, X[:, ::-1])
        assert np.isnan(each([0.5, 0.5]))


def test_a_network_with_its_dofs():
    net = unpickle("network-dofs")
    assert_exact(net, X, VALUES)
    # At the nodes of P2, the map only puts the DOFs in another order.
    grid = np.indices((7, 7)).reshape(2, -1).T
    nodes = grid[(grid != 3).any(axis=1)] / 6
    dofs = np.linalg.solve(net.probe(nodes).matrix().toarray(), 1 + nodes.prod(axis=1))
    assert relative_error(np.sort(dofs), np.sort(1 + nodes.prod(axis=1))) < 1e-12
    assert relative_error(net.probe(X).matrix() @ dofs, VALUES) < 1e-12


def test_the_parts_of_an_averaged_network_sum_to_the_whole():
    parts = [unpickle(f"averaged-rank-{rank}") for rank in range(2)]
    assert relative_error(sum(part.forward(X) for part in parts), VALUES) < 1e-12
    assert relative_error(np.fmax(*[part(X) for part in parts]), VALUES) < 1e-12


def test_weights():
    layers, mlp = unpickle("layers"), unpickle("mlp")
    assert isinstance(layers, dm.Layers) and isinstance(mlp, dm.MLP)
    assert relative_error(run_layers(layers, X)[:, 0], VALUES) < 1e-12
    assert relative_error(run_mlp(mlp, X)[:, 0], VALUES) < 1e-12


def test_a_report():
    report = unpickle("report")
    assert isinstance(report, dm.Report) and report and "OK" in repr(report)
    assert len(report.comparisons) == 3
    assert all(row.points > 0 and row.routed <= report.tolerance for row in report.comparisons)


def test_a_probe():
    old = unpickle("probe")
    for probe in (old, pickle.loads(pickle.dumps(old))):
        assert relative_error(probe(), np.array([1 + 1 / 32, 0, 2])) < 1e-14
        assert probe.inside.tolist() == [True, False, True] and probe.matrix().shape == (3, 48)


@pytest.mark.parametrize("name", ["network-dofs", "averaged-rank-0", "probe"])
def test_a_new_pickle_names_one_function_of_the_package(name):
    data = pickle.dumps(unpickle(name))
    assert re.findall(rb"dolfinx_mlp[\w.]*", data) == [b"dolfinx_mlp.network"]
    assert b"restore" in data


def test_a_part_keeps_its_halo_through_a_new_pickle():
    parts = [pickle.loads(pickle.dumps(unpickle(f"averaged-rank-{rank}"))) for rank in range(2)]
    assert relative_error(sum(part.forward(X) for part in parts), VALUES) < 1e-12


def test_networks_of_release_2():
    """They are of the heat 1 + x·y in P2 and the flow (x, y) in RT1."""
    net = unpickle("network-dofs", 2)
    for each in (net, pickle.loads(pickle.dumps(net))):
        assert_exact(each["heat"], X, VALUES)
        assert_exact(each["flow"], X, X)
        assert each["heat"].probe(X).matrix().shape == (len(X), 48)
        assert each["flow"].div().probe(X).matrix().shape == (len(X), 32)
    assert_exact(unpickle("field", 2), X, X)
    partitioned = unpickle("partitioned", 2)
    assert isinstance(partitioned, dm.PartitionedNetwork)
    assert relative_error(partitioned(X).reshape(len(X), -1)[:, 0], VALUES) < 1e-12


def test_a_probe_and_a_report_of_release_2():
    assert relative_error(unpickle("probe", 2)(), np.array([1 + 1 / 32, 0, 2])) < 1e-14
    assert unpickle("report", 2) and "OK" in repr(unpickle("report", 2))


@pytest.mark.parametrize("release", [3, 4])
def test_networks_and_a_probe_of_later_releases(release):
    """They are of the same fields as those of release 0.2."""
    net = unpickle("network-dofs", release)
    for each in (net, pickle.loads(pickle.dumps(net))):
        assert_exact(each["heat"], X, VALUES)
        assert_exact(each["flow"], X, X)
        assert each["flow"].probe(X).matrix().shape == (2 * len(X), 32)
    assert_exact(unpickle("slope", release), X, X[:, ::-1])
    assert relative_error(unpickle("partitioned", release)["heat"](X), VALUES) < 1e-12
    assert unpickle("mapped", release)([0.5, 0.5]) == pytest.approx(0.5, rel=1e-12)
    assert relative_error(unpickle("probe", release)(), np.array([1 + 1 / 32, 0, 2])) < 1e-14


def test_tags_and_a_small_perceptron_of_release_4():
    """The part "left" has the 8 cells whose centres lie left of the middle."""
    for net in (unpickle("network-dofs", 4), dm.load(SAVED / "series-4.mlp")):
        assert net.part("left").quadrature(0).weights.sum() == pytest.approx(4 / 9)
    mesh = unpickle("mesh", 4)
    is_left = mesh.nodes[mesh.cells, 0].mean(axis=1) < 0.5
    assert np.array_equal(mesh.cell_tags == 4, is_left) and is_left.sum() == 8
    small = unpickle("compressed", 4)
    assert relative_error(run_mlp(small, X)[:, 0], VALUES) <= small.error <= 1e-3
