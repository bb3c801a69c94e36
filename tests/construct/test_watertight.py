"""The plain layers in the shell around vertices and edges, where the other constructions fail."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_mlp as dm
from tests.support import meshes
from tests.support.meshes import near_faces, polynomial
from tests.support.witness import multiplied_out, relative_error, run_layers, run_mlp


def noisy(dim, n, noise, seed=0):
    points, cells = dm.kuhn_mesh(dim, n)
    return points + np.random.default_rng(seed).uniform(-noise, noise, points.shape), cells


def cracked(dim):
    points, cells = dm.kuhn_mesh(dim, 2)
    return meshes.side_by_side((points, cells), (points + np.eye(dim)[0], cells))


def notched(dim, angle):
    """Two parts that meet in one vertex or edge, with a sharp notch between them."""
    half = np.array([[0, 0, 0], [1, angle, 0], [0, 1, 0], [0, 0, 1.0]])[: dim + 1, :dim]
    cell = np.arange(dim + 1)[None]
    return meshes.side_by_side((half + 0.3, cell), (half * [1, -1, 1][:dim] + 0.3, cell))


MESHES = {
    "Delaunay 2D": meshes.delaunay(2, 60),
    "Delaunay 3D": meshes.delaunay(3, 12),
    "holes": meshes.with_holes(2, 2),
    "tunnel": meshes.with_holes(3, 1),
    "noisy square": noisy(2, 6, 5e-15),
    "noisy cube": noisy(3, 2, 1e-14),
    "cracked square": cracked(2),
    "cracked cube": cracked(3),
    "notch 2D": notched(2, 1e-4),
    "notch 3D": notched(3, 1e-3),
}


def wrong(found, expected):
    return np.count_nonzero(~(np.abs(found - expected) < 1e-9 * np.abs(expected).max()))


@pytest.mark.parametrize("basis", ["lattice", "signed"])
@pytest.mark.parametrize("name", MESHES)
def test_no_point_is_wrong(name, basis, rng):
    mesh = MESHES[name]
    function, x = polynomial(mesh, 2), near_faces(mesh, 5000, rng)
    net = dm.from_arrays(*mesh, function, 2, construction="watertight", basis=basis)
    layers = net.layers()
    assert layers.W20.shape[::-1] == net.widths and len(layers.W3) == 1
    assert wrong(run_layers(layers, x)[:, 0], function(x)) == 0
    assert wrong(run_mlp(net.mlp(), x[:1000])[:, 0], function(x[:1000])) == 0
    assert wrong(net(x), function(x)) == 0
    assert wrong(dm.from_arrays(*mesh, function, 2).forward(x), function(x)) > 0


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("name", ["holes", "tunnel", "cracked cube"])
def test_a_discontinuous_function_takes_one_cell_s_value(name, degree, rng):
    mesh = MESHES[name]
    values = rng.uniform(1, 2, (len(mesh[1]), mesh[1].shape[1] ** degree))
    net = dm.from_arrays(*mesh, values, degree, construction="watertight")
    x = np.vstack([meshes.everywhere(mesh), near_faces(mesh, 2000, rng)])
    incident = meshes.incident_values(mesh, values, degree, x)
    for weights in [net.layers()] + [net.narrow()] * degree if degree else [net.layers()]:
        assert np.nanmin(np.abs(incident - run_layers(weights, x)), axis=1).max() < 1e-9
    on_faces = meshes.everywhere(mesh)
    assert relative_error(multiplied_out(net, on_faces), net(on_faces)) < 1e-12


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    dim=st.integers(2, 3),
    seed=st.integers(0, 2**16),
    noise=st.sampled_from([0, 1e-15, 1e-14, 1e-13, 1e-10, 0.05]),
    stretch=st.sampled_from([1, 7, 30]),
    shift=st.sampled_from([0, -0.5, 40]),
)
def test_a_search_finds_no_wrong_point(dim, seed, noise, stretch, shift):
    rng = np.random.default_rng(seed)
    points, cells = noisy(dim, 6 - dim, noise, seed)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if seed % 2 else np.eye(dim)
    mesh = points * [stretch, 1, 1][:dim] @ turn + shift, cells[rng.random(len(cells)) < 0.8]
    function, x = polynomial(mesh, 1), near_faces(mesh, 1500, rng)
    net = dm.from_arrays(*mesh, function, 1, construction="watertight")
    assert wrong(multiplied_out(net, x), function(x)) == 0


@pytest.mark.parametrize(("dim", "factor"), [(2, 2), (3, 6)])
def test_the_width_and_the_outside(dim, factor, rng):
    for mesh in (dm.kuhn_mesh(dim, 1), meshes.jiggled(dim, 3), meshes.with_holes(dim, 1)):
        net = dm.from_arrays(*mesh, polynomial(mesh, 2), 2, construction="watertight")
        assert net.widths[1] <= factor * len(dm.lattice(dim, 2)) * len(mesh[1])
        beyond = np.vstack(
            [mesh[0][mesh[0][:, 0] == 1] + 1e-9, 2 + 1e6 * rng.random((50, dim)) ** 9]
        )
        assert not multiplied_out(net, beyond).any()


def test_what_leaves_no_room_for_guards_is_refused():
    points, cells = dm.kuhn_mesh(3, 2)
    square = dm.kuhn_mesh(2, 2)
    slit = meshes.side_by_side(square, (square[0] + [1 + 5e-14, 0.2], square[1]))
    for mesh, fault in [
        ((points * [1, 1, 1e-5], cells), "too thin"),
        (slit, "another part"),
        (dm.kuhn_mesh(4, 1), "three dimensions"),
        ((points, cells[:1, :3]), "embedded"),
    ]:
        with pytest.raises(dm.Error, match=f"watertight.*{fault}|{fault}.*watertight"):
            dm.from_arrays(*mesh, lambda x: x[:, 0], 1, construction="watertight")
