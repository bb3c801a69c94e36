"""VTK's own shape functions give the network's values."""

from dataclasses import replace

import numpy as np
import pytest
import pyvista
import ufl
from vtkmodules.vtkCommonCore import reference

import dolfinx_mlp as dm
from dolfinx_mlp.cli.main import main
from tests.support import fem
from tests.support.cells import DIMS, KINDS, bent, grid, sheared
from tests.support.internals import change_fields
from tests.support.witness import relative_error


def by_vtk(vtk_grid, name, tdim):
    """Points inside every cell, and the values that VTK interpolates there."""
    points, values = [], []
    for number in range(vtk_grid.n_cells):
        cell = vtk_grid.GetCell(number)
        ids = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        for place in ([0.11, 0.23, 0.37], [0.52, 0.31, 0.09]):
            x, weights = [0.0] * 3, [0.0] * len(ids)
            cell.EvaluateLocation(reference(0), place[:tdim] + [0] * (3 - tdim), x, weights)
            points.append(x)
            values.append(np.array(weights) @ vtk_grid.point_data[name][ids])
    return np.array(points), np.array(values)


@pytest.mark.parametrize("degree", range(5))
@pytest.mark.parametrize("cell", DIMS)
def test_every_shape_and_degree_in_memory_and_in_a_file(cell, degree, tmp_path):
    is_curved = degree == 3 and (cell != "prism" or fem.has_p2_on_prisms())
    domain = grid(cell, 2, bent if degree % 2 else sheared, 2 if is_curved else 1)
    net = dm.convert(fem.random_function(domain, ("DG", degree))).assemble()
    net.save(tmp_path / "u.mlp")
    assert main(["export", str(tmp_path / "u.mlp"), str(tmp_path / "u.vtu")]) == 0
    for vtk_grid in (net.to_pyvista(), pyvista.read(tmp_path / "u.vtu")):
        x, values = by_vtk(vtk_grid, "u", net.tdim)
        assert relative_error(values, net(x)) < 1e-11
    if net.tdim == 3 and degree == 2:
        volume = vtk_grid.compute_cell_sizes()["Volume"].sum()
        assert volume == pytest.approx(net.quadrature(0).weights.sum())


@pytest.mark.parametrize("kind", ["curved shell", "truss"])
def test_named_embedded_and_complex_fields(kind):
    domain = KINDS[kind]()
    wave = fem.random_function(domain, ("P", 2), np.complex128)
    net = dm.convert({"wave": wave, "x": ufl.SpatialCoordinate(domain)}).assemble()
    vtk_grid = net.to_pyvista()
    x, real = by_vtk(vtk_grid, "wave_re", net.tdim)
    assert (
        relative_error(real + 1j * by_vtk(vtk_grid, "wave_im", net.tdim)[1], net["wave"](x)) < 1e-11
    )
    assert relative_error(vtk_grid.point_data["x"], vtk_grid.points[:, : net.dim]) < 1e-14


def test_a_series_with_any_name_and_new_meshes(tmp_path):
    name = 'T <"°C"> & more\n'
    for t, n in [(0.1, 1), (0.1 + 0.2, 2)]:
        net = dm.from_arrays(*dm.kuhn_mesh(2, n), lambda x, t=t: t * x[:, 0], 1)
        change_fields(net, lambda field: replace(field, name=name))
        net.save(tmp_path / "run.mlp", time=t, new_mesh=True)
    arguments = ["export", str(tmp_path / "run.mlp"), str(tmp_path / "a & b.pvd")]
    assert main(arguments) == 0 and main([*arguments, "--time", "0.1"]) == 2
    reader = pyvista.get_reader(tmp_path / "a & b.pvd")
    assert reader.time_values == [0.1, 0.1 + 0.2]
    for t, cell_count in zip(reader.time_values, (2, 8), strict=True):
        reader.set_active_time_value(t)
        vtk_grid = reader.read()[0]
        assert vtk_grid.n_cells == cell_count
        assert np.allclose(vtk_grid.point_data[name], t * vtk_grid.points[:, 0])


def test_more_than_three_coordinates_are_refused():
    with pytest.raises(dm.Error, match="three coordinates"):
        dm.from_arrays(*dm.kuhn_mesh(4, 1), lambda x: x[:, 0], 1).to_pyvista()
