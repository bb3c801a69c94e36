"""The points that users bring."""

import pickle

import numba
import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.kernels import threads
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


@pytest.mark.parametrize("construction", POINTWISE)
@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_a_point_is_as_exact_as_its_type(dtype, construction):
    points, cells = dm.kuhn_mesh(2, 5)
    ends = (2.2, 0.41) if dtype == np.float32 else (2.3, 0.41)  # the first is rounded upward
    points = np.column_stack([points * ends, np.full(len(points), 0.1)])
    net = dm.from_arrays(points, cells, plane, 1, construction=construction)
    axes = [np.linspace(0, end, 64).astype(dtype) for end in ends]
    x, eps = np.stack(np.meshgrid(*axes, [dtype(0.1)]), axis=-1), np.finfo(dtype).eps
    assert np.isnan(net(x[..., :2].astype(float))).any()
    for given in (x, x[..., :2]):
        for found in (net(given, outside="raise"), net.probe(given)(), net.forward(given)):
            assert relative_error(found, plane(x.astype(float))) < eps
        assert net.probe(given).inside.all() and np.allclose(net.gradient(given), [2, -3])
    beyond = np.array([[ends[0] * (1 + 8 * eps), 0.2, 0.1], [0.2, 0.2, 0.1 + 8 * eps]], dtype)
    assert np.isnan(net(beyond)).all() and not net.forward(beyond).any()
    assert not net.probe(beyond, outside="nearest").inside.any()


@pytest.mark.parametrize("dim", [2, 3])
def test_nearest_does_not_drift_with_distance(dim):
    net = dm.from_arrays(*dm.kuhn_mesh(dim, 7), lambda x: x.sum(axis=1), 1)
    distances = np.append(10.0 ** np.arange(1, 18), [1e100, 1e300])
    x = np.column_stack([distances, np.full((len(distances), dim - 1), 0.3)])
    for found in (net(x, outside="nearest"), net.probe(x, outside="nearest")()):
        assert relative_error(found, np.full(len(x), 0.7 + 0.3 * dim)) < 1e-14


def test_nearest_beside_a_vertex_of_a_turned_mesh():
    (points, cells), turn = dm.kuhn_mesh(2, 4), np.array([[0.8, 0.6], [-0.6, 0.8]])
    net = dm.from_arrays(points @ turn, cells, lambda x: x @ turn[1], 1)
    along = 0.5 + np.outer([-1, 1], np.logspace(-12, -2, 41)).ravel()
    x = np.column_stack([np.full(len(along), 100.0), along]) @ turn
    assert relative_error(net(x, outside="nearest"), along) < 1e-12


@pytest.mark.parametrize("dim", [2, 3])
def test_nearest_around_a_thin_plate_that_lies_askew(dim):
    rng, (points, cells) = np.random.default_rng(0), dm.kuhn_mesh(dim, 6)
    turn, size = np.linalg.qr(rng.normal(size=(dim, dim)))[0], np.array([1, 1, 1e-4][-dim:])
    net = dm.from_arrays(points * size @ turn + 3, cells, lambda x: (x - 3) @ turn.T, 1)
    local = rng.uniform(-0.3, 1.3, (2000, dim))
    x, nearest = local @ turn + 3, local.clip(0, size)
    tilt = np.spacing(3.0) / size[-1]  # of the rim, from the rounding of its vertices
    assert np.abs(net(x, outside="nearest") - nearest).max() < tilt
    is_near = np.linalg.norm(local - nearest, axis=1) < 0.2
    assert np.array_equal(np.isfinite(net(x, within=0.2)[:, 0]), is_near)
    far = np.outer([1e3, 1e12, 1e300], np.ones(dim) @ turn)
    assert np.abs(net(far, outside="nearest") - size).max() < tilt


@pytest.mark.parametrize("construction", POINTWISE)
@pytest.mark.parametrize("scale", [1, 1j])
def test_a_few_points_get_the_bits_that_many_do(construction, scale):
    rng, (points, cells) = np.random.default_rng(0), dm.kuhn_mesh(2, 5)
    values = scale * rng.random((len(cells), 6, 2))
    net = dm.from_arrays(points, cells, values, 2, construction=construction)
    x = rng.permutation(np.vstack([rng.uniform(-0.05, 1.05, (2000, 2)), points]))
    for call in (net, net.gradient, net.div()):
        whole = call(x)
        for given in (x, np.pad(x, [(0, 0), (0, 1)]), np.asfortranarray(x)):
            pieces = [call(piece) for piece in np.array_split(given[:400], 150)]
            assert np.array_equal(np.concatenate(pieces), whole[:400], equal_nan=True)


@pytest.mark.parametrize("construction", POINTWISE)
def test_the_boundary_holds_for_32_ulps(construction):
    net = dm.from_arrays(*dm.kuhn_mesh(2, 1), plane, 1, construction=construction)
    near, far = ([[1 + ulps * np.spacing(1.0), 0.4]] for ulps in (28, 36))
    assert_exact(net, np.array(near), plane(np.array(near)))
    assert np.isnan(net(far)) and net.forward(far) == 0
