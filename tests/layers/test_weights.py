"""The weights as a network that can be called and printed, and how large they get."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.polynomial.bases import collocation_matrix
from tests.store.test_pickles import VALUES, X, unpickle
from tests.support.bands import blended, rates, relu_network
from tests.support.meshes import everywhere, jiggled, with_holes
from tests.support.witness import ramp, relative_error, run_layers, run_mlp


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("construction", ["auto", "averaged", "watertight"])
def test_every_form_multiplies_itself_out(construction, unit, rng):
    mesh = with_holes(2, 1)
    net = dm.from_arrays(*mesh, unit * rng.random((16, 3, 2, 2)), 1, construction=construction)
    x = np.vstack([everywhere(mesh), rng.uniform(-1, 2, (37, 2))])
    forms = [(w, run_layers(w, x)) for w in (net.layers(), net.narrow())]
    forms += [
        (net.mlp(), run_mlp(net.mlp(), x)),
        (net.relu(0.01), run_mlp(net.relu(0.01), x, ramp)),
    ]
    for w, outputs in forms:
        if construction == "averaged":
            outputs = outputs[:, :-1] / np.where(outputs[:, -1:].real > 0.5, outputs[:, -1:], 1)
        assert relative_error(pickle.loads(pickle.dumps(w))(x), outputs.reshape(-1, 2, 2)) < 1e-12
        assert w([0.1, 0.1]).shape == (2, 2) and w(np.empty((0, 2))).shape == (0, 2, 2)
        assert np.isnan(w([np.nan, 0])).all() and not w([np.inf, 0]).any()


def test_counts_and_the_summary():
    net = dm.from_arrays(*jiggled(2, 3), lambda x: x[:, 0], 2)
    w = net.layers()
    dense = [w.W1, w.b1, w.W20.toarray(), w.W21.toarray(), w.b2, w.W3]
    assert w.nonzeros == sum(map(np.count_nonzero, dense))
    assert f"{w.nonzeros:,} nonzero" in repr(w) and f"largest {np.abs(w.W3).max():.3g}" in repr(w)
    assert "parameters" not in repr(net) and "nonzeros" in repr(net)
    with pytest.raises(dm.Error, match="do not fit"):
        replace(w, b2=w.b2[1:])([0.1, 0.1])


def test_weights_of_the_first_release_can_be_called():
    for name in ("layers", "mlp"):
        assert relative_error(unpickle(name)(X)[:, 0], VALUES) < 1e-12
    relu = unpickle("network").relu(1e-3)
    bare = dm.MLP(relu.W1, relu.b1, relu.W2, relu.b2, relu.W3, relu.degree)
    assert relative_error(bare(X), run_mlp(relu, X, ramp)) < 1e-12


@pytest.mark.parametrize("basis", ["paper", "lattice", "signed"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 5), (3, 3)])
def test_each_layer_s_weights_are_within_their_bound(dim, degree, basis, rng):
    """The bounds of docs/mathematics.md, on a graded mesh far from the origin."""
    points, cells = dm.kuhn_mesh(dim, 3)
    points = 50 * points**3 + 200
    values = 7 * rng.choice([-1.0, 1], (len(cells), len(dm.lattice(dim, degree))))
    w = dm.from_arrays(points, cells, values, degree, basis=basis).layers()
    slopes = np.linalg.inv(points[cells[:, 1:]] - points[cells[:, :1]])
    heights = 1 / np.linalg.norm(np.dstack([slopes, slopes.sum(axis=2)]), axis=1)
    ceiling = 1.25 * (degree + 1 if basis == "paper" else 1)
    growth = np.abs(np.linalg.inv(collocation_matrix(basis, dim, degree))).sum(axis=1).max()
    for found, bound in [
        (w.W1, 1 / heights.min()),
        (w.b1, np.linalg.norm(points, axis=1).max() / heights.min()),
        (w.W20.data, ceiling),
        (w.W21.data, 4 * ceiling * np.sqrt(heights.max() / heights.min())),
        (w.b2, 2 * (dim + 1) * ceiling),
        (w.W3, 7 * growth * (1 + 1e-9)),
    ]:
        assert bound / 100 < np.abs(found).max() <= bound


@pytest.mark.parametrize("p", [1, 2, 4])
def test_the_rates_of_continuous_gates(p):
    assert np.allclose(rates(relu_network, p), [1 / p, 1 / p - 1], atol=0.02)
    # Ramps that sum to one mend the facets, and leave the vertices: in H¹ the error stays.
    assert np.allclose(rates(blended, p), [2 / p, 2 / p - 1], atol=0.02)
