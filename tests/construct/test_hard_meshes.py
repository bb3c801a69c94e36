"""Meshes on which point evaluation tends to fail: right, or refused."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support.meshes import (
    CONSTRUCTIONS,
    POINTWISE,
    cross,
    everywhere,
    incident_values,
    jiggled,
    points_on,
    polynomial,
    shuffled,
    side_by_side,
    tolerance,
    without,
)
from tests.support.witness import as_values, assert_exact, relative_error, run_mlp

TURN = {2: np.array([[0.8, 0.6], [-0.6, 0.8]])}
TURN[3] = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]


def graded_grid(dim, n):
    points, cells = dm.kuhn_mesh(dim, n)
    return 1e-8 ** (1 - points), cells


def graded_rings(n=40):
    """Well-shaped cells that shrink toward the origin, with long straight lines through them."""
    points, cells = dm.kuhn_mesh(2, n)
    cells = without((points, cells), lambda x: x[:, 1] > 4 / n)[1]
    angle = points[:, 1] * n * np.pi / 8
    return 1e-9 ** points[:, :1] * np.column_stack([np.cos(angle), np.sin(angle)]), cells


def stretched(dim, turned):
    points, cells = jiggled(dim, 10 if dim == 2 else 3)
    points = points * np.array([1e-5, 1, 1][:dim])
    return points @ TURN[dim] if turned else points, cells


def needles():
    points, cells = jiggled(3, 3)
    return points * [1e-5, 1e-5, 1] @ TURN[3], cells


def fan(count=300):
    angles = 2 * np.pi * np.arange(count) / count
    points = np.vstack([[0.0, 0.0], np.column_stack([np.cos(angles), np.sin(angles)])])
    rim = 1 + np.arange(count)
    return points, np.column_stack([0 * rim, rim, np.roll(rim, 1)])


def checkerboard(dim):
    return without(dm.kuhn_mesh(dim, 3), lambda x: np.floor(3 * x).sum(axis=1) % 2 == 1)


def soup(mesh):
    points, cells = mesh
    return points[cells.ravel()], np.arange(cells.size).reshape(cells.shape)


HARD = {
    "graded grid": graded_grid(2, 16),
    "graded box": graded_grid(3, 4),
    "graded rings": graded_rings(),
    "stretched": stretched(2, False),
    "stretched and turned": stretched(2, True),
    "plates": stretched(3, True),
    "needles": needles(),
    "fan": fan(),
    "squares that touch at corners": checkerboard(2),
    "cubes that touch along edges": checkerboard(3),
    "no shared vertex numbers": soup(jiggled(3, 2)),
    "tiny": (1e-60 * jiggled(2, 3)[0], jiggled(2, 3)[1]),
    "huge": (1e60 * jiggled(3, 2)[0], jiggled(3, 2)[1]),
    "one cell": (np.vstack([np.zeros(3), np.eye(3)]), np.array([[0, 1, 2, 3]])),
}


@pytest.mark.parametrize("construction", POINTWISE)
@pytest.mark.parametrize("name", HARD)
def test_value_everywhere(name, construction):
    points, cells = mesh = shuffled(HARD[name])
    _, welded = np.unique(points, axis=0, return_inverse=True)
    nodal = np.random.default_rng(0).uniform(1, 2, len(points))[welded.ravel()]
    net = dm.from_arrays(*mesh, nodal[cells], 1, construction=construction)
    lifted = everywhere((np.column_stack([points, nodal]), cells))
    assert_exact(net, lifted[:, :-1], lifted[:, -1], tolerance(mesh))


@pytest.mark.parametrize("name", ["graded rings", "tiny", "huge", "stretched"])
def test_plain_mlp_is_scaled_to_its_cells(name):
    mesh = HARD[name]
    nodal = np.random.default_rng(0).uniform(1, 2, len(mesh[0]))
    net = dm.from_arrays(*mesh, nodal[mesh[1]], 1)
    used = np.unique(mesh[1])
    found = as_values(net, run_mlp(net.mlp(), mesh[0][used]))
    assert relative_error(found, nodal[used]) < tolerance(mesh)


@pytest.mark.parametrize("noise", np.logspace(-16, -10, 13))
@pytest.mark.parametrize("dim", [2, 3])
def test_noisy_grid_at_every_node(dim, noise, rng):
    exact, cells = dm.kuhn_mesh(dim, 10 if dim == 2 else 4)
    points = exact + noise * rng.uniform(-1, 1, exact.shape)
    function = polynomial((exact, cells), 2)
    for construction in POINTWISE:
        net = dm.from_arrays(points, cells, function, 2, construction=construction)
        assert_exact(net, points, function(points))
        inner = exact[((exact > 0) & (exact < 1)).all(axis=1)]
        assert relative_error(net(inner), function(inner)) < 1e-12
    assert_exact(net, inner, function(inner))


def test_planes_closer_than_a_bin_are_neither_joined_nor_split():
    points, cells = dm.kuhn_mesh(2, 6)
    points[:, 1] = np.array([0, 1e-11, 2e-11, 1e-9, 1e-6, 0.3, 1])[
        np.round(6 * points[:, 1]).astype(int)
    ]
    W1 = dm.from_arrays(points, cells, lambda x: x[:, 0], 1).layers().W1
    assert np.count_nonzero(W1[:, 1] == 0) == 2 * 7
    assert 2 * 7 <= np.count_nonzero(W1[:, 0] == 0) <= 2 * 7 * 2


@pytest.mark.parametrize("gap", [0, 2e-16, -4e-16])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("construction", ["auto", "half-open", "averaged", "prescribed-skeleton"])
def test_crack_gives_one_side_or_the_mean(construction, dim, gap):
    points, cells = dm.kuhn_mesh(dim, 2)
    mesh = side_by_side((points, cells), (points + np.eye(dim)[0] * (1 + gap), cells))
    sides = np.repeat([1.0, 4.0], len(cells))[:, None]
    net = dm.from_arrays(*mesh, sides, 0, construction=construction)
    x = everywhere((points, cells))
    x = x[np.abs(x[:, 0] - 1) < 1e-9]
    if construction in ("auto", "half-open"):
        assert set(net(x)) <= {1, 4}
        assert_exact(net, x, net(x))
    else:
        assert_exact(net, x, np.nanmean(incident_values(mesh, sides, 0, x), axis=1))


def nonconforming():
    coarse, fine, cube = dm.kuhn_mesh(2, 1), dm.kuhn_mesh(2, 2), dm.kuhn_mesh(3, 1)
    points, cells = jiggled(2, 3)
    folded = points.copy()
    folded[5] = [0.9, 0.8]
    return {
        "hanging node": side_by_side(coarse, (fine[0] + [1, 0], fine[1])),
        "other diagonal": side_by_side(cube, (cube[0] * [1, -1, 1] + [1, 1, 0], cube[1])),
        "overlap": side_by_side(coarse, (coarse[0] + [0.6, 0.3], coarse[1])),
        "island inside": side_by_side(dm.kuhn_mesh(2, 7), (0.5 + 0.01 * coarse[0], coarse[1])),
        "slight overlap": side_by_side(fine, (fine[0] + [1 - 1e-11, 0], fine[1])),
        "doubled cell": (points, np.vstack([cells, cells[8:9]])),
        "doubled mesh": side_by_side(fine, fine),
        "inverted cell": (folded, cells),
    }


@pytest.mark.parametrize("name", nonconforming())
def test_cells_that_do_not_meet_face_to_face_are_refused_or_averaged(name):
    mesh = nonconforming()[name]
    function, x = polynomial(mesh, 1), everywhere(mesh)
    for construction in CONSTRUCTIONS[:-1]:
        with pytest.raises(dm.Error, match=r'Cell \d+.*overlaps.*"averaged"'):
            dm.from_arrays(*mesh, function, 1, construction=construction)
    assert_exact(dm.from_arrays(*mesh, function, 1, construction="averaged"), x, function(x))


@pytest.mark.parametrize("name", nonconforming())
def test_where_cells_overlap_averaged_gives_their_mean(name, rng):
    mesh = nonconforming()[name]
    values, x = rng.uniform(1, 2, (len(mesh[1]), 1)), points_on(*mesh)
    net = dm.from_arrays(*mesh, values, 0, construction="averaged")
    expected = np.nanmean(incident_values(mesh, values, 0, x), axis=1)
    assert_exact(net, x, expected)
    assert np.abs(net.probe(x)() - expected).max() < 1e-14


def test_unused_points_do_not_matter():
    points, cells = jiggled(2, 2)
    net = dm.from_arrays(np.vstack([points, [np.nan, 1e300]]), cells, lambda x: x[:, 0], 1)
    x = points_on(points, cells)
    assert_exact(net, x, x[:, 0])


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_parts_that_cross_are_refused_or_averaged(dim, turned):
    (points, cells), turn = cross(dim), TURN[dim] if turned else np.eye(dim)
    values = np.repeat([[1.0], [3.0]], len(cells) // 2, axis=0)
    with pytest.raises(dm.Error, match=r"overlaps.*averaged"):
        dm.from_arrays(points @ turn, cells, values, 0)
    net = dm.from_arrays(points @ turn, cells, values, 0, construction="averaged")
    x = np.array([[0.301, 0.302, 0.0043], [0.7, 0.301, 0.0043]])[:, :dim] @ turn
    assert_exact(net, x, np.array([2.0, 1.0]))
