"""Each construction's values on the skeleton, against brute force."""

from math import comb, factorial

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support.meshes import (
    CONSTRUCTIONS,
    delaunay,
    everywhere,
    incident_values,
    jiggled,
    points_on,
    polynomial,
    shuffled,
    subsimplices,
    tolerance,
    with_holes,
    without,
)
from tests.support.witness import assert_exact, multiplied_out, relative_error, same_hidden_layers

MESHES = {
    "line": delaunay(1, 9),
    "square": delaunay(2, 30),
    "ring": with_holes(2, 1),
    "cube": delaunay(3, 12),
    "tunnel": with_holes(3, 1),
    "4d": jiggled(4, 1),
    "5d": dm.kuhn_mesh(5, 1),
}
# Each dimension compiles kernels of its own, and the fifth takes the same paths as the fourth.
NAMES = [pytest.param(name, marks=pytest.mark.sweep) if name == "5d" else name for name in MESHES]


def broken(mesh, degree, construction):
    """A discontinuous function's network, points everywhere, and each cell's value there."""
    values = np.random.default_rng(0).uniform(
        1, 2, (len(mesh[1]), len(dm.lattice(mesh[0].shape[1], degree)))
    )
    x = np.random.default_rng(0).permutation(everywhere(mesh))[:400]
    net = dm.from_arrays(*mesh, values, degree, construction=construction)
    return net, x, incident_values(mesh, values, degree, x)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("degree", [0, 2])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("construction", ["auto", "half-open"])
def test_one_incident_cell_gives_the_value(construction, name, degree):
    mesh = shuffled(MESHES[name])
    net, x, candidates = broken(mesh, degree, construction)
    chosen = np.nanargmin(np.abs(candidates - net(x)[:, None]), axis=1)
    assert_exact(net, x, candidates[np.arange(len(x)), chosen], tolerance(mesh))


@pytest.mark.parametrize("degree", [0, 2])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("construction", ["averaged", "prescribed-skeleton"])
def test_the_mean_of_the_incident_cells(construction, name, degree):
    mesh = shuffled(MESHES[name])
    net, x, candidates = broken(mesh, degree, construction)
    assert_exact(net, x, np.nanmean(candidates, axis=1), tolerance(mesh))


@pytest.mark.parametrize("degree", [0, 2])
@pytest.mark.parametrize("name", NAMES)
def test_zero_skeleton(name, degree):
    points, cells = mesh = shuffled(MESHES[name])
    function = polynomial(mesh, degree)
    net = dm.from_arrays(*mesh, function, degree, construction="zero-skeleton")
    x = everywhere(mesh)
    inside = np.arange(len(x)) >= len(x) - len(cells)
    assert_exact(net, x, function(x) * inside, tolerance(mesh))
    assert not multiplied_out(net, x[~inside]).any() and not net(x[~inside]).any()
    assert net.widths[1] == comb(points.shape[1] + degree, degree) * len(cells)


@pytest.mark.parametrize("dim", [2, 3])
def test_interior_is_right_off_the_boundary_at_the_papers_width(dim):
    points, cells = mesh = with_holes(dim, 2)
    function = polynomial(mesh, 2)
    net = dm.from_arrays(*mesh, function, 2, construction="interior")
    assert net.widths[1] == comb(dim + 2, 2) * len(cells)
    facets, holders = subsimplices(cells, dim - 1)
    for j in range(dim + 1):
        faces = subsimplices(cells, j)[0]
        outer = (
            {tuple(face) for face in subsimplices(facets[holders == 1], j)[0]} if j < dim else ()
        )
        x = points_on(points, faces[[tuple(face) not in outer for face in faces]])
        assert_exact(net, x, function(x))
    x = everywhere(mesh)
    assert (multiplied_out(net, x) == 0).any()
    assert relative_error(net(x), function(x)) < 1e-12


@pytest.mark.parametrize("name", ["line", "ring", "tunnel", "4d"])
def test_prescribed_skeleton_takes_independent_data_on_every_subsimplex(name):
    points, cells = mesh = shuffled(MESHES[name])
    dim, calls = points.shape[1], []

    def data(x, simplices):
        calls.append(simplices.shape[1] - 1)
        label = np.cos(40 * simplices.mean(axis=1).sum(axis=1))[:, None]
        return np.stack([label * x[..., 0] ** 2, label + x[..., -1]], axis=-1)

    net = dm.from_arrays(
        *mesh,
        lambda x: np.full((len(x), 2), 7),
        2,
        construction="prescribed-skeleton",
        skeleton=data,
    )
    assert calls == list(range(dim))
    width = 0
    for j in range(dim + 1):
        faces = subsimplices(cells, j)[0]
        x, width = points_on(points, faces), width + comb(j + 2, 2) * len(faces)
        expected = data(x[:, None], points[faces])[:, 0] if j < dim else np.full((len(x), 2), 7.0)
        assert_exact(net, x, expected, tolerance(mesh))
    assert net.widths[1] == width


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda x, _: np.sin(x[..., 0]), "not a polynomial of degree 2"),
        (lambda x, _: x, "shape"),
        (lambda x, _: np.full(x.shape[:2], np.nan), "NaN"),
        (3.0, "function"),
    ],
)
def test_bad_skeleton_data_are_refused(data, cause):
    with pytest.raises(dm.Error, match=cause):
        dm.from_arrays(
            *MESHES["ring"], lambda x: x[:, 0], 2, construction="prescribed-skeleton", skeleton=data
        )


SIZES = [(1, 37), (2, 7), (2, 37), (3, 7), (4, 3)]
SIZES += [
    pytest.param(*size, marks=pytest.mark.sweep) for size in [(2, 300), (3, 23), (4, 7), (5, 3)]
]


@pytest.mark.parametrize(("dim", "n"), SIZES)
def test_kuhn_widths_equal_the_papers(dim, n):
    mesh = dm.kuhn_mesh(dim, n)
    net = dm.from_arrays(*mesh, lambda x: x[:, 0], 1, construction="half-open")
    assert net.widths == (2 * dim**2 * n - dim**2 + 3 * dim, factorial(dim + 1) * n**dim)
    x = np.random.default_rng(0).permutation(mesh[0])[:40]
    assert_exact(net, x, x[:, 0])


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_hidden_layers_depend_on_neither_the_function_nor_the_numbering(construction):
    mesh = with_holes(2, 1)
    one, other = (
        dm.from_arrays(
            *shuffled(mesh, seed), polynomial(mesh, 2, seed), 2, construction=construction
        ).layers()
        for seed in (1, 2)
    )
    assert same_hidden_layers(one, other)
    assert not np.allclose(one.W3, other.W3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("stretch", [1, 1e6])
def test_auto_finds_the_star_point_of_a_thin_l_shape(dim, stretch):
    points, cells = without(dm.kuhn_mesh(dim, 8), lambda x: (x[:, :2] > 1 / 8).all(axis=1))
    mesh = (points * np.array([stretch, 1, 1][:dim]), cells)
    function, x = polynomial(mesh, 1), everywhere(mesh)
    net = dm.from_arrays(*mesh, function, 1)
    assert net.widths[1] == (dim + 1) * len(cells)
    assert_exact(net, x, function(x), tolerance(mesh))


def test_autos_extra_width_grows_with_the_boundary():
    def extra(n):
        mesh = without(dm.kuhn_mesh(2, 6 * n), lambda x: (np.abs(x - 0.5) < 1 / 6).all(axis=1))
        return dm.from_arrays(*mesh, lambda x: x[:, 0], 2).widths[1] - 6 * len(mesh[1])

    assert 0 < extra(8) <= 2.1 * extra(4)
