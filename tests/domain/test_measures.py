"""Integrals and heights on meshes whose answers are known by formula."""

import re

import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import create, grid
from tests.support.processes import ROOT


def trapezoid(x):
    return np.column_stack([x[:, 0] * (1 + x[:, 1]), x[:, 1]])


def test_a_rule_on_a_mapped_cell_allows_for_the_jacobian():
    net = dm.convert(fem.random_function(grid("quadrilateral", 1, trapezoid), ("P", 1)))
    points, weights = net.quadrature(1)
    # The width at the height y is 1 + y, and y·(1 + y) integrates to 5/6.
    assert weights @ points[:, 1] == pytest.approx(5 / 6, rel=1e-13)


def test_mapped_cells_that_meet_at_a_hanging_node_have_no_boundary_there():
    """A trapezoid stands on two squares, whose common vertex is in the middle of its base."""
    points = np.array([[0, 0], [1, 0], [0, 1], [2, 1], [0.5, 0], [0, -0.5], [0.5, -0.5], [1, -0.5]])
    domain = create("quadrilateral", 1, points, [[0, 1, 2, 3], [5, 6, 0, 4], [6, 7, 4, 1]])
    net = dm.convert(fem.random_function(domain, ("DG", 0)))
    assert not net.has_layers
    assert net.quadrature(1, boundary=True).weights.sum() == pytest.approx(5 + 2**0.5, rel=1e-13)


def test_a_flat_mesh_keeps_its_height_in_vtk():
    domain = grid("triangle", 1, lambda x: np.column_stack([x, np.full(len(x), 0.7)]))
    net = dm.convert(ufl.SpatialCoordinate(domain)[0]).assemble()
    assert net.dim == 2
    assert np.allclose(net.to_pyvista().points[:, 2], 0.7, rtol=0, atol=1e-15)


def test_the_manual_s_heat_content_follows_a_mesh_that_changes(tmp_path):
    points, cells = dm.kuhn_mesh(2, 2)
    for time, width in enumerate([2, 1]):
        net = dm.from_arrays(points * [width, 1], cells, np.ones((len(cells), 1)), 0)
        net.save(tmp_path, time=time, new_mesh=True)
    page = (ROOT / "docs" / "saved-run.md").read_text()
    code = re.search(r"## The heat content.*?```python\n(.*?)\nassert", page, re.DOTALL)[1]
    names = {"run": dm.load(tmp_path)}
    exec(code, names)
    assert names["heat"] == pytest.approx([2, 1])
