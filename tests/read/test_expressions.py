"""UFL expressions: polynomial ones convert, and the rest are refused."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.meshes import jiggled, shuffled
from tests.support.witness import multiplied_out, relative_error


class Terms:
    def __init__(self):
        self.mesh = fem.to_dolfinx(shuffled(jiggled(2, 3)))
        self.u = fem.random_function(self.mesh, ("P", 1))
        self.v = fem.random_function(self.mesh, ("P", 2, (2,)))
        self.c = fem.random_function(self.mesh, ("DG", 0))
        self.k = dolfinx.fem.Constant(self.mesh, 1.5)
        self.x = ufl.SpatialCoordinate(self.mesh)


@pytest.fixture(scope="module")
def terms():
    return Terms()


@pytest.mark.parametrize(
    ("build", "degree"),
    [
        (lambda t: 2 * ufl.sym(ufl.grad(t.v)) + t.k * ufl.div(t.v) * ufl.Identity(2), 1),
        (lambda t: t.u**3 * t.x[0] / t.k, 4),
        (lambda t: ufl.exp(t.c) * t.v / (2 + t.c), 2),
        (lambda t: ufl.conditional(t.c > 0, t.u, t.u * t.u), 2),
        (lambda t: ufl.sqrt(ufl.inner(ufl.grad(t.u), ufl.grad(t.u))), 0),
        (lambda t: t.x[0] * t.x[1], 2),
    ],
)
def test_polynomial_expression(terms, build, degree):
    expression = build(terms)
    net = dm.convert(expression)
    assert net.degree == degree
    x, expected = fem.sample_expression(terms.mesh, expression, fem.inner_points(2))
    assert relative_error(net(x), expected) < 1e-12
    assert relative_error(multiplied_out(net.local, x), expected) < 1e-12


@pytest.mark.parametrize(
    "build",
    [
        lambda t: abs(t.u),
        lambda t: ufl.sin(t.u),
        lambda t: ufl.sin(1e-9 * t.u),
        lambda t: 1 / t.u,
        lambda t: t.u**0.5,
        lambda t: t.u**-1,
        lambda t: t.u**t.k,
        lambda t: 2**t.u,
        lambda t: ufl.max_value(t.u, 0),
        lambda t: ufl.grad(ufl.exp(t.u)),
        lambda t: ufl.conditional(t.x[0] < 1e-7, 1.0, 0.0),
    ],
)
def test_other_expressions_are_refused(terms, build):
    with pytest.raises(dm.Error, match=r"not a piecewise polynomial.*Interpolate"):
        dm.convert(build(terms))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda t: ufl.TestFunction(t.u.function_space), "Argument"),
        (lambda t: ufl.FacetNormal(t.mesh), "FacetNormal"),
        (lambda t: t.u("+"), "Restricted"),
        (lambda t: t.v[ufl.Index()], "free indices"),
        (lambda t: t.u * Terms().u, "one DOLFINx mesh"),
        (lambda t: t.u * ufl.dx, "Form"),
        (lambda t: t.u**40, "Degree 40"),
    ],
)
def test_expressions_without_point_values_are_refused(terms, build, cause):
    with pytest.raises(dm.Error, match=cause):
        dm.convert(build(terms))


def test_update_follows_functions_and_constants():
    t = Terms()
    expression = t.k * t.u * t.u
    net = dm.convert(expression)
    t.u.x.array[:] += 1
    t.k.value = -2
    x, u = fem.sample(t.u, fem.face_centres(2))
    for again in (expression, t.k * t.u * t.u):
        net.update(again)
        assert relative_error(net(x), -2 * u * u) < 1e-12
    with pytest.raises(dm.Error, match="degree 3"):
        net.update(t.u**3)
    assert np.isfinite(net(x)).all()


def test_parts_of_a_mixed_function_keep_their_own_degrees(terms):
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    w = fem.random_function(terms.mesh, basix.ufl.mixed_element(parts))
    sigma, p = ufl.split(w)
    pair = ufl.as_vector([terms.v[0], terms.c])
    for expression, degree in ((p, 0), (sigma / p, 1), (ufl.exp(p) * ufl.div(sigma), 0)):
        net = dm.convert(expression)
        x, expected = fem.sample_expression(terms.mesh, expression, fem.inner_points(2))
        assert net.degree == degree and relative_error(net(x), expected) < 1e-12
    assert dm.convert(1 / (2 * pair)[1] * pair[0]).degree == 2
    with pytest.raises(dm.Error, match="not a piecewise polynomial"):
        dm.convert(p / sigma[1])


def test_a_constant_exponent_counts_with_its_present_value():
    t = Terms()
    t.k.value = 2
    power = t.u**t.k
    net, (x, u) = dm.convert(power), fem.sample(t.u, fem.face_centres(2))
    assert net.degree == 2 and relative_error(net(x), u**2) < 1e-12
    assert dm.convert(ufl.grad(power)).degree == 1
    for exponent, cause in ((3, "degree 3"), (1.5, "not a piecewise polynomial")):
        t.k.value = exponent
        with pytest.raises(dm.Error, match=cause):
            net.update(power)
    t.k.value = 1
    net.update(power)
    assert relative_error(net(x), u) < 1e-12


def test_a_quadrature_element_with_one_point_is_constant_on_each_cell(terms):
    element = basix.ufl.quadrature_element("triangle", value_shape=(2,), degree=1)
    q = fem.random_function(terms.mesh, element)
    x, u = fem.sample(terms.u, fem.inner_points(2))
    rows = q.function_space.dofmap.list[: len(x) // 3, 0]
    stored, product = q.x.array.reshape(-1, 2)[np.repeat(rows, 3)], terms.u * q
    assert relative_error(dm.convert(q)(x), stored) < 1e-12
    net = dm.convert(product)
    q.x.array[:] *= 3
    net.update(product)
    assert relative_error(net(x), 3 * u[:, None] * stored) < 1e-12
    assert dm.verify(net, product)


@pytest.mark.parametrize(
    ("build", "advice"),
    [
        (lambda t: 0.0 * t.u, "reduced this expression to zero, and has lost the mesh"),
        (lambda t: ufl.grad(t.c), r"lost the mesh.*convert\(u\).grad\(\)"),
        (lambda t: ufl.split(t.v), "tuple. Convert its entries one by one"),
        (lambda t: dolfinx.fem.Expression(t.u, np.zeros((1, 2))), "its ufl_expression"),
        (lambda t: t.v * ufl.sin(t.x[1]), r"applies Sin to x\[1\], which varies"),
        (lambda t: t.x[0] / (t.x[1] + 2), r"applies Division to 2 \+ x\[1\], which"),
    ],
)
def test_messages_name_the_cause_and_a_way_out(terms, build, advice):
    with pytest.raises(dm.Error, match=advice):
        dm.convert(build(terms))


def test_the_ways_out_work(terms):
    zero = dolfinx.fem.Constant(terms.mesh, 0.0) * terms.u
    assert dm.convert(zero)([0.3, 0.3]) == 0 and not dm.convert(terms.c).grad()([0.3, 0.3]).any()
    assert not dm.convert(ufl.grad(ufl.grad(terms.u)))([0.3, 0.3]).any()
    compiled = dolfinx.fem.Expression(2 * terms.u, np.zeros((1, 2)))
    flux = dm.convert(compiled.ufl_expression)
    with pytest.raises(dm.Error, match="Pass that expression again") as raised:
        flux.update(terms.u)
    assert "convert(u)" not in str(raised.value)
