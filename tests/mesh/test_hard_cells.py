"""Cells at the edge of what converts, and what is refused."""

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from matplotlib.image import imread

import dolfinx_mlp as dm
from dolfinx_mlp.cli.main import main
from tests.support.cells import KINDS, bent, create, grid, inside, sample, sheared, skin
from tests.support.fem import random_function
from tests.support.meshes import everywhere, polynomial, side_by_side
from tests.support.witness import assert_exact, multiplied_out, relative_error

CORNERS = np.array([[0.0, 0], [1, 0], [0, 1]])


def quadrilateral(last):
    return create("quadrilateral", 1, np.vstack([CORNERS, last]), np.array([[0, 1, 2, 3]]))


@pytest.mark.parametrize(
    "last", [[40, 35], [0.5 + 1e-3, 0.5], [0.5 + 1e-9, 0.5], [0.5, 0.5], [1e-3, 1]]
)
def test_a_skewed_quadrilateral_and_one_with_a_straight_angle(last, rng):
    domain = quadrilateral(last)
    net = dm.convert(ufl.SpatialCoordinate(domain))
    steps = np.concatenate([rng.uniform(size=40), 1 - 10.0 ** -np.arange(17), [0, 1]])
    s, t = (axis.ravel()[:, None] for axis in np.meshgrid(steps, steps))
    x = s * (1 - t) * CORNERS[1] + (1 - s) * t * CORNERS[2] + s * t * np.array(last)
    assert relative_error(net(x), x) < 1e-13
    assert np.isnan(net([[-1e-9, 0.5], 1.000001 * np.array(last)])).all()


@pytest.mark.parametrize("last", [[0.4, 0.4], [-0.5, 1]])
def test_a_folded_cell_is_refused_by_its_number(last):
    with pytest.raises(dm.Error, match=r"Cell 0,.*folded"):
        dm.convert(ufl.SpatialCoordinate(quadrilateral(last)))


def test_a_fold_between_the_nodes_is_refused():
    points = np.vstack([CORNERS, [[0.5, 0.5], [0, 0.5], [0.5, 0.3]]])
    with pytest.raises(dm.Error, match="folded"):
        dm.convert(ufl.SpatialCoordinate(create("triangle", 2, points, np.arange(6)[None])))


def test_a_pyramid_is_refused_by_name():
    points = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1]])
    with pytest.raises(dm.Error, match="pyramid"):
        dm.convert(ufl.SpatialCoordinate(create("pyramid", 1, points, np.arange(5)[None])))


@pytest.mark.parametrize(("scale", "shift"), [(1e-60, 0), (1e60, 0), (1, 5e6), ([1, 1e-5, 1], 0)])
@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 1), ("tetrahedron", 2)])
def test_mapped_cells_at_any_scale(cell, degree, scale, shift):
    domain = grid(cell, 2, lambda x: bent(x) * np.resize(scale, x.shape[1]) + shift, degree)
    u = random_function(domain, ("Lagrange", 2))
    x, expected = sample(domain, u)
    assert relative_error(dm.convert(u)(x), expected) < 1e-12 + 1000 * np.spacing(1.0 * shift)


@pytest.mark.parametrize("noise", [1e-16, 1e-14, 1e-13, 1e-10])
def test_a_grid_whose_nodes_carry_noise(noise, rng):
    domain = grid("hexahedron", 3, lambda x: x + noise * rng.uniform(-1, 1, x.shape) / 3)
    u = random_function(domain, ("Lagrange", 1))
    net, (x, expected) = dm.convert(u, construction="averaged"), sample(domain, u)
    assert net.has_layers == (noise < 1e-13)
    assert relative_error(net(x), expected) < 1e-12
    if net.has_layers:
        assert relative_error(multiplied_out(net.assemble(), x), expected) < 1e-11


def test_a_float32_mesh_of_boxes():
    domain = grid("quadrilateral", 5, lambda x: sheared(x).astype(np.float32))
    u = random_function(domain, ("Lagrange", 2), np.float32)
    net = dm.convert(u)
    assert net.has_layers and dm.verify(net, u)


@pytest.mark.parametrize("axis", range(3))
def test_a_flat_wall_normal_to_any_axis(axis):
    points, cells = dm.kuhn_mesh(2, 3)
    mesh = np.insert(points, axis, 0.7, axis=1), cells
    function, x = polynomial(mesh, 2), everywhere(mesh)
    net = dm.from_arrays(*mesh, function, 2)
    assert (net.dim, net.tdim) == (2 if axis == 2 else 3, 2)
    assert_exact(net, x, function(x))
    beside = x + 1e-9 * np.eye(3)[axis]
    assert np.isnan(net(beside)).all() and not net.forward(beside).any()
    assert relative_error(net(beside, outside="nearest"), function(x)) < 1e-13


def test_the_skin_of_a_cube_of_hexahedra():
    domain = skin("hexahedron")
    u = random_function(domain, ("Lagrange", 2))
    assert_exact(dm.convert(u).assemble(), *sample(domain, u), tolerance=1e-11)


def test_sheets_that_meet_in_one_edge():
    points = np.array(
        [[0.0, 0, 0], [1, 0.1, 0], [0.5, 1, 0], [0.5, -1, 0.2], [0.4, 0, 1], [0.5, 1, 1e-3]]
    )
    mesh = points, np.array([[0, 1, 2], [0, 1, 3], [0, 1, 4], [0, 1, 5]])
    function, x = polynomial(mesh, 2), everywhere(mesh)
    net = dm.from_arrays(*mesh, function, 2)
    assert net.construction == "auto"
    assert_exact(net, x, function(x))


def test_braces_that_cross_are_averaged():
    mesh = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]), np.array([[0, 3], [1, 2], [0, 1]])
    net = dm.from_arrays(*mesh, np.array([[1.0], [3], [7]]), 0)
    assert net.construction == "averaged"
    assert_exact(net, np.array([[0.5, 0.5], [0.25, 0.25], [0, 0]]), np.array([2.0, 1, 4]))


def test_closed_surfaces_that_cross_have_layers_only_if_averaged():
    corners = np.vstack([np.eye(3), np.zeros(3)])
    faces = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])
    mesh = side_by_side((corners, faces), (corners + 0.2, faces))
    function, x = polynomial(mesh, 1), np.vstack([everywhere(mesh), [0.2, 0.4, 0.4]])
    net = dm.from_arrays(*mesh, function, 1)
    assert relative_error(net(x), function(x)) < 1e-13
    with pytest.raises(dm.Error, match=r"crosses itself.*averaged"):
        net.layers()
    assert_exact(dm.from_arrays(*mesh, function, 1, construction="averaged"), x, function(x))


@pytest.mark.parametrize(
    ("kind", "construction", "reason"),
    [
        ("shell", "half-open", "two sides"),
        ("truss", "interior", "two sides"),
        ("curved triangles", "half-open", "planes"),
        ("quadrilaterals", "half-open", "star-shaped.*simplices"),
    ],
)
def test_a_construction_that_makes_no_sense_says_why(kind, construction, reason):
    with pytest.raises(dm.Error, match=reason):
        dm.convert(ufl.SpatialCoordinate(KINDS[kind]()), construction=construction)


def test_prescribed_data_on_the_faces_of_prisms():
    domain = KINDS["prisms"]()
    u = random_function(domain, ("DG", 1))
    net = dm.convert(
        u, construction="prescribed-skeleton", skeleton=lambda x, faces: x[..., 0] + faces.shape[1]
    )
    x, expected = (array.reshape(16, -1, *array.shape[1:]) for array in sample(domain, u))
    expected[:, :-2] = x[:, :-2, 0] + np.repeat([1, 2, 3, 4, 3], [6, 9, 1, 3, 1])
    assert_exact(net.assemble(), x.reshape(-1, 3), expected.ravel(), 1e-11)


def test_all_that_needs_layers_names_straighten():
    net = dm.convert(ufl.SpatialCoordinate(KINDS["curved triangles"]())).assemble()
    needs = [net.layers, net.mlp, net.narrow, lambda: net.widths, lambda: net.relu(0.1)]
    for need in [
        *needs,
        lambda: net.forward([0.1, 0.1]),
        lambda: net.to_jax(False, dtype="float32"),
    ]:
        with pytest.raises(dm.Error, match="straighten"):
            need()
    assert "16 mapped cells" in repr(net) and "no layers" in repr(net)


def test_an_update_with_other_derivatives_is_refused():
    domain = KINDS["skewed quadrilaterals"]()
    u = random_function(domain, ("Lagrange", 2))
    net = dm.convert(u.dx(0))
    with pytest.raises(dm.Error, match="other derivatives"):
        net.update(dolfinx.fem.Constant(domain, 2.0) * u)
    net.update(u.dx(1))
    x, expected = inside(domain, u.dx(1))
    assert relative_error(net(x), expected) < 1e-12


@pytest.mark.parametrize("kind", ["curved shell", "curved triangles", "curved intervals", "beam"])
def test_the_command_line(kind, tmp_path, capsys):
    domain = KINDS[kind]()
    u, folder = random_function(domain, ("Lagrange", 2)), str(tmp_path / "u.mlp")
    dm.convert(u).save(folder)
    x, expected = sample(domain, u)
    np.save(tmp_path / "x.npy", x)
    assert main(["eval", folder, str(tmp_path / "x.npy")]) == 0
    found = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")
    assert relative_error(found[:, -1], expected) < 1e-12
    assert main(["info", folder]) == 0 and main(["plot", folder, str(tmp_path / "u.png")]) == 0
    assert (np.ptp(imread(tmp_path / "u.png")[..., :3], axis=2) > 0.1).mean() > 0.002
    assert main(["export", folder, str(tmp_path / "u.npz")]) == (kind != "beam")
    assert ("straighten" in capsys.readouterr().err) == (kind != "beam")
