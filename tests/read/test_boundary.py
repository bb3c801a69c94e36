"""Cracks, periodic meshes and distances, on any number of ranks."""

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.optimize import minimize_scalar

import dolfinx_mlp as dm
from tests.read.test_domain import total
from tests.support import fem
from tests.support.cells import KINDS, bent, create, grid
from tests.support.fem import COMM
from tests.support.tags import INTERFACE, LEFT, centres_of, halved, integral, tags_of


def slit_square(cell, move=lambda x: x, degree=1):
    """The unit square, cut from its left side to its centre."""
    whole = grid(cell, 4, lambda x: x, degree, comm=fem.MPI.COMM_SELF)
    points = whole.geometry.x[:, :2]
    cells = np.array(fem.geometry_dofmap(whole))
    is_on_slit = (points[cells, 1] == 0.5) & (points[cells, 0] < 0.5)
    is_above = points[cells, 1].mean(axis=1, keepdims=True) > 0.5
    used, cells = np.unique(cells + len(points) * (is_on_slit & is_above), return_inverse=True)
    return create(cell, degree, move(points[used % len(points)]), cells.reshape(len(is_above), -1))


@pytest.mark.parametrize(
    ("cell", "move", "degree", "construction"),
    [
        ("triangle", lambda x: x, 1, "auto"),
        ("triangle", lambda x: x, 1, "averaged"),
        ("quadrilateral", bent, 2, "auto"),
    ],
)
def test_both_faces_of_a_crack_are_boundary_and_have_their_own_values(
    cell, move, degree, construction, common_folder
):
    domain = slit_square(cell, move, degree)
    u = fem.random_function(domain, ("P", 2, (2,)))
    live = dm.convert(u, construction=construction)
    live.save(common_folder)
    length = integral(1 * ufl.ds(domain, degree=20), domain)
    assert degree > 1 or length == pytest.approx(5)
    for net in (live, dm.load(common_folder, COMM)):
        points, weights, normals = net.quadrature(20, boundary=True)
        assert total(weights.sum()) == pytest.approx(length, 1e-10)
        outflow = total(weights @ (net(points) * normals).sum(axis=1))
        assert outflow == pytest.approx(integral(ufl.div(u) * ufl.dx(degree=8), domain), 1e-11)


def periodic_strip():
    """Quadrilaterals whose topology joins x = 0 to x = 1, and whose geometry does not."""
    comm = fem.MPI.COMM_SELF
    angles = np.linspace(0, 2 * np.pi, 5)[:4]
    ring = np.array([[r * np.cos(a), r * np.sin(a)] for a in angles for r in (1, 2)])
    cells = np.array([[2 * i, 2 * i + 1, (2 * i + 2) % 8, (2 * i + 3) % 8] for i in range(4)])
    closed = create("quadrilateral", 1, ring, cells, comm)
    points = np.array([[i / 4, y] for i in range(5) for y in (0, 1)], float)
    cut = create("quadrilateral", 1, points, 2 * np.arange(4)[:, None] + np.arange(4), comm)
    order = np.argsort(cut.topology.original_cell_index)[closed.topology.original_cell_index]
    element = getattr(cut.geometry, "cmaps", None) or [cut.geometry.cmap]
    if dolfinx.__version__.startswith(("0.9", "0.10")):  # these do not unwrap the element
        element = [element[0]._cpp_object]
    geometry = dolfinx.mesh.create_geometry(
        cut.geometry.index_map(),
        np.array(fem.geometry_dofmap(cut)[order]),
        element[0],
        cut.geometry.x[:, :2].copy(),
        np.array(cut.geometry.input_global_indices),
    )
    joined = type(cut._cpp_object)(comm, closed.topology._cpp_object, geometry._cpp_object)
    return dolfinx.mesh.Mesh(joined, ufl.Mesh(cut.ufl_domain().ufl_coordinate_element()))


def test_a_periodic_mesh_has_the_boundary_of_its_topology(tmp_path):
    domain = periodic_strip()
    assert integral(1 * ufl.ds(domain), domain) == pytest.approx(2)
    cell_tags = tags_of(domain, 2, np.where(centres_of(domain, 2)[:, 0] < 0.5, 1, 2))
    dm.convert(fem.random_function(domain, ("DG", 0)), tags=cell_tags).save(tmp_path)
    net = dm.load(tmp_path)
    assert net.quadrature(0, boundary=True).weights.sum() == pytest.approx(2)
    assert net.part(1).quadrature(0, boundary=True).weights.sum() == pytest.approx(3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_distance_to_a_box_and_to_its_interface(dim, rng):
    domain = fem.to_dolfinx(dm.kuhn_mesh(dim, 4))
    net = dm.convert(fem.random_function(domain, ("P", 1)), tags=halved(domain))
    on_skeleton = dm.kuhn_mesh(dim, 8)[0] * 2 - 0.5
    x = np.vstack([on_skeleton, rng.uniform(-1, 2, (200, dim))])[COMM.rank :: COMM.size]

    def to_box(low, high):
        beyond = np.maximum(low - x, x - high)
        return np.linalg.norm(beyond.clip(min=0), axis=1) + beyond.max(axis=1).clip(max=0)

    half = np.array([0.5, 1, 1])[:dim]
    assert np.abs(net.distance(x) - to_box(0, 1)).max() < 1e-15
    assert np.abs(net.part(LEFT).distance(x) - to_box(0, half)).max() < 1e-15
    assert np.abs(net.distance(x, facets=INTERFACE) - to_box(half % 1, half)).max() < 1e-15
    odd = net.distance(np.array([[np.nan] * dim, [np.inf] * dim]))
    assert np.isnan(odd[0]) and odd[1] == np.inf
    if dim == 2:
        assert net.distance([0.5, 0.25, 1]) == pytest.approx(np.hypot(0.25, 1))


def test_the_distance_to_a_parabola(rng):
    """The cells are quadratic, so the upper side is y = 1 + x²/2 exactly."""
    domain = grid("triangle", 3, lambda x: x + [0, 0.5] * x[:, :1] ** 2, degree=2)
    is_top = centres_of(domain, 1)[:, 1] > 0.99 + 0.5 * centres_of(domain, 1)[:, 0] ** 2
    net = dm.convert(fem.random_function(domain, ("P", 1)), tags=tags_of(domain, 1, is_top - 1))
    x = rng.uniform([0.3, 0.9], [0.7, 1.3], (20, 2))
    expected = []
    for point in x:
        found = minimize_scalar(
            lambda s, point=point: np.hypot(s - point[0], 1 + s**2 / 2 - point[1]) ** 2,
            bounds=(0, 1),
            options={"xatol": 1e-12},
        )
        expected.append(found.fun**0.5 * np.sign(point[1] - 1 - point[0] ** 2 / 2))
    expected = np.array(expected)
    assert np.abs(net.distance(x, facets=0) - np.abs(expected)).max() < 1e-12
    is_near = np.abs(expected) < 0.25
    assert (expected < 0).any() and np.abs(net.distance(x) - expected)[is_near].max() < 1e-12


def test_a_closed_surface_has_no_distance_to_its_boundary():
    net = dm.convert(ufl.SpatialCoordinate(KINDS["skin"]()))
    with pytest.raises(dm.Error, match="no boundary"):
        net.distance([0, 0, 0])


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "kind",
    ["curved triangles", "curved intervals", "warped hexahedra", "curved shell", "hexahedra"],
)
def test_samples_on_tagged_facets_have_the_moments_of_the_rule(kind):
    domain = KINDS[kind]()
    net = dm.convert(ufl.SpatialCoordinate(domain), tags=halved(domain)).assemble()
    for options in ({"facets": INTERFACE}, {"boundary": True}):
        points, normals = net.sample(20_000, seed=1, normals=True, **options)
        assert np.array_equal(points, net.sample(20_000, seed=1, **options))
        assert np.abs(net.distance(points[:200], options.get("facets"))).max() < 1e-12
        assert np.allclose(np.linalg.norm(normals, axis=1), 1)
        rule = net.quadrature(8, **options)
        expected = (rule.weights * rule.points.T) @ rule.normals / rule.weights.sum()
        assert np.abs(points.T @ normals / len(points) - expected).max() < 0.03
