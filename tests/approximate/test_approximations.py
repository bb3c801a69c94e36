"""What is approximated on request, and the error that it states."""

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element, quadrature_element

import dolfinx_mlp as dm
from tests.support.cells import KINDS, inside, reference_points, sample
from tests.support.fem import possible, random_function
from tests.support.internals import tables_of
from tests.support.witness import multiplied_out, relative_error


def smooth(domain, degree=2):
    u = random_function(domain, ("Lagrange", possible(domain, degree)))
    u.interpolate(lambda x: 2 + np.sin(2 * x[0] + x[1] - x[2]))
    return u


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("kind", "tolerance"),
    [
        ("skewed quadrilaterals", 1e-7),
        ("curved triangles", 1e-3),
        ("curved intervals", 1e-6),
        ("warped hexahedra", 2e-2),
        ("warped prisms", 2e-2),
        ("curved tetrahedra", 3e-2),
        ("curved shell", 1e-3),
        ("curved beam", 1e-3),
    ],
)
def test_straighten_keeps_its_tolerance(kind, tolerance, tmp_path):
    domain = KINDS[kind]()
    u = smooth(domain)
    straight = dm.convert(u).assemble().straighten(tolerance)
    faces = reference_points(domain)
    mixtures = np.random.default_rng(0).dirichlet(np.full(len(faces), 0.1), 40) @ faces
    x, expected = sample(domain, u, np.vstack([faces, mixtures]))
    found = relative_error(straight(x, outside="nearest"), expected)
    assert straight.has_layers and straight.straighten(1e-9) is straight
    assert straight.error / 20 < found < tolerance and straight.error <= tolerance
    on_mesh = dm.from_arrays(tables_of(straight).points, tables_of(straight).cells, lambda x: x, 1)
    near = on_mesh(x[:60], outside="nearest")
    assert relative_error(multiplied_out(straight, near), expected[:60]) < tolerance
    straight.save(tmp_path)
    assert dm.load(tmp_path).error == straight.error and "error" in repr(straight)


def test_straighten_a_gradient_inside_the_cells():
    domain = KINDS["skewed quadrilaterals"]()
    u = smooth(domain)
    x, expected = inside(domain, ufl.grad(u))
    assert relative_error(dm.convert(u).assemble().grad().straighten(1e-5)(x), expected) < 1e-5


def test_a_tolerance_beyond_the_memory_is_refused_with_its_size():
    net = dm.convert(smooth(KINDS["curved tetrahedra"]())).assemble()
    with pytest.raises(MemoryError, match=r"1e-09, with about [\d,]+ straight cells.* GB"):
        net.straighten(1e-9)
    for bad in (0, -1, np.nan, "fine"):
        with pytest.raises(dm.Error, match="positive number"):
            net.straighten(bad)


@pytest.mark.parametrize("kind", ["quadrilaterals", "shell", "curved triangles"])
def test_an_interpolant_states_its_error(kind):
    domain = KINDS[kind]()
    u = smooth(domain)
    size = ufl.sqrt(1 + ufl.inner(ufl.grad(u), ufl.grad(u)))
    with pytest.raises(dm.Error, match="degree="):
        dm.convert(size)
    x, expected = inside(domain, size)
    coarse, fine = dm.convert(size, degree=1), dm.convert(size, degree=4)
    for net in (coarse, fine):
        assert net.error / 20 < relative_error(net(x), expected) < 1.5 * net.error
    assert fine.error < coarse.error / 20 and dm.verify(fine, size)
    u.x.array[:] = 3
    fine.update(size)
    assert fine.error < 1e-14 and relative_error(fine(x), np.ones(len(x))) < 1e-14
    assert not dm.verify(coarse, size)


def test_a_degree_that_is_enough_approximates_nothing():
    domain = KINDS["quadrilaterals"]()
    u = smooth(domain)
    net, (x, expected) = dm.convert(u, degree=3), sample(domain, u)
    assert net.error == 0 and net.degree == 6 and relative_error(net(x), expected) < 1e-14
    assert dm.convert(u, degree=1).error > 1e-3
    with pytest.raises(dm.Error, match="degree must be at least 0"):
        dm.convert(u, degree=-1)


def test_a_macro_element_and_its_dofs():
    domain = dolfinx.mesh.create_unit_square(KINDS["truss"]().comm, 3, 3)
    u = random_function(domain, element("iso", "triangle", 1))
    with pytest.raises(dm.Error, match=r"macro.*degree="):
        dm.convert(u)
    net, (x, expected) = dm.convert(u, degree=2), inside(domain, u)
    assert 0 < relative_error(net(x), expected) < 1.5 * net.error
    assert relative_error(net.probe(x).matrix() @ u.x.array, net(x)) < 1e-13


@pytest.mark.parametrize("kind", ["hexahedra", "shell", "skewed quadrilaterals"])
def test_a_quadrature_function_is_fitted_to_its_points(kind):
    domain = KINDS[kind]()
    rule = quadrature_element(domain.topology.cell_type.name, value_shape=(2,), degree=4)
    q, x = random_function(domain, rule), ufl.SpatialCoordinate(domain)
    exact = ufl.as_vector([1 + x[0], x[1] - 2 * x[0]])
    q.x.array[:] = sample(domain, exact, rule.custom_quadrature()[0])[1].ravel()
    with pytest.raises(dm.Error, match=r"quadrature.*degree="):
        dm.convert(q)
    with pytest.raises(dm.Error, match=r"too few.*degree 4"):
        dm.convert(q, degree=4)
    net, (points, expected) = dm.convert(q, degree=1), sample(domain, exact)
    assert relative_error(net(points), expected) < 1e-13 and net.error < 1e-13
    assert relative_error(net.probe(points).matrix() @ q.x.array, expected.ravel()) < 1e-13
    assert dm.verify(net, q) and dm.convert(q[0] ** 3, degree=1).error > 1e-4
