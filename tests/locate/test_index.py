"""The index's short cuts, and the meshes that defeat them."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support.meshes import POINTWISE, delaunay, everywhere, jiggled, polynomial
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
    assert "_tree" not in vars(net._evaluator.index)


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
    assert len(net._evaluator.index._seeds.grids) < len(mesh[1])
