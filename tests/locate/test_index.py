"""The index's short cuts, and the meshes that defeat them."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.evaluate import evaluator
from dolfinx_mlp.locate import index
from tests.support.internals import locator_of
from tests.support.meshes import (
    POINTWISE,
    delaunay,
    everywhere,
    incident_values,
    jiggled,
    polynomial,
    side_by_side,
    with_holes,
)
from tests.support.witness import assert_exact, relative_error


def first(x):
    return 2 + x[:, 0]


@pytest.mark.parametrize("construction", ["auto", "prescribed-skeleton"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_skeleton_and_the_boundary_of_a_convex_mesh_need_no_tree(dim, construction):
    mesh = jiggled(dim, 5)
    function, x = polynomial(mesh, 2), everywhere(mesh)
    net = dm.from_arrays(*mesh, function, 2, construction=construction)
    assert relative_error(net(x), function(x)) < 1e-14
    assert "box_tree" not in vars(locator_of(net).tables)


def test_a_vertex_with_hundreds_of_cells():
    angles = np.linspace(0, 2 * np.pi, 384, endpoint=False)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    rim = np.arange(len(angles))
    mesh = points, np.column_stack([rim, np.roll(rim, 1), np.full_like(rim, len(rim))])
    x = everywhere(mesh)
    for construction in POINTWISE:
        assert_exact(dm.from_arrays(*mesh, first, 1, construction=construction), x, first(x))


def test_the_index_of_crossing_slivers_does_not_divide_for_ever():
    mesh = delaunay(3, 5000)
    net, x = dm.from_arrays(*mesh, first, 1), mesh[0][mesh[1]].mean(axis=1)
    assert relative_error(net(x), first(x)) < 1e-12
    assert len(locator_of(net).index._seeds.grids) < len(mesh[1])


def test_few_points_many_points_and_sorted_points_give_the_same_bits(monkeypatch, rng):
    monkeypatch.setattr(index, "CACHE_BYTES", 0)
    monkeypatch.setattr(evaluator, "MANY_POINTS", 1000)
    mesh = with_holes(2, 25)
    values = rng.random((len(mesh[1]), 3, 2)) * (1 + 1j)
    x = rng.permutation(np.vstack([everywhere(mesh), rng.uniform(-0.1, 1.1, (30_000, 2))]))
    net, fresh = (dm.from_arrays(*mesh, values, 1) for _ in range(2))
    few = fresh(x[:20])
    assert not locator_of(fresh).has_index
    unsorted = np.concatenate([fresh(chunk) for chunk in np.array_split(x, 100)])
    assert 0 < np.isnan(unsorted[:, 0]).mean() < 0.4
    np.testing.assert_array_equal(net(x), unsorted)
    np.testing.assert_array_equal(few, unsorted[:20])


@pytest.mark.parametrize("dim", [2, 3])
def test_between_hanging_nodes_a_walk_decides(dim, rng):
    fine = dm.kuhn_mesh(dim, 4)
    mesh = side_by_side(dm.kuhn_mesh(dim, 2), (fine[0] + np.eye(dim)[0], fine[1]))
    values = rng.random((len(mesh[1]), 1))
    net, x = dm.from_arrays(*mesh, values, 0, construction="averaged"), everywhere(mesh)
    assert relative_error(net(x), np.nanmean(incident_values(mesh, values, 0, x), axis=1)) < 1e-14
    assert not locator_of(net).index.has_overlaps


def test_a_fan_that_winds_twice_around_the_middle_is_refused():
    angles = 4 * np.pi * np.arange(7) / 7
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = np.column_stack([np.arange(7), np.roll(np.arange(7), 1), np.full(7, 7)])
    with pytest.raises(dm.Error, match="overlaps"):
        dm.from_arrays(points, cells, first, 1)
