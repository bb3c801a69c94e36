"""Every kind of cell against DOLFINx, on all faces of all cells."""

import pickle

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element

import dolfinx_mlp as dm
from tests.support.cells import (
    AFFINE,
    EMBEDDED,
    KINDS,
    MAPPED,
    bent,
    grid,
    inside,
    nodes_of,
    sample,
    shared_cells,
    sheared,
)
from tests.support.fem import possible, random_function
from tests.support.witness import assert_exact, multiplied_out, relative_error, run_mlp


@pytest.mark.sampled(4)
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_lagrange(kind, degree, tmp_path):
    domain = KINDS[kind]()
    if "prisms" in kind and degree == 3:  # DOLFINx cannot orient the facets of such an element
        degree = 0
    u = random_function(domain, ("Lagrange" if degree else "DG", possible(domain, degree)))
    net = dm.convert(u)
    assert (net.dim, net.tdim) == (domain.geometry.dim, domain.topology.dim)
    assert net.has_layers == (kind not in MAPPED) and net.error == 0
    x, expected = sample(domain, u) if degree else inside(domain, u)
    net.save(tmp_path, dofs=True)
    for each in (net, dm.load(tmp_path), pickle.loads(pickle.dumps(net.assemble(dofs=True)))):
        assert relative_error(each(x), expected) < 1e-12
        assert relative_error(each.probe(x).matrix() @ u.x.array, expected) < 1e-12
    if net.has_layers:
        assert relative_error(multiplied_out(net.assemble(), x), expected) < 1e-10
        assert relative_error(run_mlp(net.assemble().mlp(), x)[:, 0], expected) < 1e-9
    if degree == 2:
        x, expected = inside(domain, ufl.grad(u))
        assert relative_error(net.gradient(x), expected) < 1e-12
        assert relative_error(net.grad()(x), expected) < 1e-12
        assert dm.verify(net, u)


FAMILIES = {
    "quadrilateral": ["DQ", "S", "DPC", "RTCF", "RTCE", "BDMCF", "BDMCE"],
    "hexahedron": ["S", "DPC", "NCF", "NCE"],
    "triangle": ["RT", "N1curl", "BDM", "Regge"],
    "tetrahedron": ["RT", "N1curl"],
}
ON = ["quadrilaterals", "hexahedra", "shell", "wall", "skewed quadrilaterals", "warped hexahedra"]
ON += ["curved triangles", "curved tetrahedra", "curved shell", "warped shell"]


@pytest.mark.parametrize("kind", ON)
def test_every_family_in_one_mixed_space(kind):
    domain = KINDS[kind]()
    cell = domain.topology.cell_type.name
    u = random_function(domain, mixed_element([element(f, cell, 2) for f in FAMILIES[cell]]))
    net, (x, expected) = dm.convert(u), inside(domain, u)
    assert relative_error(net(x), expected) < 1e-12
    assert relative_error(net.probe(x).matrix() @ u.x.array, expected.ravel()) < 1e-12
    assert relative_error(net.grad()(x), net.gradient(x)) < 1e-11
    if net.has_layers:
        assert relative_error(multiplied_out(net.assemble(), x), expected) < 1e-10


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("kind", "family"),
    [
        ("hexahedra", "NCE"),
        ("skewed quadrilaterals", "RTCF"),
        ("skewed quadrilaterals", "RTCE"),
        ("warped hexahedra", "NCF"),
        ("curved triangles", "N1curl"),
        ("curved tetrahedra", "RT"),
        ("shell", "RT"),
        ("curved shell", "RT"),
        ("curved shell", "N1curl"),
    ],
)
def test_derivatives_of_piola_mapped_elements(kind, family):
    domain = KINDS[kind]()
    u = random_function(domain, (family, 1))
    net, (x, slopes) = dm.convert(u), _gradient_by_differences(domain, u)
    scale = np.abs(slopes).max()
    assert np.abs(net.gradient(x) - slopes).max() < 1e-8 * scale
    assert np.abs(net.grad()(x) - net.gradient(x)).max() < 1e-11 * scale
    assert np.abs(net.div()(x) - np.trace(slopes, axis1=1, axis2=2)).max() < 1e-8 * scale
    spin = slopes.swapaxes(1, 2) - slopes
    curl = spin[:, 0, 1] if net.dim == 2 else spin[:, [1, 2, 0], [2, 0, 1]]
    assert np.abs(net.curl()(x) - curl).max() < 1e-8 * scale
    assert dm.verify(net, u)


def _gradient_by_differences(domain, u):
    """Of fourth order, in the reference cell: UFL's own would need the map's second derivatives."""
    dim = domain.topology.dim
    steps = np.multiply.outer([1e-3, -1e-3, 2e-3, -2e-3], np.eye(dim)).reshape(-1, dim)
    x, values = sample(domain, u, 0.23 + np.vstack([np.zeros(dim), steps]))
    table = np.hstack([x, values]).reshape(-1, 1 + 4 * dim, 2 * x.shape[1])
    rates = np.einsum("s,csjk->cjk", [8, -8, -1, 1], table[:, 1:].reshape(len(table), 4, dim, -1))
    moves, changes = np.split(rates, 2, axis=2)
    return table[:, 0, : x.shape[1]], (np.linalg.pinv(moves) @ changes).swapaxes(1, 2)


@pytest.mark.parametrize(
    "kind", ["hexahedra", "wall", "skewed quadrilaterals", "curved tetrahedra", "curved shell"]
)
def test_a_stress_and_its_update(kind):
    domain = KINDS[kind]()
    dim = domain.geometry.dim
    u, x = (
        random_function(domain, ("Lagrange", possible(domain, 2), (dim,))),
        ufl.SpatialCoordinate(domain),
    )
    stress = 2 * ufl.sym(ufl.grad(u)) + (ufl.div(u) + x[0] * u[1]) * ufl.Identity(dim)
    net = dm.convert(stress)
    u.x.array[:] = np.roll(u.x.array, 1)
    net.update(stress)
    points, expected = inside(domain, stress)
    assert relative_error(net(points), expected) < 1e-12


def test_the_normal_of_a_curved_shell_and_a_sum_with_a_root():
    domain = KINDS["curved shell"]()
    normal = ufl.CellNormal(domain)
    x, expected = inside(domain, normal)
    assert relative_error(dm.convert(normal)(x), expected) < 1e-13
    with pytest.raises(dm.Error, match=r"root.*degree="):
        dm.convert(normal + ufl.SpatialCoordinate(domain))


@pytest.mark.sampled(7)
@pytest.mark.parametrize(
    "construction", ["prescribed-skeleton", "averaged", "zero-skeleton", "auto"]
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_discontinuous_function_on_the_skeleton(kind, construction):
    domain = KINDS[kind]()
    u = random_function(domain, ("DG", 1))
    if kind in MAPPED and construction == "prescribed-skeleton":
        with pytest.raises(dm.Error, match=r"curved or not affine.*planes"):
            dm.convert(u, construction=construction)
        return
    net = dm.convert(u, construction=construction)
    assert net.construction == construction
    # It compares both evaluators with all incident cells' values, by the construction's rule.
    assert dm.verify(net, u)
    corners = nodes_of(domain)[:, 0, : net.dim]
    assert (net(corners) == 0).all() == (construction == "zero-skeleton")


@pytest.mark.parametrize("basis", ["paper", "lattice", "signed"])
@pytest.mark.parametrize("construction", ["half-open", "interior"])
@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron", "prism"])
def test_the_papers_constructions_and_widths_on_boxes(cell, construction, basis):
    domain = grid(cell, 2, sheared)
    u = random_function(domain, ("Lagrange", 1))
    net = dm.convert(u, construction=construction, basis=basis).assemble()
    neurons = {"quadrilateral": 6, "hexahedron": 20, "prism": 10}[cell] * (1 + (basis == "signed"))
    assert net.widths[1] == neurons * len(nodes_of(domain))
    assert net.degree == (3 if cell == "hexahedron" else 2)
    assert_exact(net, *sample(domain, u), tolerance=1e-10)
    x, expected = inside(domain, u)
    relu = run_mlp(net.relu(1e-3), x, lambda t: t.clip(min=0))
    assert relative_error(relu[:, 0], expected) < 1e-9


@pytest.mark.parametrize("kind", [*AFFINE, *EMBEDDED])
def test_the_layers_are_zero_outside(kind, rng):
    domain = KINDS[kind]()
    net = dm.convert(random_function(domain, ("Lagrange", possible(domain, 2)))).assemble()
    x = rng.normal(size=(3000, net.dim)) * 10 ** rng.uniform(-1, 3, (3000, 1))
    outside = np.isnan(net(x))
    assert outside.sum() > 1000 and not multiplied_out(net, x[outside]).any()


@pytest.mark.sampled(2)
@pytest.mark.parametrize("kind", KINDS)
def test_nearest_is_the_closest_point(kind, rng):
    domain = KINDS[kind]()
    position = dm.convert(ufl.SpatialCoordinate(domain))
    dim, count = position.dim, {1: 200, 2: 30, 3: 12}[position.tdim]
    lattice = np.indices([count + 1] * position.tdim).reshape(position.tdim, -1).T / count
    simplex = {"triangle": 2, "tetrahedron": 3, "prism": 2}.get(domain.topology.cell_type.name, 1)
    linear = domain.ufl_domain().ufl_coordinate_element().basix_element
    basis = linear.tabulate(0, lattice[lattice[:, :simplex].sum(axis=1) <= 1 + 1e-9])[0, ..., 0]
    cloud = (basis @ nodes_of(domain)[..., :dim]).reshape(-1, dim)
    assert relative_error(position(cloud), cloud) < 1e-13
    x = 0.5 + rng.normal(size=(300, dim)) * 10 ** rng.uniform(-0.5, 1, (300, 1))
    found = position(x, outside="nearest")
    least = np.array([np.linalg.norm(cloud - point, axis=1).min() for point in x])
    assert (np.linalg.norm(found - x, axis=1) <= least + 1e-12).all()
    assert np.isfinite(position(found)).all()


SHARED = "bridge-hexes truss plate-quads cube-hexes hemisphere-hexes disk-triangle6 disk-quad9"
SHARED += " ball-tetra10 fichera-hex27 annulus-sector-triangle10"


@pytest.mark.parametrize("name", SHARED.split())
def test_public_meshes(name):
    domain = shared_cells(name)
    u = random_function(domain, ("Lagrange", 2))
    net, (x, expected) = dm.convert(u), sample(domain, u)
    nodes = nodes_of(domain)
    shortest = np.linalg.norm(nodes[:, 1:] - nodes[:, :1], axis=2).min(axis=1)
    tolerance = 1e-12 + 100 * (np.spacing(np.abs(nodes).max(axis=(1, 2))) / shortest).max()
    assert relative_error(net(x), expected) < tolerance
    assert net.has_layers == (name in ("bridge-hexes", "truss"))
    assert dm.verify(net, u)


def test_a_flat_curved_mesh_with_three_coordinates():
    domain = grid("triangle", 3, lambda x: np.column_stack([bent(x), np.full(len(x), 2.5)]), 2)
    u = random_function(domain, ("RT", 2))
    net, (x, expected) = dm.convert(u), inside(domain, u)
    assert net.dim == 2 and relative_error(net(x), expected) < 1e-12
    assert np.isnan(net(x + 1e-9 * np.eye(3)[2])).all()
    assert relative_error(net(x + np.eye(3)[2], outside="nearest"), expected) < 1e-12
