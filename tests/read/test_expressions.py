"""UFL expressions: polynomial ones convert, and the rest are refused."""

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
