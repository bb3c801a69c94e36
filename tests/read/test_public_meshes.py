"""Random Lagrange functions on other people's meshes, at every kind of point."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.meshes import FLAT_OR_SOLID, shared_mesh, subsimplices, tolerance
from tests.support.witness import relative_error, run_layers


def nearby_rows(layers, x):
    """`layers` less the neurons that cannot fire in the box around `x`, by interval arithmetic."""
    centre, half = (x.max(axis=0) + x.min(axis=0)) / 2, np.ptp(x, axis=0) / 2
    t = layers.W1 @ centre + layers.b1
    spread = np.abs(layers.W1) @ (half + 1e-9 * np.abs(centre).max())
    low, high = t - spread, t + spread
    gates = layers.W20 @ (1.0 * (low > 0) + (high > 0)) + abs(layers.W20) @ (
        1.0 * (high > 0) - (low > 0)
    )
    low, high = low.clip(min=0), high.clip(min=0)
    ramps = layers.W21 @ (low + high) + abs(layers.W21) @ (high - low)
    rows = np.flatnonzero((gates + ramps) / 2 + layers.b2 > -0.01)
    W20, W21 = layers.W20[rows], layers.W21[rows]
    used = np.union1d(W20.indices, W21.indices)
    hidden = (layers.W1[used], layers.b1[used], W20[:, used], W21[:, used], layers.b2[rows])
    return dm.Layers(*hidden, layers.W3[:, rows], layers.degree)


def run_everywhere(layers, x):
    """The plain forward pass, made affordable by halving the points and dropping dead neurons."""
    if len(x) <= 64:
        return run_layers(layers, x)
    layers, outputs = nearby_rows(layers, x), np.empty((len(x), len(layers.W3)))
    for half in np.array_split(np.argsort(x[:, np.ptp(x, axis=0).argmax()]), 2):
        outputs[half] = run_everywhere(layers, x[half])
    return outputs


@pytest.mark.sampled(11)
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("name", FLAT_OR_SOLID)
def test_no_point_is_wrong(name, degree):
    mesh = shared_mesh(name)
    u = fem.random_function(fem.to_dolfinx(mesh), ("Lagrange", degree))
    net = dm.convert(u)
    x, expected = fem.sample(u, fem.face_centres(net.dim))
    assert relative_error(net(x), expected) < tolerance(mesh)

    # The vertices and face centres of a cell are found again from its neighbours.
    _, distinct = np.unique(x.astype(np.float32), axis=0, return_index=True)
    layers = net.assemble().layers()
    outputs = run_everywhere(layers, x[distinct, : net.dim])[:, 0]
    assert relative_error(outputs, expected[distinct]) < tolerance(mesh)
    few = distinct[:: len(distinct) // 12]
    plain = run_layers(layers, x[few, : net.dim])[:, 0]
    assert np.abs(plain - expected[few]).max() < tolerance(mesh)

    cells, size = mesh[1], len(dm.lattice(net.dim, degree))
    boundary_facets = np.count_nonzero(subsimplices(cells, net.dim - 1)[1] == 1)
    assert size * len(cells) <= net.widths[1] <= size * (len(cells) + 2 * boundary_facets)


def test_a_closed_surface():
    mesh = shared_mesh("knot-surface")
    u = fem.random_function(fem.to_dolfinx(mesh), ("Lagrange", 2))
    net, (x, expected) = dm.convert(u), fem.sample(u, fem.face_centres(2))
    assert (net.dim, net.tdim, net.construction) == (3, 2, "auto")
    assert relative_error(net(x), expected) < 1e-12
    assert relative_error(net.assemble().forward(x), expected) < 1e-11
