"""`grad`, `div` and `curl` against UFL, and along the de Rham complex."""

import dolfinx
import numpy as np
import pytest
import ufl
from basix import LagrangeVariant
from basix.ufl import element

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.meshes import CONSTRUCTIONS, jiggled, shuffled, with_holes
from tests.support.witness import multiplied_out, relative_error, same_hidden_layers


@pytest.mark.parametrize(
    ("dim", "spec", "operator"),
    [
        (1, ("P", 3), "grad"),
        (2, ("P", 3), "curl"),
        (2, ("N1curl", 2), "curl"),
        (2, ("DG", 2, (2, 2)), "div"),
        (3, ("P", 2, (3,)), "grad"),
        (3, ("N1curl", 2), "curl"),
        (3, ("RT", 2), "div"),
    ],
)
def test_against_ufl(dim, spec, operator):
    domain = fem.to_dolfinx(shuffled(jiggled(dim, 2 if dim > 1 else 9)))
    u = fem.random_function(domain, spec)
    net = dm.convert(u)
    derived = getattr(net, operator)()
    x, expected = fem.sample_expression(domain, getattr(ufl, operator)(u), fem.inner_points(dim))
    assert relative_error(derived(x), expected) < 1e-12
    assert relative_error(multiplied_out(derived.assemble(), x), expected) < 1e-12
    assert same_hidden_layers(net.assemble().layers(), derived.assemble().layers())
    if operator == "grad":
        assert relative_error(net.gradient(x), expected) < 1e-12


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_gradient_is_grad_on_the_skeleton_too(construction):
    u = fem.random_function(fem.to_dolfinx(with_holes(2, 1)), ("P", 2))
    net = dm.convert(u, construction=construction)
    x, _ = fem.sample(u, fem.face_centres(2))
    assert relative_error(net.gradient(x), net.grad()(x)) < 1e-12
    assert relative_error(net.gradient(x), net.assemble().gradient(x)) < 1e-12


def test_the_complex_commutes_and_is_exact():
    domain = fem.to_dolfinx(shuffled(jiggled(3, 2)))
    # This variant interpolates at inner points, where the divergence has one value.
    broken = element("DG", "tetrahedron", 1, lagrange_variant=LagrangeVariant.legendre)
    spaces = [("P", 2), ("N1curl", 2), ("RT", 2), broken]
    nets = [dm.convert(fem.random_function(domain, spec)).assemble() for spec in spaces[:3]]
    x = fem.from_all_ranks(
        fem.sample(fem.random_function(domain, ("P", 1)), fem.inner_points(3))[0]
    )
    for step, operator in enumerate(["grad", "curl", "div"]):
        derived = getattr(nets[step], operator)()
        image = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, spaces[step + 1]))
        cells = np.arange(len(fem.owned_corners(domain)), dtype=np.int32)
        image.interpolate(lambda at, derived=derived: derived(at.T).T, cells)
        # The derivative lies in the next space, so interpolating there changes nothing.
        assert relative_error(dm.convert(image)(x), multiplied_out(derived, x)) < 1e-11
    size = np.abs(nets[0].grad().grad()(x)).max()
    assert np.abs(multiplied_out(nets[0].grad().curl(), x)).max() < 1e-13 * size
    size = np.abs(nets[1].curl().grad()(x)).max()
    assert np.abs(multiplied_out(nets[1].curl().div(), x)).max() < 1e-13 * size


def test_shapes_without_the_derivative_are_refused():
    net = dm.convert(fem.random_function(fem.to_dolfinx(jiggled(3, 2)), ("P", 1)))
    for operator in (net.div, net.curl):
        with pytest.raises(dm.Error, match="shape"):
            operator()
