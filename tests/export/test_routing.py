"""The routed search on meshes that are hard for it. All frameworks share its steps."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.export.search import buckets
from tests.export.frameworks import all_frameworks, both_forms, call, in_torch
from tests.support import meshes
from tests.support.witness import relative_error

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def mapped(mesh, function):
    return function(mesh[0]), mesh[1]


def graded(dim, n):
    """Cell sizes span eight orders of magnitude."""
    return mapped(dm.kuhn_mesh(dim, n), lambda x: np.where(x > 0, 1e-8 ** (1 - x), 0))


def fan(count):
    angles = np.linspace(0, 5, count + 1)
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    return points + 0.3, np.array([[0, i + 1, i + 2] for i in range(count)])


def boundary_layer():
    def bend(x):
        return (1 + 1e-4 * x[:, :1]) * np.column_stack([np.cos(4 * x[:, 1]), np.sin(4 * x[:, 1])])

    return mapped(dm.kuhn_mesh(2, 24), bend)


HARD = {
    "one cell": (np.vstack([np.zeros(3), np.eye(3)]), np.array([[0, 1, 2, 3]])),
    "graded 1D": graded(1, 200),
    "graded 2D": graded(2, 24),
    "graded 3D": graded(3, 6),
    "thin and askew": mapped(meshes.jiggled(2, 20), lambda x: x * [1, 1e-5] @ TURN),
    "boundary layer": boundary_layer(),
    "fan": fan(300),
    "spiral": meshes.spiral(),
    "Delaunay 3D": meshes.delaunay(3, 150),
    "4D": meshes.jiggled(4, 2, 0.05),
    "5D": dm.kuhn_mesh(5, 1),
    "tiny": mapped(meshes.jiggled(2, 4), lambda x: 1e-40 * x),
    "huge": mapped(meshes.jiggled(2, 4), lambda x: 1e40 * x),
    "far": mapped(meshes.jiggled(2, 4), lambda x: x + np.array([5e5, -5e6])),
    "far apart": meshes.side_by_side(fan(5), mapped(fan(5), lambda x: x + 1e6)),
}


def random_network(mesh, degree=1, **options):
    shape = (len(mesh[1]), len(dm.lattice(mesh[0].shape[1], degree)))
    return dm.from_arrays(*mesh, np.random.default_rng(0).uniform(1, 2, shape), degree, **options)


@pytest.mark.parametrize("construction", ["auto", "averaged", "prescribed-skeleton"])
@pytest.mark.parametrize("name", HARD)
@pytest.mark.sampled(3)
def test_every_face_gets_the_cell_that_a_call_takes(name, construction):
    mesh = HARD[name]
    net, x = random_network(mesh, construction=construction), meshes.everywhere(mesh)
    x = x[:: len(x) // 4000 + 1]
    assert relative_error(in_torch(net, True)(x), net(x)) < meshes.tolerance(mesh)


@all_frameworks
@pytest.mark.parametrize("name", ["graded 2D", "thin and askew", "4D"])
def test_nested_and_turned_grids_in_each_framework(name, export):
    net, x = random_network(HARD[name]), meshes.everywhere(HARD[name])
    assert relative_error(export(net, True)(x), net(x)) < meshes.tolerance(HARD[name])


@pytest.mark.parametrize("name", ["graded 1D", "4D", "tiny", "huge", "far"])
def test_the_unrouted_form_at_any_scale(name):
    net, x = random_network(HARD[name]), meshes.everywhere(HARD[name])[::7]
    assert relative_error(in_torch(net, False)(x), net(x)) < meshes.tolerance(HARD[name])


@pytest.mark.parametrize("name", ["graded 2D", "thin and askew", "Delaunay 3D"])
def test_lists_stay_about_as_short_as_a_vertex_allows(name):
    search = random_network(HARD[name]).to_torch()._program.form.search
    assert search.length <= 3 * np.bincount(HARD[name][1].ravel()).max()


def test_a_small_budget_costs_time_and_no_points(monkeypatch):
    monkeypatch.setattr(buckets, "SPARE_ENTRIES", 0)
    monkeypatch.setattr(buckets, "ENTRIES_PER_CELL", 3)
    mesh = HARD["boundary layer"]
    net, x = random_network(mesh), meshes.everywhere(mesh)
    assert relative_error(in_torch(net, True)(x), net(x)) < meshes.tolerance(mesh)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("construction", ["auto", "averaged", "interior"])
@pytest.mark.parametrize("dim", [2, 3])
def test_no_point_is_lost_in_the_shell_around_a_vertex(dim, construction, dtype, rng):
    mesh = meshes.with_holes(dim, 1)
    function = meshes.polynomial(mesh, 2)
    model = dm.from_arrays(*mesh, function, 2, construction=construction).to_torch(dtype=dtype)
    corners = np.tile(mesh[0][mesh[1]], (30, 1, 1))
    weights = np.finfo(dtype).eps * 10 ** rng.uniform(0, 4, corners.shape[:2])
    weights[np.arange(len(weights)), rng.integers(dim + 1, size=len(weights))] = 1
    x = np.einsum("ni,nij->nj", weights / weights.sum(axis=1, keepdims=True), corners)
    assert relative_error(call(model, x.astype(dtype)), function(x)) < 50 * np.finfo(dtype).eps


@both_forms
@pytest.mark.parametrize(
    ("construction", "shift"), [("auto", 1), ("averaged", 1), ("averaged", 0.4)]
)
def test_cracks_and_overlaps(construction, shift, routed):
    square = dm.kuhn_mesh(2, 3)
    mesh = meshes.side_by_side(square, mapped(square, lambda x: x + np.array([shift, 0])))
    net, x = random_network(mesh, construction=construction), meshes.everywhere(mesh)
    assert relative_error(in_torch(net, routed)(x), net(x)) < 1e-12


@both_forms
@all_frameworks
def test_a_flat_mesh_above_the_plane(export, routed):
    points, cells = meshes.jiggled(2, 2)
    raised = np.column_stack([points, np.full(len(points), 0.7)])
    net = dm.from_arrays(raised, cells, np.arange(8.0)[:, None] + 1, 0)
    function = export(net, routed)
    assert relative_error(function(points), net(raised)) < 1e-12
    assert relative_error(function(raised), net(raised)) < 1e-12
    np.testing.assert_array_equal(function(raised * [1, 1, 0]), np.nan if routed else 0)
