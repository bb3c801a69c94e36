"""The points that users bring."""

import pickle

import numba
import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.evaluate import threads
from tests.support.meshes import (
    CONSTRUCTIONS,
    POINTWISE,
    delaunay,
    everywhere,
    polynomial,
    with_holes,
)
from tests.support.witness import assert_exact, relative_error


def plane(x):
    return 1 + 2 * x[..., 0] - 3 * x[..., 1]


@pytest.fixture(scope="module")
def net():
    return dm.from_arrays(*with_holes(2, 1, amount=0), plane, 1)


def test_one_point_on_every_square_grid():
    x = np.array([[0.5, 0.35]])
    for n in range(1, 50):
        assert_exact(dm.from_arrays(*dm.kuhn_mesh(2, n), plane, 1), x, plane(x))


def test_vertices_of_another_grid():
    x = dm.kuhn_mesh(2, 16)[0]
    assert_exact(dm.from_arrays(*dm.kuhn_mesh(2, 10), plane, 1), x, plane(x))


@pytest.mark.parametrize("construction", [*POINTWISE, "half-open", "interior"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_shell_around_vertices(dim, construction, rng):
    mesh = delaunay(dim, 20)
    function = polynomial(mesh, 2)
    net = dm.from_arrays(*mesh, function, 2, construction=construction)
    x = np.repeat(mesh[0], 200, axis=0)
    x += rng.standard_normal(x.shape) * 10 ** rng.uniform(-16, -6, (len(x), 1))
    x = x[((x >= 0) & (x <= 1)).all(axis=1)]
    assert relative_error(net(x), function(x)) < 1e-12
    assert relative_error(net.probe(x)(), function(x)) < 1e-12
    if construction == "averaged":
        assert_exact(net, x, function(x))


def test_the_corner_beyond_a_tetrahedron_is_outside():
    net = dm.from_arrays(np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2, 3]], [[1.0]], 0)
    assert np.isnan(net([0.9, 0.9, 0.9])) and net.forward([0.9, 0.9, 0.9]) == 0


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_outside(construction):
    net = dm.from_arrays(*with_holes(2, 1, amount=0), plane, 1, construction=construction)
    x = np.array([[0.5, 0.5], [1 + 1e-9, 0.2], [0.2, -1e-9], [1e200, 0], [np.inf, 0], [np.nan, 0]])
    assert np.isnan(net(x)).all() and np.isnan(net.gradient(x)).all()
    np.testing.assert_array_equal(net(x, outside=-1), [-1, -1, -1, -1, -1, np.nan])
    np.testing.assert_array_equal(net.forward(x), [0, 0, 0, 0, 0, np.nan])
    with pytest.raises(ValueError, match=r"1 of 2 points.*point 1, at \[0.5, 0.5\]"):
        net([[0.1, 0.15], [0.5, 0.5]], outside="raise")


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_nearest_is_the_value_at_the_projection(dim, rng):
    mesh = delaunay(dim, 20)
    function, x = polynomial(mesh, 2), rng.uniform(-3, 4, (300, dim))
    net = dm.from_arrays(*mesh, function, 2)
    assert relative_error(net(x, outside="nearest"), function(x.clip(0, 1))) < 1e-12
    assert np.isnan(net(np.full((2, dim), [[np.nan], [np.inf]]), outside="nearest")).all()


def test_nearest_from_a_hole(net):
    assert net([0.4, 0.5], outside="nearest") == pytest.approx(plane(np.array([1 / 3, 0.5])))


GRID = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [0.0, 0.0]])


@pytest.mark.parametrize(
    "x",
    [
        GRID.tolist(),
        GRID.astype(int),
        GRID.astype(np.float32),
        GRID.astype(">f8"),
        np.asfortranarray(GRID),
        np.repeat(GRID, 2, axis=1)[:, ::2],
        np.broadcast_to(GRID, GRID.shape),
        np.pad(GRID, ((0, 0), (0, 1))),
    ],
)
def test_array_kinds(net, x):
    for evaluate in (net, net.forward, lambda x: net.probe(x)()):
        np.testing.assert_allclose(evaluate(x), plane(GRID), atol=1e-14)


@pytest.mark.parametrize(
    ("x", "leading"),
    [
        ([], (0,)),
        (np.empty((0, 3)), (0,)),
        ([0, 1], ()),
        ([0, 1, 0], ()),
        (np.zeros((4, 5, 2)), (4, 5)),
    ],
)
def test_shapes(net, x, leading):
    assert net(x).shape == net.forward(x).shape == net.probe(x)().shape == leading
    assert net.gradient(x).shape == net.grad()(x).shape == (*leading, 2)


def test_a_flat_array_is_many_points_in_one_dimension():
    net = dm.from_arrays([0, 1, 3], [[0, 1], [1, 2]], lambda x: x[:, 0] ** 2, 2)
    np.testing.assert_allclose(net([0.5, 1, 2]), [0.25, 1, 4])
    assert net(2).shape == () and net([[2, 0, 0]]) == pytest.approx([4])


def test_padding_off_the_plane_and_masks(net):
    x = [[0.1, 0.1, 1e-9], [0.1, 0.1, np.nan]]
    np.testing.assert_array_equal(net(x, outside=5), [5, np.nan])
    np.testing.assert_array_equal(net.forward(x), [0, np.nan])
    np.testing.assert_allclose(net(x, outside="nearest"), [0.9, np.nan])
    assert np.isnan(net(np.ma.array([[0.1, 0.1]], mask=[[True, False]]))).all()


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (np.zeros((3, 10)), "transpose"),
        (np.zeros((2, 10)), "transpose"),
        (np.zeros((10, 4)), "shape"),
        (0.5, "shape"),
        ([[0, 1], [0]], "rectangular"),
        ([[1j, 0]], "real numbers"),
        (None, "real numbers"),
    ],
)
def test_bad_points_are_refused(net, x, cause):
    for evaluate in (net, net.gradient, net.forward, net.probe):
        with pytest.raises(dm.Error, match=cause):
            evaluate(x)


@pytest.mark.parametrize("outside", ["clip", None, [1, 2], np.array("nearest")])
def test_bad_outside_is_refused(net, outside):
    with pytest.raises(dm.Error, match="outside must be"):
        net(GRID, outside=outside)


@pytest.mark.parametrize("construction", ["auto", "averaged"])
def test_threads_change_no_value(construction, monkeypatch, rng):
    mesh = with_holes(2, 2)
    net = dm.from_arrays(*mesh, polynomial(mesh, 3), 3, construction=construction)
    x = np.vstack([rng.uniform(-0.1, 1.1, (70001, 2)), np.tile(everywhere(mesh), (400, 1))])
    results = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        results.append((net(x), net.gradient(x)))
    for one, several in zip(*results, strict=True):
        assert np.array_equal(one, several, equal_nan=True)


def test_numbas_thread_setting_is_followed():
    before = numba.get_num_threads()
    numba.set_num_threads(1)
    assert threads.thread_count() == 1
    numba.set_num_threads(before)


def test_pickle_and_print(net):
    assert np.array_equal(pickle.loads(pickle.dumps(net))(GRID), net(GRID))
    for word in (*map(str, net.widths), "auto", "paper", "stored", "MB"):
        assert word in str(net)
