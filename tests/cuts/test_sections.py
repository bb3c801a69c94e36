"""Integrals over planes and segments, against formulas."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.domain import sections
from tests.support.meshes import jiggled


def cube(dim, count=4, share=0.0, far=0.0, dtype=float):
    points, cells = jiggled(dim, count, share)
    return dm.from_arrays((points + far).astype(dtype), cells, lambda x: (x[:, 0] - far) ** 2, 2)


# Each has a point, a normal, the area, and the integral of x².
PLANES = [
    ([0.3], [2], 1, 0.09),
    ([1], [-1], 1, 1),
    ([0.5, 0], [1, 0], 1, 1 / 4),
    ([0, 0], [1, -1], 2**0.5, 2**0.5 / 3),
    ([0, 0], [0, 1], 1, 1 / 3),
    ([0, 0], [0, -1], 1, 1 / 3),
    ([0, 0], [1, 1], 0, 0),
    ([0, 0, 0.25], [0, 0, 1], 1, 1 / 3),
    ([0, 0, 1], [0, 0, -3], 1, 1 / 3),
    ([0, 0, 0], [1, -1, 0], 2**0.5, 2**0.5 / 3),
    ([1, 0, 0], [1, 1, 1], 3**0.5 / 2, 3**0.5 / 12),
    ([0.5, 0.5, 0.5], [1, 1, 1], 3**1.5 / 4, 3**1.5 / 4 * 23 / 72),
    ([0, 0, 2], [0, 0, 1], 0, 0),
]


@pytest.mark.parametrize(("point", "normal", "area", "integral"), PLANES)
def test_a_plane_through_vertices_facets_and_the_boundary(point, normal, area, integral):
    for share, far in (0, 0), (1e-15, 0), (3e-14, 0), (0.2, 0), (0, 2.0**20):
        net = cube(len(point), share=share, far=far)
        points, weights, normals = net.quadrature(2, plane=(np.add(point, far), normal))
        tolerance = 1e-13 + 4 * np.spacing(far)
        assert weights.sum() == pytest.approx(area, abs=1e-13)
        assert weights @ net(points) == pytest.approx(integral, abs=tolerance)
        assert np.allclose(normals, normal / np.linalg.norm(normal), rtol=0, atol=1e-15)
        assert normals.shape == points.shape


# Each has its ends, the length in the cube, and the integral of x².
SEGMENTS = [
    ([2], [0.25], 0.75, 63 / 192),
    ([-1, 0.5], [2, 0.5], 1, 1 / 3),
    ([0, 0], [0, 1], 1, 0),
    ([-1, -1], [0.5, 0.5], 0.5**0.5, 0.5**0.5 / 12),
    ([0, 2], [1, 2], 0, 0),
    ([-1e9, 0.25, 0.5], [1e9, 0.25, 0.5], 1, 1 / 3),
    ([0, 1, 1], [1, 1, 1], 1, 1 / 3),
    ([2, 2, 2], [0, 0, 0], 3**0.5, 3**-0.5),
    ([0, 0.5 - 2e-15, 0.3], [1, 0.5 + 2e-14, 0.3], 1, 1 / 3),
]


@pytest.mark.parametrize(("a", "b", "length", "integral"), SEGMENTS)
def test_a_segment_along_edges_and_through_vertices(a, b, length, integral):
    for share in (0, 1e-15, 3e-14, 0.2):
        net = cube(len(a), share=share)
        points, weights = net.quadrature(2, segment=(a, b))
        assert weights.sum() == pytest.approx(length, abs=1e-13)
        assert weights @ net(points) == pytest.approx(integral, abs=1e-13)


def test_a_section_sees_each_cell_s_own_value_and_no_hole():
    points, cells = dm.kuhn_mesh(2, 5)
    steps = np.floor(5 * points[cells].mean(axis=1)[:, :1])
    is_kept = steps[:, 0] != 2
    net = dm.from_arrays(points, cells[is_kept], steps[is_kept], 0)
    for option in {"plane": ([0, 0.33], [0, 1])}, {"segment": ([0, 0.33], [1, 0.33])}:
        x, weights = net.quadrature(0, **option)[:2]
        assert weights @ net(x) == pytest.approx((0 + 1 + 3 + 4) / 5, abs=1e-14)


def test_a_float32_boundary_and_a_flat_mesh_take_a_plane_as_it_was_meant():
    points, cells = dm.kuhn_mesh(2, 3)
    rounded = dm.from_arrays(np.float32(0.7 * points), cells, lambda x: x[:, 0], 1)
    assert rounded.quadrature(0, plane=([0.7, 0], [1, 0])).weights.sum() == pytest.approx(0.7)
    flat = dm.from_arrays(np.insert(points, 2, 0.25, axis=1), cells, lambda x: x[:, 0], 1)
    x, weights, normals = flat.quadrature(1, plane=([0.5, 0, 0], [1, 0, 1]))
    assert weights @ flat(x) == pytest.approx(0.25) and (normals == [1, 0]).all()


def test_a_section_looks_at_the_cells_that_it_meets(monkeypatch):
    net = cube(2, count=64)
    seen = []
    real = sections.simplex_pieces
    monkeypatch.setattr(sections, "simplex_pieces", lambda *a: seen.append(len(a[1])) or real(*a))
    net.quadrature(1, plane=([0.3, 0.3], [0, 1]))
    assert seen == [128]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"plane": ([0, 0], [0, 0])}, "normal"),
        ({"plane": [0, 1, 0]}, "pair"),
        ({"plane": ([0, 0], [0, 1, 0])}, "coordinates"),
        ({"plane": ([0, np.nan], [0, 1])}, "NaN"),
        ({"segment": ([0, 1], [0, 1])}, "two points"),
        ({"segment": ([0, 1, 0], [0, 1, 1])}, "leaves the plane"),
        ({"segment": ([0, 0], [1, 1]), "boundary": True}, "only one"),
    ],
)
def test_a_section_that_means_nothing_is_refused(options, words):
    with pytest.raises(dm.Error, match=words):
        cube(2).quadrature(1, **options)
