"""No point of a valid curved cell is lost, and none beside it is found."""

import tracemalloc

from mpi4py import MPI  # noqa: F401

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dolfinx_mlp as dm
from dolfinx_mlp.locate import mapped
from tests.support import fem
from tests.support.cells import DIMS, geometry_element, inside
from tests.support.curved import HARD, mapped_forward, one_cell, polar, reference_points
from tests.support.witness import assert_exact, relative_error


def positions(domain, **options):
    return dm.convert(ufl.SpatialCoordinate(domain), **options)


@pytest.mark.parametrize("construction", ["auto", "averaged"])
@pytest.mark.parametrize("name", HARD)
def test_every_point_is_found(name, construction, tmp_path):
    domain = HARD[name]()
    x = mapped_forward(domain, reference_points(domain.topology.cell_type.name, 300))
    net = positions(domain, construction=construction)
    net.save(tmp_path)
    for each in (net, dm.load(tmp_path)):
        assert relative_error(each(x), x) < 1e-12


@pytest.mark.parametrize("name", ["thin triangle", "winding", "bent"])
def test_points_are_found_at_their_own_place_and_none_beside_the_cell(name):
    domain = HARD[name]()
    cell = domain.topology.cell_type.name
    u = fem.random_function(domain, ("DG", 1, (2,)))
    u.x.array[:] = u.function_space.element.basix_element.points.ravel()
    net = dm.convert(u)
    reference = reference_points(cell, 1000)
    assert relative_error(net(mapped_forward(domain, reference)), reference) < 1e-10
    beside = np.column_stack([np.full(50, -1e-7), np.linspace(0, 1, 50)])
    assert np.isnan(net(mapped_forward(domain, beside))).all()


def test_verify_notices_lost_points(monkeypatch):
    def give_up(maps, inverse, x, cells):
        return np.zeros((4, len(x))), np.full(len(x), -np.inf)

    domain = HARD["winding"]()
    u = fem.random_function(domain, ("DG", 0))
    assert dm.verify(dm.convert(u), u)
    monkeypatch.setattr(mapped, "search_by_halving", give_up)
    assert dm.verify(dm.convert(u), u).comparisons[-1].routed == np.inf


@settings(max_examples=40)
@given(
    st.sampled_from([("triangle", 2), ("triangle", 6), ("quadrilateral", 4), ("tetrahedron", 3)]),
    st.floats(-6, -0.5),
    st.floats(0.1, 1),
    st.integers(0, 2**16),
)
def test_random_thin_and_winding_cells(kind, exponent, winding, seed):
    (cell, order), rng = kind, np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(DIMS[cell],) * 2))[0]

    def move(reference):
        y = (reference - 0.4) @ turn
        # Along the circle the map is a polynomial of this order, so the cell is thin and valid.
        angle = 0.6 * order * winding * y[:, 1]
        arc = np.polynomial.Chebyshev.interpolate(lambda s: np.exp(3j * s), order)(angle / 3)
        across = 10**exponent * y[:, 0] * np.exp(1j * angle)
        return np.column_stack([(arc + across).real, (arc + across).imag, y[:, 2:]])

    domain = one_cell(cell, order, move)
    element = geometry_element(cell, order, 1).basix_element
    reference = reference_points(cell, 200, seed)
    slopes = element.tabulate(1, reference)[1:, ..., 0] @ move(element.points)
    volumes = np.linalg.det(slopes.swapaxes(0, 1))
    assume(
        np.abs(volumes).min() > 0.2 * np.abs(volumes).max() and abs(np.sign(volumes).mean()) == 1
    )
    x = mapped_forward(domain, reference)
    assert relative_error(positions(domain)(x), x) < 1e-12


def test_a_collapsed_quadrilateral_has_the_values_of_its_triangle():
    domain = HARD["collapsed"]()
    x = ufl.SpatialCoordinate(domain)
    net = dm.convert(x[0] + 2 * x[1])
    assert np.allclose(net([[0.25, 0.25], [0, 1], [0.5, 0.5]]), [0.75, 2, 1.5], atol=1e-14)
    assert np.allclose(net.gradient([0.25, 0.25]), [1, 2]) and np.isnan(net([0.51, 0.51]))


@pytest.mark.parametrize(("cell", "order"), [("hexahedron", 5), ("tetrahedron", 10)])
def test_a_cell_of_high_order_converts_in_little_memory(cell, order):
    domain = one_cell(cell, order, lambda X: X + 0.1 * X[:, :1] ** 2 * [0, 0, 1])
    u = fem.random_function(domain, ("Lagrange", 1))
    dm.convert(u)
    tracemalloc.start()
    dm.convert(u)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_an_order_beyond_the_limit_is_refused():
    domain = one_cell("tetrahedron", 11, lambda X: X + 0.1 * X[:, :1] ** 2)
    with pytest.raises(dm.Error, match="order 11, and the limit in 3D is 10"):
        dm.convert(fem.random_function(domain, ("DG", 0)))


@pytest.mark.parametrize(
    ("cell", "order", "formula"),
    [
        ("interval", 2, lambda X: (X - 0.25) ** 2 * [1, 2, 3]),
        ("triangle", 2, lambda X: np.column_stack([(X[:, 0] - 0.3) ** 2, X[:, 1], X[:, 1]])),
        ("quadrilateral", 3, lambda X: (X - 0.37) ** [3, 1] - [1e-3, 0] * X),
        ("hexahedron", 3, lambda X: (X - 0.71) ** [1, 3, 1] - [0, 1e-3, 0] * X),
    ],
)
def test_narrow_folds_and_cusps_are_refused(cell, order, formula):
    with pytest.raises(dm.Error, match="folded"):
        dm.convert(fem.random_function(one_cell(cell, order, formula), ("DG", 0)))


@pytest.mark.parametrize("is_curved", [False, True])
def test_geometry_whose_nodes_are_in_tensor_product_order(is_curved, tmp_path):
    variant = basix.LagrangeVariant.gll_warped
    own = basix.create_tp_element(basix.ElementFamily.P, basix.CellType.quadrilateral, 2, variant)
    usual = geometry_element("quadrilateral", 2, 1).basix_element.points
    reference = usual[own.tabulate(0, usual)[0, ..., 0].argmax(axis=0)]
    nodes = polar(1 + reference[:, 0], reference[:, 1]) if is_curved else reference * [2, 1]
    element = basix.ufl.blocked_element(basix.ufl.wrap_element(own), (2,))
    cells = np.arange(9, dtype=np.int64)[None]
    domain = dolfinx.mesh.create_mesh(fem.COMM, cells=cells, x=nodes, e=ufl.Mesh(element))
    u = fem.random_function(domain, ("Lagrange", 2))
    dm.convert(u).save(tmp_path)
    net, (x, expected) = dm.load(tmp_path), inside(domain, u)
    assert net.has_layers != is_curved and relative_error(net(x), expected) < 1e-13
    if not is_curved:
        assert_exact(net, x, expected)
