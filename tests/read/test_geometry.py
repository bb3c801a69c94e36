"""The meshes that DOLFINx users have."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import sample
from tests.support.meshes import CONSTRUCTIONS, cross, jiggled, side_by_side, with_holes
from tests.support.witness import multiplied_out, relative_error


def assert_converts(domain, tolerance=1e-12, dtype=np.float64):
    u = fem.random_function(domain, ("P", 2), dtype)
    net = dm.convert(u)
    x, expected = fem.sample(u, fem.face_centres(net.dim))
    assert relative_error(net(x), expected) < tolerance
    assert relative_error(multiplied_out(net.assemble(), x), expected) < tolerance
    return net


def second_order(bulge):
    points, cells = jiggled(2, 3)
    ends = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
    edges, numbers = np.unique(ends, axis=0, return_inverse=True)
    middles = points[edges].mean(axis=1)
    middles[5, 1] += bulge
    nodes = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
    mine = slice(None if fem.COMM.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    x = np.vstack([points, middles])
    return dolfinx.mesh.create_mesh(fem.COMM, cells=nodes[mine], x=x[mine], e=element)


def test_second_order_geometry_with_straight_cells_converts():
    assert_converts(second_order(0))


@pytest.mark.parametrize("bulge", [1e-2, 1e-9])
def test_one_curved_cell_makes_the_mesh_mapped_on_all_ranks(bulge):
    u = fem.random_function(second_order(bulge), ("P", 1))
    net, (x, expected) = dm.convert(u), sample(u.function_space.mesh, u)
    assert not net.has_layers and relative_error(net(x), expected) < 1e-12


@pytest.mark.parametrize("level", [0.0, 2.5])
def test_plane_mesh_with_three_coordinates(level):
    points, cells = with_holes(2, 1)
    domain = fem.to_dolfinx((np.column_stack([points, np.full(len(points), level)]), cells))
    net = assert_converts(domain)
    assert net.dim == 2
    assert np.isnan(net([[0.1, 0.1, level], [0.1, 0.1, level + 1e-9]])).tolist() == [False, True]

    u = fem.random_function(domain, ("RT", 2))
    x, expected = fem.sample(u, fem.inner_points(2))
    assert relative_error(dm.convert(u)(x), expected) < 1e-12
    x, expected = fem.sample_expression(domain, ufl.div(u), fem.inner_points(2))
    assert relative_error(dm.convert(u).div()(x), expected) < 1e-12


def test_float32_mesh_converts_to_that_precision():
    points, cells = with_holes(2, 1)
    turned = (points @ [[0.8, 0.6], [-0.6, 0.8]]).astype(np.float32)
    assert_converts(fem.to_dolfinx((turned, cells)), tolerance=2e-5, dtype=np.float32)


def test_submesh_and_refined_mesh():
    domain = fem.to_dolfinx(jiggled(2, 6))
    cells = dolfinx.mesh.locate_entities(domain, 2, lambda x: (x[0] < 0.6) | (x[1] < 0.4))
    assert_converts(dolfinx.mesh.create_submesh(domain, 2, cells)[0])
    domain.topology.create_entities(1)
    edges = dolfinx.mesh.locate_entities(domain, 1, lambda x: x[0] < 0.4)
    assert_converts(dolfinx.mesh.refine(domain, edges)[0])


@pytest.mark.parametrize("corners", [(0, 2e-5), (0, 1e7), (5e6, 5e6 + 1)])
def test_boundary_of_small_large_and_distant_squares(corners):
    low, high = corners
    domain = dolfinx.mesh.create_rectangle(
        fem.COMM, [[low / 10, low], [low / 10 + high - low, high]], [7, 7]
    )
    assert_converts(domain, tolerance=1e-12 + 100 * np.spacing(high) / (0.1 * (high - low)))


@pytest.mark.parametrize("construction", ["auto", "prescribed-skeleton", "averaged"])
@pytest.mark.parametrize("gap", [0, 4e-16])
def test_crack_between_ranks_gives_one_value(construction, gap):
    points, cells = with_holes(2, 1, amount=0)
    mesh = side_by_side((points, cells), (points + np.array([1 + gap, 0]), cells))
    owners = np.repeat([0, fem.COMM.size - 1], len(cells))
    u = fem.random_function(fem.to_dolfinx(mesh, owners=owners), ("P", 1))
    u.x.array[:] = 1
    net = dm.convert(u, construction=construction)
    x = np.column_stack([np.ones(13), np.linspace(0, 1, 13)])
    assert relative_error(net(x), np.ones(13)) < 1e-12
    assert relative_error(fem.COMM.allreduce(net.local.forward(x)), np.ones(13)) < 1e-12


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_ranks_without_cells(construction, common_folder):
    mesh = with_holes(2, 1)
    domain = fem.to_dolfinx(mesh, owners=np.full(len(mesh[1]), fem.COMM.size - 1))
    u = fem.random_function(domain, ("RT", 1))
    net = dm.convert(u, construction=construction)
    net.update(u)
    x, expected = map(fem.from_all_ranks, fem.sample(u, fem.inner_points(2)))
    assert relative_error(net(x), expected) < 1e-12
    assert relative_error(fem.COMM.allreduce(net.local.forward(x)), expected) < 1e-12
    assert np.isnan(net.local(x)).all() == (fem.COMM.rank < fem.COMM.size - 1)
    assert net.local.mlp().W3.shape[1] == net.local.widths[1]
    assert dm.verify(net, u)
    net.div().save(common_folder)
    assert dm.load(common_folder).widths == net.widths
    net.save(common_folder, dofs=True)
    assert relative_error(dm.load(common_folder, fem.COMM)(x), expected) < 1e-12


def test_two_meshes_from_one_ufl_mesh():
    shared = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    mine = slice(None if fem.COMM.rank == 0 else 0)
    first, second = (
        fem.random_function(
            dolfinx.mesh.create_mesh(fem.COMM, cells=cells[mine], x=points[mine], e=shared),
            ("P", 1),
        )
        for points, cells in (jiggled(2, 3), jiggled(2, 5))
    )
    for u in (first, second):
        x, expected = fem.sample(u, fem.face_centres(2))
        assert relative_error(dm.convert(u * u)(x), expected**2) < 1e-12
        assert relative_error(dm.convert(u)(x), expected) < 1e-12
    with pytest.raises(dm.Error, match="one DOLFINx mesh"):
        dm.convert(first * second)
    with pytest.raises(dm.Error, match="another mesh"):
        dm.convert(first).update(second)


def test_a_cross_between_ranks_is_refused():
    mesh = cross(2)
    domain = fem.to_dolfinx(mesh, owners=np.repeat([0, fem.COMM.size - 1], len(mesh[1]) // 2))
    with pytest.raises(dm.Error, match="overlaps"):
        dm.convert(fem.random_function(domain, ("P", 1)))
