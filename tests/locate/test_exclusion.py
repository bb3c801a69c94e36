"""A point beside a thin cell is proved outside without halving, and no point of the cell is."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.locate.exclusion import miss_origin
from dolfinx_mlp.shapes import halving
from tests.support import fem
from tests.support.curved import (
    mapped_forward,
    on_faces_with_normals,
    pipe,
    polar,
    reference_points,
    thin_cell,
)
from tests.support.internals import tables_of


@pytest.mark.parametrize(
    "cell", fem.curvable("triangle", "quadrilateral", "tetrahedron", "prism", "hexahedron")
)
def test_no_point_of_a_thin_cell_is_excluded(cell, rng):
    shares_proved = []
    for thickness in np.logspace(-7, -1, 7):
        domain = thin_cell(cell, 2, thickness, rng, most_bend=0.15)
        maps = tables_of(dm.convert(fem.random_function(domain, ("DG", 0)))).mesh.maps
        feet, normals = on_faces_with_normals(domain, rng)
        inside = np.vstack([mapped_forward(domain, reference_points(cell, 100)), feet])
        x = np.vstack([inside, feet + 1e-3 * thickness * normals])
        controls = maps.control_points() - x[:, None]
        misses = miss_origin(maps.shape, 2, controls, np.full(len(x), 1e-14))
        assert not misses[: len(inside)].any()
        shares_proved.append(misses[len(inside) :].mean())
    assert max(shares_proved) > 0.9


@pytest.mark.parametrize("cell", fem.curvable("tetrahedron", "prism", "hexahedron"))
def test_points_on_the_true_circle_need_no_halving(cell, rng, monkeypatch):
    net = dm.convert(fem.random_function(pipe(cell, 1e-4), ("DG", 0)))
    # Between its nodes, a parabola through three points of a circle runs inside that.
    angles = 2 * np.pi * (rng.integers(64, size=300) + rng.uniform(0.1, 0.9, 300)) / 64
    monkeypatch.delattr(halving, "halve")
    for radius in (1, 1.001, 1 - 2e-4):
        assert np.isnan(net(np.column_stack([polar(radius, angles), rng.random(300)]))).all()
