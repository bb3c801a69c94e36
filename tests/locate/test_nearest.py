"""The nearest point of a mesh is found however thin and curved its facets are."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.locate.surface import Surface
from dolfinx_mlp.mesh import patches
from dolfinx_mlp.mesh.nearest import Simplices
from dolfinx_mlp.shapes.simplex import simplex
from tests.support import fem
from tests.support.cells import DIMS, TURN
from tests.support.curved import (
    HARD,
    block,
    mapped_forward,
    on_faces_with_normals,
    pipe,
    reference_points,
    thin_cell,
)
from tests.support.internals import tables_of

EPS = np.finfo(float).eps
SHAPES = ["triangle", "quadrilateral", "tetrahedron", "prism", "hexahedron"]


def tables_for(domain):
    return tables_of(dm.convert(fem.random_function(domain, ("DG", 0))))


def nearest_on_boundary(domain, x):
    tables = tables_for(domain)
    surface = Surface.of_facets(tables, tables.mesh.facets().neighbours < 0)
    return surface.nearest(np.array(x, float), np.full(len(x), np.inf))[:, 1:]


def positions(domain):
    """The network whose value is the point itself."""
    u = fem.random_function(domain, ("DG", 2, (domain.geometry.dim,)))
    u.interpolate(lambda x: x[: domain.geometry.dim])
    return dm.convert(u)


def least_distances(x, cloud):
    return np.linalg.norm(x[:, None] - cloud, axis=2).min(axis=1)


@pytest.mark.parametrize("cell", fem.curvable(*SHAPES))
@pytest.mark.parametrize("seed", range(12))
def test_random_thin_cells(cell, seed):
    rng = np.random.default_rng([seed, SHAPES.index(cell)])
    thickness = 10 ** rng.uniform(-7, -1)
    # DOLFINx has no prisms of order 3.
    order = 2 if cell == "prism" else 2 + seed % 2
    domain = thin_cell(cell, order, thickness, rng)
    feet, normals = on_faces_with_normals(domain, rng)
    gaps = 10 ** rng.uniform(-12, -2, len(feet))
    beside = feet + gaps[:, None] * normals
    around = rng.normal(size=(40, DIMS[cell])) * 10 ** rng.uniform(-1, 1, (40, 1))
    found, found_around = np.split(nearest_on_boundary(domain, [*beside, *around]), [len(feet)])

    # Rounding the nodes tilts a thin facet, and so the normals, by about EPS / thickness.
    tilt = 1000 * EPS / thickness
    assert (np.abs(np.linalg.norm(found - beside, axis=1) - gaps) < 1e-14 + tilt**2 * gaps).all()
    assert (np.linalg.norm(found - feet, axis=1) < 1e-13 + tilt * gaps).all()
    cloud = np.vstack([on_faces_with_normals(domain, rng)[0] for _ in range(10)] + [found_around])
    distances = np.linalg.norm(found_around - around, axis=1)
    assert (distances <= least_distances(around, cloud) + 1e-14).all()


@pytest.mark.parametrize("cell", fem.curvable("tetrahedron", "prism", "hexahedron"))
def test_points_just_before_the_end_of_a_thin_pipe(cell):
    domain = pipe(cell, 1e-4)
    x = mapped_forward(domain, reference_points(cell, 0))
    on_end = x[np.abs(x[:, 2]) < 1e-15][::3]
    net = positions(domain)
    for options in ({"within": 1e-6}, {"outside": "nearest"}):
        assert np.abs(net(on_end - [0, 0, 1e-7], **options) - on_end).max() < 1e-14
    assert np.isnan(net(on_end - [0, 0, 1e-7], within=0.99e-7)).all()


def test_float32_points_on_the_flat_side_of_thin_cells(rng):
    def move(x):
        return np.column_stack([x[:, 0], 1e-4 * x[:, 1] + (x[:, 0] - 0.5) ** 2, 0.1 * x[:, 2]])

    net = positions(block("hexahedron", (4, 1, 2), 2, move))
    x = move(np.column_stack([rng.random((200, 2)), np.ones(200)]))
    assert np.abs(net(x.astype(np.float32)) - x).max() < 1e-7


@pytest.mark.parametrize("cell", fem.curvable("prism", "hexahedron", "tetrahedron"))
def test_from_the_axis_of_a_pipe_all_of_it_is_almost_equally_far(cell, rng):
    order = {"prism": 2, "hexahedron": 4, "tetrahedron": 5}[cell]
    domain = pipe(cell, 0.1, around=8, order=order)
    shifts = rng.normal(size=(12, 2)) * np.append(0, np.logspace(-14, -2, 11))[:, None]
    x = np.column_stack([shifts, rng.random(12)])
    found = nearest_on_boundary(domain, x)
    ring = pipe("quadrilateral", 0.1, around=8, order=order)
    edge = np.column_stack([np.zeros(4001), np.linspace(0, 1, 4001)])
    cloud = mapped_forward(ring, np.vstack([edge, edge[:, ::-1]]))
    excess = np.linalg.norm(found - x, axis=1) - least_distances(shifts, cloud)
    assert (excess < 1e-14 * order**2).all() and (excess > -1e-8).all()
    assert np.abs(found[:, 2] - x[:, 2]).max() < 1e-12


@pytest.mark.parametrize("name", ["winding", "bent", "collapsed", "wedge", "quarter point"])
def test_winding_and_singular_cells_from_inside_and_outside(name, rng):
    domain = HARD[name]()
    cell = domain.topology.cell_type.name
    cloud = mapped_forward(domain, np.vstack([reference_points(cell, 0, k) for k in range(60)]))
    x = cloud.mean(axis=0) + rng.normal(size=(200, DIMS[cell])) * cloud.std(axis=0) * 2
    x = np.vstack([x, cloud[:40]])
    found = nearest_on_boundary(domain, x)
    assert (np.linalg.norm(found - x, axis=1) <= least_distances(x, cloud) + 1e-12).all()
    assert least_distances(found, cloud).max() < 0.3


def test_a_far_point_does_not_drift_along_the_flat_end_of_a_pipe():
    heights = np.append(10.0 ** np.arange(1, 18), [1e100, 1e300])
    x = np.column_stack([np.full((len(heights), 2), [0.57, 0.76]), heights])
    domain = pipe(fem.curvable("prism", "hexahedron")[0], 0.1)
    assert np.abs(nearest_on_boundary(domain, x) - [0.57, 0.76, 1]).max() < 1e-14


@pytest.mark.parametrize("cell", fem.curvable(*SHAPES))
@pytest.mark.parametrize("is_curved", [False, True])
def test_chosen_facets_from_both_sides(cell, is_curved, rng):
    """The facets are those in the plane y = ½, which lies inside the mesh."""
    dim = DIMS[cell]
    bend = np.eye(dim)[1] * 0.4 * is_curved
    domain = block(cell, (2,) * dim, 2, lambda x: x + bend * x[:, :1] ** 2 * (x[:, 1:2] - 0.5))
    tables = tables_for(domain)
    heights = tables.points[tables.cells[:, tables.description.shape.facet_vertices], 1]
    chosen = (heights == 0.5).all(axis=2)
    x = rng.uniform(-0.5, 1.5, (300, dim))
    expected = x.clip(0, 1)
    expected[:, 1] = 0.5
    expected[np.linalg.norm(expected - x, axis=1) > 0.7] = np.nan
    reach = np.full(len(x), 0.7)
    found = Surface.of_facets(tables, chosen).nearest(x, reach)[:, 1:]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)
    assert np.isnan(Surface.of_facets(tables, chosen & False).nearest(x, reach)[:, 1:]).all()


def test_a_search_that_gives_up_says_so(monkeypatch):
    net = positions(pipe("hexahedron", 0.1, around=8))
    assert np.isfinite(net([0, 0, 0.5], outside="nearest")).all()
    monkeypatch.setattr(patches, "MAX_PIECES", 2)
    with pytest.raises(dm.Error, match=r"nearest point to \[0.0, 0.0, 0.5\] has given up"):
        net([0, 0, 0.5], outside="nearest")


@pytest.mark.parametrize("count", [1, 7, 9, 65, 600])
def test_loose_triangles_against_brute_force(count, rng):
    """The counts give trees of one to four levels, full and not."""
    corners = 1e3 + rng.normal(size=(count, 1, 3)) + 0.3 * rng.normal(size=(count, 3, 3))
    x = 1e3 + 2 * rng.normal(size=(100, 3))
    found = Simplices(simplex(2), corners).nearest(x, np.full(len(x), np.inf))[:, 1:]

    offsets = x[:, None, None] - corners
    edges = np.roll(corners, -1, axis=1) - corners
    shares = ((offsets * edges).sum(axis=3) / (edges**2).sum(axis=2)).clip(0, 1)
    to_edges = np.linalg.norm(offsets - shares[..., None] * edges, axis=3).min(axis=2)
    normals = np.cross(edges[:, 0], edges[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_above = ((np.cross(edges, offsets) * normals[:, None]).sum(axis=3) > 0).all(axis=2)
    to_planes = np.abs((offsets[:, :, 0] * normals).sum(axis=2))
    expected = np.where(is_above, to_planes, to_edges).min(axis=1)
    assert np.abs(np.linalg.norm(found - x, axis=1) - expected).max() < 1e-12


def test_more_rivals_than_one_list_holds():
    """From this far, all facets of the flat end are equally near."""
    domain = block("hexahedron", (20, 20, 1), 2, lambda x: x + 0.1 * x[:, :1] ** 2 * [0, 1, 0])
    x = np.column_stack([np.linspace(0, 1, 200), np.full((200, 2), [0.5, 1e20])])
    assert np.abs(nearest_on_boundary(domain, x) - np.minimum(x, 1)).max() < 1e-14


def test_a_point_that_projects_just_beside_a_vertex_of_a_turned_solid():
    points, cells = dm.kuhn_mesh(3, 2)
    net = dm.from_arrays(points @ TURN, cells, lambda x: x @ TURN.T, 1)
    beside = (
        0.5 + np.random.default_rng(0).normal(size=(200, 2)) * np.logspace(-12, -2, 200)[:, None]
    )
    x = np.column_stack([np.full(200, 10.0), beside])
    assert np.abs(net(x @ TURN, outside="nearest") - np.minimum(x, 1)).max() < 1e-13
