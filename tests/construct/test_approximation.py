"""The paper's corollaries and examples, measured on the network."""

from itertools import combinations

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support.meshes import jiggled, points_on, subsimplices
from tests.support.witness import multiplied_out, relative_error


def errors(n, degree, function, gradient, construction):
    """The L², L^∞ and H¹ errors of the multiplied-out layers, by a fixed rule in each cell."""
    points, cells = dm.kuhn_mesh(2, n)
    net = dm.from_arrays(points, cells, function, degree, construction=construction)
    x = (np.random.default_rng(0).dirichlet(np.ones(3), 6) @ points[cells]).reshape(-1, 2)
    value, slope = multiplied_out(net, x) - function(x), multiplied_out(net.grad(), x) - gradient(x)
    return np.array([np.sqrt(np.mean(value**2)), np.abs(value).max(), np.sqrt(np.mean(slope**2))])


@pytest.mark.parametrize("construction", ["zero-skeleton", "half-open"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_rates_for_a_smooth_function(degree, construction):
    wave = np.array([2.0, 1.0])
    smooth = (lambda x: np.sin(x @ wave), lambda x: np.cos(x @ wave)[:, None] * wave)
    rates = np.log2(
        errors(8, degree, *smooth, construction) / errors(16, degree, *smooth, construction)
    )
    np.testing.assert_allclose(rates, [degree + 1, degree + 1, degree], atol=0.1)


def test_smoothness_limits_the_rate():
    """x^(3/2) is just short of H², so cubics gain nothing on r = 2."""
    rough = (lambda x: x[:, 0] ** 1.5, lambda x: 1.5 * np.sqrt(x[:, :1]) * [1, 0])
    rates = np.log2(errors(8, 3, *rough, "half-open") / errors(16, 3, *rough, "half-open"))
    np.testing.assert_allclose(rates[[0, 2]], [2, 1], atol=0.1)


@pytest.mark.parametrize("dim", [2, 3])
def test_hu_zhang_stress_has_continuous_tractions(dim, rng):
    points, cells = jiggled(dim, 3 if dim == 2 else 2)
    degree, upper = dim + 1, np.triu_indices(dim)
    nodes, corners = dm.lattice(dim, degree), points[cells]
    waves = rng.standard_normal((dim, dim, dim))
    stress = np.sin(nodes @ corners @ (waves + waves.swapaxes(1, 2)).reshape(dim, -1))
    stress = stress.reshape(len(cells), -1, dim, dim)
    # λ_i·λ_j·t·tᵀ, with t along edge ij, has no traction on any facet; nor has any multiple of it.
    for i, j in combinations(range(dim + 1), 2):
        tangent = corners[:, i] - corners[:, j]
        factor = (rng.uniform(1, 9, (len(cells), dim + 1)) @ nodes.T) ** (degree - 2)
        bubble = factor * nodes[:, i] * nodes[:, j]
        stress += np.einsum("cm,ci,cj->cmij", bubble, tangent, tangent)
    net = dm.from_arrays(points, cells, stress[..., *upper], degree)
    assert net.layers().W3.shape[0] == dim * (dim + 1) // 2

    facets, holders = subsimplices(cells, dim - 1)
    facets = facets[holders == 2]
    x, normals = (
        points_on(points, facets),
        np.linalg.svd(points[facets[:, 1:]] - points[facets[:, :1]])[2][:, -1],
    )
    sides = np.zeros((2, len(x), dim, dim))
    for side, shift in zip(sides, (1e-12, -1e-12), strict=True):
        side[:, *upper] = side.swapaxes(1, 2)[:, *upper] = multiplied_out(net, x + shift * normals)
    above, below = np.einsum("sfij,fj->sfi", sides, normals)
    assert relative_error(above, below) < 1e-9
    assert relative_error(*sides) > 0.05


def test_the_hat_function_bends_on_part_of_a_line_only():
    """The paper's example of a function that one hidden layer cannot represent."""
    angles = np.pi / 2 + 2 * np.pi * np.arange(3) / 3
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = np.array([[0, 1, 3], [1, 2, 3], [2, 0, 3]])
    net = dm.from_arrays(points, cells, 1.0 * (cells == 3), 1)

    def bend(y):
        return multiplied_out(net, [[-0.01, y], [0, y], [0.01, y]]) @ [1, -2, 1]

    assert net.widths == (12, 9)
    assert bend(0.5) == pytest.approx(-0.02 * np.sqrt(3))
    assert abs(bend(-0.25)) < 1e-13
