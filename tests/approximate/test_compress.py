"""The small perceptron, multiplied out by code that knows of no mesh and no box."""

import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_mlp as dm
from dolfinx_mlp.approximate.compress import samples, search
from tests.support.meshes import everywhere, jiggled, with_holes
from tests.support.witness import on_the_planes, run_mlp


def check(net, small, x, tolerance):
    """`small` is within its error at `x` and on its own planes. Return the largest gap there."""
    x = np.vstack([x, on_the_planes(small, x)])
    wanted = net(x).reshape(len(x), -1)
    is_inside = ~np.isnan(wanted[:, 0])
    gap = np.abs(run_mlp(small, x) - wanted)[is_inside].max() / np.abs(wanted[is_inside]).max()
    assert gap <= small.error <= tolerance
    assert len(small.b2) < net.widths[1]
    return gap


def waves(x):
    return np.sin(4 * x + x[:, ::-1] + 1).prod(axis=1)


@pytest.mark.parametrize(("dim", "count"), [(1, 200), (2, 18), (3, 4)])
def test_it_is_right_on_its_boxes_faces_edges_and_corners(dim, count):
    mesh = jiggled(dim, count)
    net = dm.from_arrays(*mesh, lambda x: waves(x * [6, 1, 0.5][dim - 1]), 3)
    small = net.compress(2e-3)
    assert len(small.b1) > dim + 1 and small.activation == "step+relu"
    levels = []
    for axis in range(dim):
        planes = -small.b1[dim:] / small.W1[dim:].sum(axis=1)
        own = planes[small.W1[dim:, axis] != 0]
        levels.append(np.concatenate([own, np.nextafter(own, 2), np.nextafter(own, -1), [0, 1]]))
    corners = np.column_stack(
        [np.random.default_rng(axis).choice(own, 9000) for axis, own in enumerate(levels)]
    )
    assert check(net, small, np.vstack([corners, everywhere(mesh)[::5]]), 2e-3) > 1e-3


@settings(max_examples=12)
@given(st.integers(0, 2**16), st.sampled_from([0, 0.02, 1]), st.sampled_from([0, 1e6]))
def test_no_point_passes_the_bound_even_beside_a_spike_that_no_sample_saw(seed, height, far):
    rng = np.random.default_rng(seed)
    points, cells = jiggled(2, 24, seed=seed)
    points = points**2
    nodes = dm.lattice(2, 3) @ points[cells]
    values = np.cos(nodes @ rng.uniform(-3, 3, 2))
    # The bubble of one of the smallest cells is zero on all its edges.
    sizes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    spiked = rng.choice(np.argsort(sizes)[:100])
    values[spiked] += 27 * height * dm.lattice(2, 3).prod(axis=1)
    net = dm.from_arrays(points + far, cells, values, 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(samples, "MOST_SAMPLES", 500)
        small = net.compress(1e-2, degree=int(rng.integers(2, 5)))
    in_spike = rng.dirichlet([0.7] * 3, 2000) @ points[cells[spiked]] + far
    check(net, small, np.vstack([in_spike, net.sample(2000, seed=seed), points + far]), 1e-2)


@pytest.mark.parametrize("degree", [0, 1, 2, 8])
def test_each_degree_on_a_mesh_with_holes(degree):
    mesh = with_holes(2, 2)
    net = dm.from_arrays(*mesh, lambda x: np.exp(x[:, 0] / x[:, 0].max()), 4)
    small = net.compress(0.03, degree)
    assert small.degree == degree
    check(net, small, everywhere(mesh), 0.03)


def test_the_error_covers_the_rounding_of_large_weights_that_cancel(monkeypatch):
    mesh = jiggled(2, 2)
    chebyshev = np.polynomial.Chebyshev.basis(4, domain=[0, 1])
    net = dm.from_arrays(*mesh, lambda x: chebyshev(x).prod(axis=1), 8)
    small = net.compress(1e-3, degree=8)
    assert len(small.b2) == 45
    check(net, small, np.vstack([everywhere(mesh), net.sample(2000, seed=0)]), 1e-5)

    # The proof's own rounding hides that of the weights, so this makes the second larger.
    running_error = search.running_error
    monkeypatch.setattr(search, "running_error", lambda *given: running_error(*given) + 1e-4)
    assert net.compress(1e-3, degree=8).error > 1e-4


def test_a_polynomial_takes_one_box_and_a_pickle_keeps_the_error():
    mesh = jiggled(2, 3)
    net = dm.from_arrays(*mesh, lambda x: (x**2 + 1j * x[:, ::-1])[:, None], 3)
    small = pickle.loads(pickle.dumps(net.compress(1e-8)))
    assert (small.degree, len(small.b1), len(small.b2)) == (2, 2, 6)
    check(net, small, everywhere(mesh), 1e-9)
    assert small([0.5, 0.5]).shape == (1, 2) and "error" in repr(small)
    assert net.mlp().error == 0 and net.relu(1e-3).error is None


@pytest.mark.parametrize("fault", ["jumps by 0.33 ", "narrower than mlp"])
def test_a_tolerance_that_cannot_gain_is_refused_with_one_that_does(fault):
    points, cells = jiggled(2, 12)
    nodes = dm.lattice(2, 1) @ points[cells]
    values = 2 * np.sin(np.pi * nodes).prod(axis=2)
    if "jump" in fault:
        values = 2 + (nodes.mean(axis=1, keepdims=True) @ [1, 2] > 1) * np.ones_like(values)
    net = dm.from_arrays(points, cells, values, 1)
    with pytest.raises(dm.Error, match=fault) as refusal:
        net.compress(1e-7)
    named = float(re.search(r"A tolerance of (\S+) gains", str(refusal.value))[1])
    assert named <= (0.4 if "jump" in fault else 0.05)
    assert len(net.compress(named).b2) < len(net.mlp().b2)


def test_what_cannot_be_compressed_is_refused():
    one_cell = dm.from_arrays([0, 1], [[0, 1]], [[2.0]], 0)
    given = dm.from_arrays(
        *dm.kuhn_mesh(1, 9),
        waves,
        1,
        construction="prescribed-skeleton",
        skeleton=lambda x, _: x[..., 0],
    )
    for net, arguments, words in [
        (one_cell, (0.1,), "No other tolerance"),
        (one_cell, (np.nan,), "positive"),
        (one_cell, (0.1, 9), "at most 8"),
        (one_cell, (0.1, 1.5), "integer"),
        (given, (0.1,), "skeleton="),
    ]:
        with pytest.raises(dm.Error, match=words):
            net.compress(*arguments)


def test_a_cut_may_leave_a_box_without_a_sample(monkeypatch):
    """A real cut does so if one side has only samples just outside. These lie in a gap."""
    best_cut = search.best_cut

    def cut_in_the_gap(box, *rest):
        levels = [level for level in (1.5, 2.5) if box.low[0] < level < box.high[0]]
        return (0, levels[0]) if levels else best_cut(box, *rest)

    monkeypatch.setattr(search, "best_cut", cut_in_the_gap)
    points, cells = dm.kuhn_mesh(1, 100)
    mesh = (np.vstack([points, points + 3]), np.vstack([cells, cells + len(points)]))
    net = dm.from_arrays(*mesh, lambda x: np.sin(9 * x[:, 0]), 2)
    small = net.compress(1e-3, degree=3)
    assert np.isclose(np.abs(small.b1 / small.W1[:, 0]), 2.5).any()
    check(net, small, everywhere(mesh), 1e-3)


def test_kinks_end_the_search_long_before_the_widest_allowed(monkeypatch):
    widths = []
    cut = search.Tree._cut
    monkeypatch.setattr(
        search.Tree, "_cut", lambda tree, box: widths.append(tree.width) or cut(tree, box)
    )
    net = dm.from_arrays(*jiggled(2, 40), waves, 2)
    with pytest.raises(dm.Error, match="narrower than mlp"):
        net.compress(2e-7, degree=5)
    assert max(widths) < net.widths[1] / 3
