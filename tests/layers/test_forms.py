"""The forms that the layers come in, and what the paper says of their storage."""

import tracemalloc

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support.meshes import (
    CONSTRUCTIONS,
    everywhere,
    jiggled,
    points_on,
    polynomial,
    subsimplices,
    with_holes,
)
from tests.support.witness import (
    as_values,
    multiplied_out,
    ramp,
    relative_error,
    run_layers,
    run_mlp,
    step,
)


def broken(mesh, degree, shape=(), **options):
    size = (len(mesh[1]), len(dm.lattice(mesh[0].shape[1], degree)), *shape)
    return dm.from_arrays(*mesh, np.random.default_rng(0).uniform(-1, 1, size), degree, **options)


def slots(weights):
    arrays = [array for array in vars(weights).values() if not isinstance(array, int)]
    return sum(getattr(array, "nnz", None) or array.size for array in arrays)


def around(mesh):
    beyond = np.random.default_rng(0).uniform(-2, 3, (200, mesh[0].shape[1]))
    return np.vstack([everywhere(mesh), beyond])


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize(("degree", "basis"), [(0, "auto"), (2, "auto"), (3, "signed")])
def test_forward_and_the_plain_mlp_are_the_layers(construction, degree, basis):
    mesh = with_holes(2, 1)
    net, x = broken(mesh, degree, (2, 3), construction=construction, basis=basis), around(mesh)
    layers, mlp, (n1, n2) = net.layers(), net.mlp(), net.widths
    assert layers.W1.shape == (n1, 2) and mlp.W1.shape == (2 * n1, 2)
    assert layers.W20.shape == layers.W21.shape == (n2, n1)
    assert layers.W3.shape == (6 + (construction == "averaged"), n2)
    assert relative_error(net.forward(x), multiplied_out(net, x)) < 1e-13
    assert relative_error(as_values(net, run_mlp(mlp, x)), multiplied_out(net, x)) < 1e-12


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_localizer_is_the_papers_form_inside_and_not_positive_outside(dim, rng):
    corners = np.vstack([np.zeros(dim), np.eye(dim)[::-1]])
    layers = broken(
        (corners, [range(dim + 1)]), 3, basis="paper", construction="zero-skeleton"
    ).layers()
    x = np.vstack(
        [rng.dirichlet(np.ones(dim + 1), 50) @ corners, rng.normal(0, 9, (500, dim)), corners]
    )
    t = layers.W1 @ x.T + layers.b1[:, None]
    f = layers.W20 @ step(t) + layers.W21 @ ramp(t) + layers.b2[:, None]
    inside = (x > 0).all(axis=1) & (x.sum(axis=1) < 1)
    beta = 3 * dm.lattice(dim, 3)[:, 1:]
    np.testing.assert_allclose(f[:, inside], 1 + beta @ x[inside, ::-1].T, rtol=1e-14)
    assert f[:, ~inside].max() <= 0


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("construction", ["half-open", "prescribed-skeleton"])
def test_storage_bounds(dim, construction):
    per_cell, per_dof = [], []
    for n in (4, 8):
        mesh = jiggled(dim, n)
        net = broken(mesh, 2, construction=construction)
        layers = net.layers()
        assert np.diff(layers.W20.indptr).max() <= 2 * (dim + 1)
        assert np.diff(layers.W21.indptr).max() <= dim + 1
        assert slots(net.mlp()) <= 2 * slots(layers)
        assert net.widths[0] <= 2 * len(subsimplices(mesh[1], dim - 1)[0])
        per_cell.append(slots(layers) / len(mesh[1]))
        per_dof.append(slots(layers) / (2 * n + 1) ** dim)
    assert per_cell[1] == pytest.approx(per_cell[0], rel=0.15)
    assert per_dof[1] == pytest.approx(per_dof[0], rel=0.2)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize(("dim", "size"), [(2, 1e-20), (3, 1e20)])
def test_narrow(construction, dim, size):
    mesh = with_holes(dim, 1)
    values = np.random.default_rng(0).uniform(-1, 1, (*mesh[1].shape, 3)) * [1, size, 0]
    net, x = dm.from_arrays(*mesh, values, 1, construction=construction), around(mesh)
    narrow = net.narrow()
    for found, expected in zip(
        as_values(net, run_layers(narrow, x)).T, net.forward(x).T, strict=True
    ):
        assert relative_error(found, expected) < 1e-12
    if construction not in ("auto", "prescribed-skeleton", "watertight"):
        assert narrow.W20.shape == (2 * len(narrow.W3) * len(mesh[1]), net.widths[0])
    with pytest.raises(dm.Error, match="degree 1"):
        broken(mesh, 2).narrow()


def distance_to_skeleton(mesh, x):
    ends = mesh[0][subsimplices(mesh[1], 1)[0]]
    edges, offsets = ends[:, 1] - ends[:, 0], x[:, None] - ends[:, 0]
    along = ((offsets * edges).sum(axis=2) / (edges**2).sum(axis=1)).clip(0, 1)
    return np.linalg.norm(offsets - along[..., None] * edges, axis=2).min(axis=1)


@pytest.mark.parametrize(
    ("degree", "options"),
    [(0, {}), (1, {}), (3, {}), (3, {"basis": "signed"}), (2, {"construction": "averaged"})],
)
def test_relu_converges_at_fixed_width(degree, options, rng):
    mesh = with_holes(2, 1)
    net, even = broken(mesh, degree, **options), rng.uniform(-0.2, 1.2, (20000, 2))
    skeleton = np.tile(everywhere(mesh), (20, 1))
    shapes, peaks, norms = set(), [], []
    for thickness in (5.0, 1e-1, 1e-2, 1e-3, 1e-6, 1e-10):
        mlp = net.relu(thickness)
        x = np.vstack([even, skeleton + thickness * rng.uniform(-2, 2, skeleton.shape)])
        found = as_values(net, run_mlp(mlp, x, ramp))
        errors = np.abs(found - net(x, outside=0))
        assert errors[distance_to_skeleton(mesh, x) > thickness].max(initial=0) < 1e-12
        assert mlp.degree >= 1
        shapes.add(mlp.W2.shape)
        peaks.append(np.abs(found).max())
        norms.append(errors[: len(even)].mean())
    assert len(shapes) == 1
    # One cell's neurons fire at a time, each at most at its form's largest vertex value.
    per_cell = np.abs(mlp.W3[0, : len(mlp.b2) - len(mlp.W3) + 1]).reshape(len(mesh[1]), -1)
    assert max(peaks) <= per_cell.sum(axis=1).max() * (2 if degree == 1 else 1) + 1e-12
    assert max(peaks[-2:]) < 2 * max(peaks[:-2])
    assert norms[3] < norms[2] / 5 < norms[1] / 25


@pytest.mark.parametrize("thickness", [0, -1, 1e-20, np.nan, np.inf, "thin"])
def test_relu_refuses_a_thickness_that_means_nothing(thickness):
    with pytest.raises(dm.Error, match="thickness"):
        broken(jiggled(2, 2), 1).relu(thickness)


def test_a_million_points_pass_forward_in_bounded_memory(rng):
    mesh = dm.kuhn_mesh(2, 4)
    function, x = polynomial(mesh, 1), rng.random((10**6, 2))
    net = dm.from_arrays(*mesh, function, 1)
    tracemalloc.start()
    values = net.forward(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert relative_error(values, function(x)) < 1e-12
    assert peak < 4 * x.nbytes


def test_changing_the_returned_weights_does_not_change_the_network():
    mesh = jiggled(2, 2)
    net, x = broken(mesh, 0), points_on(*mesh)
    before = net.forward(x)
    layers = net.layers()
    layers.W3[:], layers.W1[:] = 0, 0
    assert np.array_equal(net.forward(x), before) and np.array_equal(net(x), before)


def test_narrow_keeps_its_slope_through_the_dead_zone():
    """The positive and the negative part are both zero on the boundary, unless they are lifted."""
    points, cells = dm.kuhn_mesh(2, 1)
    net, ulp = dm.from_arrays(points + 2**20, cells, points[cells, 0], 1), np.spacing(2.0**20)
    found = run_layers(net.narrow(), np.array([[2**20 - 24 * ulp, 2**20 + 0.5]]))
    assert abs(found + 24 * ulp) < 2 * ulp
