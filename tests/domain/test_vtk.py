"""VTK's own shape functions give the network's values."""

from dataclasses import replace

import numpy as np
import pytest
import pyvista
import ufl
from basix.ufl import element, mixed_element
from vtkmodules.vtkCommonCore import reference

import dolfinx_mlp as dm
from dolfinx_mlp.cli.main import main
from tests.domain.test_mesh import SLIT
from tests.support import fem
from tests.support.cells import DIMS, KINDS, bent, grid, sheared
from tests.support.internals import change_fields
from tests.support.tags import LEFT, halved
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


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron", "prism"])
def test_a_continuous_field_is_one_body(cell, tmp_path):
    domain = grid(cell, 2, lambda x: x)
    u = fem.random_function(domain, ("P", fem.possible(domain, 2 if cell == "prism" else 3)))
    net = dm.convert(u).assemble()
    net.save(tmp_path / "u.mlp")
    assert main(["export", str(tmp_path / "u.mlp"), str(tmp_path / "u.vtu")]) == 0
    for vtk_grid in (net.to_pyvista(connected=True), pyvista.read(tmp_path / "u.vtu")):
        assert vtk_grid.n_points == len(u.x.array) < net.to_pyvista().n_points
        assert vtk_grid.extract_surface(algorithm="dataset_surface").area == pytest.approx(6)
        x, values = by_vtk(vtk_grid, "u", 3)
        assert relative_error(values, net(x)) < 1e-11
        assert np.array_equal(vtk_grid.cell_data["cell_numbers"], net.locate(x[::2]))


def test_a_crack_stays_open_and_a_small_jump_keeps_cells_apart():
    assert dm.from_arrays(*SLIT, lambda x: x[:, 0], 1).to_pyvista(connected=True).n_points == 6
    domain = grid("triangle", 2, sheared)
    fields = {"large": fem.random_function(domain, ("P", 1))}
    fields["small"] = 1e-20 * fem.random_function(domain, ("DG", 0))
    assert dm.convert(fields).assemble().to_pyvista(connected=True).n_points == 24


def test_padded_vectors_parts_and_tags_come_beside_the_fields(tmp_path, capsys):
    domain = grid("triangle", 3, sheared)
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    w = fem.random_function(domain, mixed_element(parts))
    x = ufl.SpatialCoordinate(domain)
    fields = {"w": w, "strain": ufl.outer(x, 2 * x + ufl.as_vector([1, 0])), "w_1": x[0]}
    net = dm.convert(fields, tags=halved(domain), tag_names={"steel": (2, LEFT)})
    net.save(tmp_path / "u.mlp")
    assert main(["export", str(tmp_path / "u.mlp"), str(tmp_path / "u.vtu")]) == 0
    vtk_grid = pyvista.read(tmp_path / "u.vtu")
    data = vtk_grid.point_data
    assert data.keys() == ["w", "strain", "w_1", "w_0", "strain_3d", "w_0_3d"]
    assert np.allclose(data["w"], net["w"](vtk_grid.points))
    assert np.allclose(data["w_1"], vtk_grid.points[:, 0])
    assert np.array_equal(data["w_0_3d"], data["w"] * [1, 1, 0])
    strains = np.einsum("ni,nj->nij", vtk_grid.points, 2 * vtk_grid.points + [1, 0, 0])
    assert np.allclose(data["strain_3d"].reshape(-1, 3, 3), strains)
    assert (data.active_scalars_name, data.active_vectors_name) == ("w", "w_0_3d")
    assert vtk_grid.GetPointData().GetTensors().GetName() == "strain_3d"
    area = vtk_grid.threshold([LEFT, LEFT], scalars="cell_tags").area
    assert area == pytest.approx(net.part(LEFT).quadrature(0).weights.sum())

    assert main(["info", str(tmp_path / "u.mlp")]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "element w: mixed [P 2, gll_warped, shape (2,); P 1, gll_warped]" in lines
    assert lines[-2:] == ["cell tags 2, 4 (steel)", "facet tags 10, 11, 12"]
