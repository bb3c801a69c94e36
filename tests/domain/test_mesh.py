"""The mesh and the boundary of networks from arrays, and of earlier formats."""

import shutil

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.domain import sampling
from tests.store.test_round_trip import SAVED
from tests.support.meshes import side_by_side

SLIT = (
    np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5], [0, 0]]),
    np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 5, 4]]),
)


def perimeter(net):
    return pytest.approx(net.quadrature(0, boundary=True).weights.sum(), 1e-13)


@pytest.mark.parametrize("offset", [0, 1e-16])
def test_a_slit(offset, tmp_path):
    points = SLIT[0] + offset * np.eye(6)[5][:, None]
    dm.from_arrays(points, SLIT[1], np.arange(4.0)[:, None], 0).save(tmp_path)
    net = dm.load(tmp_path)
    assert np.array_equal(net.mesh.nodes, points) and np.array_equal(net.mesh.cells, SLIT[1])
    assert perimeter(net) == 4 + 2**0.5
    assert net.distance([0.3, 0.2]) == pytest.approx(-0.1 / 2**0.5)

    x, normals = net.sample(4000, boundary=True, seed=0, normals=True)
    on_slit = np.abs(x[:, 0] - x[:, 1]) < 1e-12
    assert on_slit.mean() == pytest.approx(2**0.5 / (4 + 2**0.5), abs=0.02)
    assert np.array_equal(net(x[on_slit]), np.where(normals[on_slit, 1] > 0, 0, 3))


@pytest.mark.parametrize("dim", [1, 3, 5])
def test_the_mesh_is_the_arrays(dim, tmp_path, rng):
    points, cells = dm.kuhn_mesh(dim, 1)
    cells = rng.permuted(cells, axis=1)[::-1]
    dm.from_arrays(points, cells, lambda x: x[:, 0], 0).save(tmp_path)
    mesh = dm.load(tmp_path).mesh
    assert np.array_equal(mesh.nodes, points) and np.array_equal(mesh.cells, cells)
    assert mesh.cell_type == {1: "interval", 3: "tetrahedron", 5: "simplex"}[dim]
    assert mesh.facet_tags.shape == cells.shape and mesh.degree == 1


@pytest.mark.parametrize(("low", "high"), [(0, 0.5), (0.25, 0.75), (0.1, 0.2)])
def test_a_block_that_covers_a_side_in_part_has_the_boundary_of_ds(low, high):
    points, cells = dm.kuhn_mesh(2, 1)
    mesh = side_by_side((points, cells), (points * [1, high - low] + [1, low], cells))
    net = dm.from_arrays(*mesh, lambda x: x, 1, construction="averaged")
    assert perimeter(net) == 6 + 2 * (high - low)
    x, weights, normals = net.quadrature(1, boundary=True)
    assert weights @ (net(x) * normals).sum(axis=1) == pytest.approx(2 * (1 + high - low))


def test_drawing_again_makes_nothing_anew_and_gives_the_same_points(monkeypatch):
    net = dm.from_arrays(*dm.kuhn_mesh(2, 8), lambda x: x[:, 0], 1)
    first = [net.sample(50, boundary, seed=3) for boundary in (False, True)]
    monkeypatch.setattr(sampling, "_patches_of", None)
    assert np.array_equal(first, [net.sample(50, boundary, seed=3) for boundary in (False, True)])
    with pytest.raises(dm.Error, match="Only facets have normals"):
        net.sample(5, normals=True)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_earlier_formats_have_their_boundary_and_say_what_they_lack(version, tmp_path):
    dm.load(SAVED / f"version-{version}.mlp").save(tmp_path)
    for net in (dm.load(SAVED / f"version-{version}.mlp"), dm.load(tmp_path)):
        assert perimeter(net) == 4 + 4 / 3
        assert net.distance([0.5, 0.5]) == pytest.approx(1 / 6)
        for wrong in (lambda net=net: net.mesh, lambda net=net: net.part(1)):
            with pytest.raises(dm.Error, match="format"):
                wrong()


def test_a_series_of_format_3_goes_on(tmp_path):
    folder = shutil.copytree(SAVED / "series-3.mlp", tmp_path / "u")
    dm.load(folder).at(1).save(folder, time=3)
    series = dm.load(folder)
    x = [[0.1, 0.9], [0.9, 0.2]]
    assert series["heat"].at(2.5)(x) == pytest.approx(1.5 * np.prod(x, axis=1))
    assert np.array_equal(series.at(1).locate(x), series.at(3).locate(x))
