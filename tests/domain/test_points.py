"""Samples, rules and lines of a network, with no DOLFINx in the reference."""

from math import factorial

import numpy as np
import pytest
import ufl
from matplotlib.figure import Figure

import dolfinx_mlp as dm
from dolfinx_mlp.cli.main import main
from dolfinx_mlp.domain import sampling
from tests.store.test_round_trip import SAVED
from tests.support.cells import KINDS
from tests.support.curved import HARD
from tests.support.meshes import side_by_side, with_holes


def positions(name):
    if name == "graded":
        points, cells = dm.kuhn_mesh(2, 6)
        return dm.from_arrays(points**4, cells, lambda x: x, 1)
    return dm.convert(ufl.SpatialCoordinate((KINDS | HARD)[name]())).assemble()


def assert_uniform(net, boundary):
    """The means of some functions are their integrals, within five standard errors."""
    x, rule = net.sample(40_000, boundary, seed=1), net.quadrature(10, boundary)
    found, exact = (np.hstack([p, p**2, np.sin(3 * p)]) for p in (x, rule.points))
    gaps = found.mean(axis=0) - rule.weights @ exact / rule.weights.sum()
    assert (np.abs(gaps) <= 5 * found.std(axis=0) / np.sqrt(len(x))).all()
    assert x.shape == (40_000, net.dim) and np.isfinite(net(x[:3000])).all()
    assert (np.abs(x[:5000].mean(axis=0) - x.mean(axis=0)) <= 5 * x.std(axis=0) / 70).all()


@pytest.mark.parametrize("boundary", [False, True])
@pytest.mark.parametrize(
    "name", ["graded", "warped prisms", "curved shell", "bent", "collapsed", "curved beam"]
)
def test_samples_are_uniform(name, boundary):
    net = positions(name)
    assert_uniform(net, boundary)
    assert np.array_equal(net.sample(9, boundary, 3), net.sample(9, boundary, 3))
    assert not np.array_equal(net.sample(50, boundary), net.sample(50, boundary))


def test_a_bound_that_was_too_low_is_raised(monkeypatch):
    measures = sampling.Maps.measures
    net = positions("bent")
    rule = net.quadrature(10)
    monkeypatch.setattr(sampling.Maps, "measures", lambda *a: measures(*a) / 3)
    monkeypatch.setattr(net, "quadrature", lambda *_: rule)
    assert_uniform(net, False)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("degree", [0, 1, 4, 7])
def test_a_rule_is_exact_to_its_degree(dim, degree):
    net = dm.from_arrays(np.eye(dim + 1)[:, 1:], [range(dim + 1)], lambda x: x[:, 0], 1)
    points, weights = net.quadrature(degree)
    for power in range(degree + 1):
        found = weights @ ((1 - points.sum(axis=1)) ** power * points[:, -1] ** (degree - power))
        assert found == pytest.approx(
            factorial(power) * factorial(degree - power) / factorial(dim + degree)
        )


def test_hanging_nodes_make_no_boundary():
    coarse, (points, cells) = dm.kuhn_mesh(2, 2), dm.kuhn_mesh(2, 3)
    mesh = side_by_side(coarse, (points + np.array([1, 0]), cells))
    net = dm.from_arrays(*mesh, lambda x: x[:, 0], 1, construction="averaged")
    assert net.quadrature(0, boundary=True).weights.sum() == pytest.approx(6)


def test_bad_arguments(monkeypatch):
    monkeypatch.setenv("DOLFINX_MLP_MAX_BYTES", "1e9")
    net = positions("graded")
    assert net.sample(0).shape == (0, 2) and net.locate(np.empty((0, 2))).shape == (0,)
    assert net.locate([np.nan, 0]) == -1
    for wrong, cause in [
        (lambda: net.quadrature(-1), "at least 0"),
        (lambda: net.quadrature(2.5), "integer"),
        (lambda: net.quadrature(10**4), "GB"),
        (lambda: net.sample(10**13), "GB"),
        (lambda: net.sample(3, seed="a"), "seed"),
        (lambda: dm.load(SAVED / "version-2.mlp").locate([0, 0]), "format 1 or 2"),
        (lambda: net.plot(Figure().subplots(), line=([0, 0], [0, 0])), "two different"),
        (lambda: net.plot(Figure().subplots(), line=([2, 0], [3, 0])), "misses"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()


@pytest.mark.parametrize("construction", ["auto", "averaged", "zero-skeleton"])
def test_jumps_and_holes_stay_open_along_a_line(construction, tmp_path):
    points, cells = with_holes(2, 1, amount=0)
    values = points[cells, 0] + 5 * (points[cells, 1].mean(axis=1, keepdims=True) > 2 / 3)
    net = dm.from_arrays(points, cells, values, 1, construction=construction)
    for line, expected in [
        (([0, 0.5], [1, 0.5]), [[0, 1 / 3], [2 / 3, 1]]),
        (([0.1, 0], [0.1, 1]), [[0, 2 / 3], [2 / 3, 1]]),
        (([0, 0.1], [1, 0.1]), [[0, 1]]),
    ]:
        distances, y = net.plot(Figure().subplots(), line=line).lines[0].get_data()
        runs = [distances[run] for run in np.ma.clump_unmasked(np.ma.masked_invalid(y))]
        assert np.allclose([run[[0, -1]] for run in runs if len(run) > 1], expected, atol=1e-9)
    assert np.allclose(y, distances)
    net.save(tmp_path / "u")
    for line in (["-1,0.5:1,0.5"], ["-1,0.5", "1,0.5"]):
        assert main(["plot", str(tmp_path / "u"), str(tmp_path / "u.png"), "--line", *line]) == 0
