"""The largest and the least value, against formulas and exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_mlp as dm
from dolfinx_mlp.domain import extrema
from tests.support.meshes import jiggled


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("scale", [1, -1e-200, 1e200])
def test_a_peak_between_the_nodes_and_a_trough_in_a_corner(dim, scale):
    peak = np.array([0.31, 0.57, 0.43, 0.52])[:dim]
    net = dm.from_arrays(*jiggled(dim, 2), lambda x: scale * (3 - ((x - peak) ** 2).sum(1)), 2)
    top, bottom = (net.max(), net.min()) if scale > 0 else (net.min(), net.max())
    assert top.value / scale == pytest.approx(3, abs=1e-12)
    assert np.allclose(top.point, peak, atol=1e-5)
    assert 3 <= top.bound / scale <= 3 + 3e-6
    corner = 1.0 * (peak < 0.5)
    least = 3 - ((corner - peak) ** 2).sum()
    assert np.allclose(bottom.point, corner, atol=1e-12)
    assert least - 3e-6 <= bottom.bound / scale < least == pytest.approx(bottom.value / scale)


@given(st.integers(1, 3), st.integers(0, 5), st.sampled_from([(), (2,)]), st.integers(0, 2**16))
def test_no_point_of_a_random_function_passes_the_bounds(dim, degree, shape, seed):
    rng = np.random.default_rng(seed)
    points, cells = jiggled(dim, 2 if dim < 3 else 1, seed=seed)
    values = rng.normal(size=(len(cells), len(dm.lattice(dim, degree)), *shape))
    net = dm.from_arrays(points, cells, values, degree)
    # Many of these lie on vertices, edges and facets.
    weights = rng.dirichlet(np.full(dim + 1, 0.3), (len(cells), 300))
    found = net((weights @ points[cells]).reshape(-1, dim))
    found = np.linalg.norm(found, axis=1) if shape else found
    top, bottom = net.max(), net.min()
    size = max(abs(top.value), abs(bottom.value))
    assert bottom.bound <= found.min() and found.max() <= top.bound
    assert 0 <= top.bound - top.value <= 1e-6 * size >= bottom.value - bottom.bound >= 0


def test_the_bound_allows_for_rounding():
    """In exact arithmetic this parabola rises above its nodes by less than their last digit."""
    ends = np.nextafter(0.7, 0)
    net = dm.from_arrays([0, 1], [[0, 1]], [[ends, 0.7, 0.7]], 2)
    assert Fraction(net.max().bound) >= Fraction(0.7) + (Fraction(0.7) - Fraction(ends)) / 8


def test_norms_components_and_complex_values():
    def vector(x):
        return np.column_stack([x[:, 0] - 0.3, 1e-9j * (x[:, 1] - 0.6) + 1e-9 * x[:, 0] ** 2])

    net = dm.from_arrays(*jiggled(2, 3), vector, 2)
    assert net.max().value == pytest.approx(0.7) and net.min(component=0).bound == 0
    assert net.min(component=0).value < 1e-7
    assert net.max(component=[-1]).value == pytest.approx(1e-9 * np.hypot(0.6, 1), abs=0)
    slopes = dm.from_arrays(*jiggled(2, 3), lambda x: x * x[:, ::-1] ** 2, 3).grad()
    assert slopes.max(component=(0, 1)).value == pytest.approx(2)
    assert slopes.max().value == pytest.approx(10**0.5)


def test_a_ridge_ends_with_a_warning_and_a_bound_that_holds(monkeypatch):
    channel = dm.from_arrays(*jiggled(3, 2), lambda x: x[:, 1] * (0.9 - x[:, 1]), 2)
    assert 0 <= channel.max(1e-3).bound - 0.2025 <= 2e-4
    monkeypatch.setattr(extrema, "MOST_NUMBERS", 2**14)
    with pytest.warns(UserWarning, match="has stopped"):
        value, _, bound = channel.max(1e-9)
    assert value == pytest.approx(0.2025, abs=1e-14) and 1e-9 < bound - value < 1e-2


def test_the_best_cell_may_lie_in_any_chunk(monkeypatch):
    monkeypatch.setattr(extrema, "CHUNK_NUMBERS", 20)
    points, cells = dm.kuhn_mesh(1, 50)
    values = np.zeros((50, 3))
    values[3] = [1.1, 1.1, 1.1]
    values[41] = [0, 1, 1]
    assert dm.from_arrays(points, cells, values, 2).max().value == pytest.approx(1.125)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tolerance": 0}, "positive"),
        ({"component": 2}, "index into"),
        ({"component": (0, 0)}, "index into"),
        ({"component": True}, "index into"),
        ({"facets": 3}, "tag"),
    ],
)
def test_what_has_no_extremum_is_refused(options, words):
    with pytest.raises(dm.Error, match=words):
        dm.from_arrays(*dm.kuhn_mesh(2, 1), lambda x: x, 1).max(**options)
