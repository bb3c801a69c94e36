"""The bases of affine powers: what they span, and the digits that they keep."""

import warnings
from fractions import Fraction
from math import comb

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.polynomial.bases import collocation_matrix, forms
from dolfinx_mlp.polynomial.newton import newton_factors, solve_by_newton
from dolfinx_mlp.shapes.simplex import simplex
from tests.support.meshes import CONSTRUCTIONS, everywhere, jiggled, polynomial, with_holes
from tests.support.witness import assert_exact, multiplied_out, relative_error


@pytest.mark.parametrize(("dim", "degree"), [(1, 4), (2, 0), (3, 1), (5, 3)])
def test_lattice(dim, degree):
    points = dm.lattice(dim, degree)
    assert len(np.unique(points, axis=0)) == len(points) == comb(dim + degree, dim)
    np.testing.assert_allclose(points.sum(axis=1), 1)
    assert degree != 1 or np.array_equal(points, np.eye(dim + 1))


def test_the_papers_forms_lie_between_one_and_k_plus_one():
    table = forms("paper", 3, 4)
    assert (table.min(), table.max()) == (1, 5)
    assert np.array_equal(table[:, 1:] - 1, simplex(3).exponents(4)[:, 1:])


def test_the_appendix_condition_number():
    matrix = collocation_matrix("paper", 2, 6)
    assert matrix.shape == (28, 28)
    assert f"{np.linalg.cond(matrix):.2e}" == "4.68e+09"


@pytest.mark.parametrize(("dim", "degree"), [(1, 5), (2, 6), (3, 3)])
def test_the_newton_factorisation(dim, degree, rng):
    lower, upper, diagonal = newton_factors(dim, degree)
    beta = simplex(dim).exponents(degree)[:, 1:]
    vandermonde = np.prod(beta[None] ** beta[:, None], axis=2)
    assert np.array_equal(lower, np.tril(lower)) and (lower.diagonal() == 1).all()
    assert np.array_equal(upper, np.triu(upper))
    assert np.array_equal(lower @ vandermonde, upper)
    exact = (1 + (beta @ beta.T).astype(object) * Fraction(1, degree)) ** degree
    np.testing.assert_allclose(vandermonde.T * diagonal @ vandermonde, exact.astype(float), 1e-14)

    values = rng.standard_normal((len(beta), 1))
    weights = solve_by_newton(dim, degree, values)
    residual = exact @ np.vectorize(Fraction)(weights) - values
    assert np.abs(residual).max() < 1e-14 * (exact @ np.abs(weights)).max()


@pytest.mark.parametrize("basis", ["paper", "lattice", "signed"])
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_each_basis_spans_the_polynomials(basis, degree):
    mesh = with_holes(2, 2)
    function, x = polynomial(mesh, degree), everywhere(mesh)
    net = dm.from_arrays(*mesh, function, degree, basis=basis)
    assert_exact(net, x, function(x))
    lean = dm.from_arrays(*mesh, function, degree, basis="lattice")
    assert net.widths[1] == lean.widths[1] * (2 if basis == "signed" else 1)
    far = np.random.default_rng(0).standard_normal((300, 2)) * np.logspace(0, 14, 300)[:, None]
    assert not multiplied_out(net, far[(np.abs(far - 0.5) > 0.5).any(axis=1)]).any()


def random_network(mesh, degree, **options):
    shape = (len(mesh[1]), len(dm.lattice(mesh[0].shape[1], degree)))
    values = np.random.default_rng(degree).standard_normal(shape)
    return dm.from_arrays(*mesh, values, degree, **options), values


@pytest.mark.parametrize(
    ("dim", "degree"), [*[(2, k) for k in range(1, 11)], *[(3, k) for k in range(1, 9)]]
)
def test_auto_keeps_ten_digits(dim, degree):
    mesh = jiggled(dim, 5 if dim == 2 else 2)
    net, values = random_network(mesh, degree, construction="zero-skeleton")
    inner = (dm.lattice(dim, degree) > 0).all(axis=1)
    x = (dm.lattice(dim, degree)[inner] @ mesh[0][mesh[1]]).reshape(-1, dim)
    assert_exact(net, x, values[:, inner].ravel(), 1e-10)
    net, x = random_network(mesh, degree)[0], everywhere(mesh)
    assert relative_error(multiplied_out(net, x), net(x)) < 1e-10


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_degree_ten_in_every_construction_and_on_small_cells(construction):
    points, cells = jiggled(2, 3)
    mesh = (0.9 + 0.03 * points, cells)
    net, x = random_network(mesh, 10, construction=construction)[0], everywhere(mesh)
    assert relative_error(multiplied_out(net, x), net(x)) < 1e-10


@pytest.mark.parametrize(("basis", "degree"), [("paper", 7), ("lattice", 10), ("signed", 17)])
def test_a_warning_comes_when_half_the_digits_go(basis, degree):
    mesh = jiggled(2, 2)
    x = everywhere(mesh)
    with pytest.warns(dm.AccuracyWarning, match="half their digits") as caught:
        net, _ = random_network(mesh, degree, basis=basis)
    assert caught[0].filename == __file__
    assert relative_error(multiplied_out(net, x), net(x)) > 1e-8

    quiet = {"paper": 5, "lattice": 8, "signed": 13}[basis]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        net, _ = random_network(mesh, quiet, basis=basis)
    assert relative_error(multiplied_out(net, x), net(x)) < 1e-8


def test_routed_values_keep_their_digits_whatever_the_basis():
    mesh = jiggled(2, 2)
    function, x = polynomial(mesh, 12), everywhere(mesh)
    with pytest.warns(dm.AccuracyWarning):
        net = dm.from_arrays(*mesh, function, 12, basis="paper")
    assert relative_error(net(x), function(x)) < 1e-13
