"""The map from DOFs, for every way of composing every family."""

from dataclasses import replace
from functools import cache

import basix
import dolfinx
import pytest
from basix.ufl import blocked_element, element, enriched_element, mixed_element, quadrature_element

import dolfinx_mlp as dm
from dolfinx_mlp.read import dofs, sampler
from dolfinx_mlp.read.compat import with_ufl_shape
from tests.support import fem
from tests.support.internals import change_fields, tables_of
from tests.support.meshes import delaunay, jiggled, shuffled
from tests.support.witness import relative_error

MESHES = {1: delaunay(1, 12), 2: jiggled(2, 4), 3: jiggled(3, 2)}
LEGENDRE = {"lagrange_variant": basix.LagrangeVariant.legendre}
SCALARS = {
    "P3": lambda cell: element("P", cell, 3),
    "DG2": lambda cell: element("DG", cell, 2, **LEGENDRE),
    "one point": lambda cell: quadrature_element(cell, degree=1),
}
SOLID_SCALARS = {
    "CR": lambda cell: element("CR", cell, 1),
    "MINI": lambda cell: enriched_element([element("P", cell, 1), element("Bubble", cell, 4)]),
}
MAPPED = {
    name: lambda cell, name=name: element(name, cell, 2)
    for name in ("RT", "BDM", "N1curl", "N2curl", "Regge")
}
FAMILIES = [(1, name) for name in SCALARS]
FAMILIES += [(dim, name) for dim in (2, 3) for name in SCALARS | SOLID_SCALARS | MAPPED]


@cache
def domain(dim):
    return fem.to_dolfinx(shuffled(MESHES[dim]))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(sampler, "CHUNK_VALUES", 500)
    monkeypatch.setattr("dolfinx_mlp.tables.dofs.CHUNK_ENTRIES", 500)


def assert_map_is_right(u, whole, exact=True):
    """On all faces the map gives `net(x)`, which inside the cells is DOLFINx's value."""
    mesh, net = u.function_space.mesh, dm.convert(u)
    dim = mesh.topology.dim
    x = (fem.face_centres(dim) @ fem.owned_corners(mesh)).reshape(-1, 3)
    found = net.probe(x).matrix() @ fem.global_vector(whole)
    assert relative_error(found, net(x).ravel()) < 1e-12
    if exact:
        x, expected = fem.sample_expression(mesh, with_ufl_shape(u), fem.inner_points(dim))
        found = net.probe(x).matrix() @ fem.global_vector(whole)
        assert relative_error(found, expected.ravel()) < 1e-12


@pytest.mark.sampled(3)
@pytest.mark.parametrize(("dim", "name"), FAMILIES)
def test_every_family_alone_blocked_symmetric_mixed_and_nested(dim, name):
    cell = fem.SHAPES[dim]
    one, other = (SCALARS | SOLID_SCALARS | MAPPED)[name](cell), element("P", cell, 1)
    parts = [one]
    if name not in MAPPED:
        parts += [blocked_element(one, (3,)), blocked_element(one, (dim, dim), symmetry=True)]
    exact = name != "one point"  # DOLFINx has no value between the points
    for part in parts[name == "one point" and dim == 1 :]:
        u = fem.random_function(domain(dim), part)
        assert_map_is_right(u, u, exact)
    w = fem.random_function(domain(dim), mixed_element([other, mixed_element([*parts, other])]))
    views = [w, w.sub(1), *(w.sub(1).sub(i) for i in range(len(parts)))]
    if len(parts) > 1 and exact:  # DOLFINx gives a blocked quadrature element no subspaces
        views.append(w.sub(1).sub(1).sub(2))
    for view in views:
        assert_map_is_right(view, w, exact and view is not w)


def test_nedelec_on_more_cells_than_one_chunk_of_full_size(monkeypatch):
    monkeypatch.undo()
    u = fem.random_function(dolfinx.mesh.create_unit_cube(fem.COMM, 6, 6, 6), ("N1curl", 2))
    assert_map_is_right(u, u)


def test_a_symmetric_part_of_a_mixed_function_is_a_matrix():
    stress = element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    w = fem.random_function(domain(2), mixed_element([element("P", "triangle", 1), stress]))
    net, part = dm.convert(w.sub(1)), w.sub(1)
    w.x.array[:] *= 2
    net.update(part)
    x, expected = fem.sample_expression(domain(2), w, fem.inner_points(2))
    assert relative_error(net(x), expected[:, 1:].reshape(-1, 2, 2)) < 1e-12
    assert dm.verify(net, part)


def taylor_hood():
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    return fem.random_function(domain(2), mixed_element(parts))


def test_a_velocity_keeps_its_map_in_a_file_and_after_its_space_is_gone(common_folder):
    w = taylor_hood()
    x, expected = fem.sample(w.sub(0).collapse(), fem.face_centres(2))
    net, vector = dm.convert(w.sub(0)), fem.global_vector(w)
    assert dm.verify(net, w.sub(0)).dofs == 0
    del w
    net.save(common_folder, dofs=True)
    for network in (net, dm.load(common_folder), net.assemble(dofs=True)):
        assert relative_error(network.probe(x).matrix() @ vector, expected.ravel()) < 1e-12


def with_reversed_table(part, points, right=dofs.element_part):
    found = right(part, points)
    return replace(found, table=found.table[::-1].copy())


def test_a_wrong_map_gives_no_value_and_no_matrix(monkeypatch):
    u = fem.random_function(domain(2), ("N1curl", 2))
    monkeypatch.setattr(dofs, "element_part", with_reversed_table)
    net = dm.convert(u)
    x, expected = fem.sample(u, fem.inner_points(2))
    assert relative_error(net(x), expected) < 1e-12
    with pytest.raises(dm.Error, match="map from DOFs misses"):
        net.probe([0.5, 0.5]).matrix()


def test_a_wrong_map_fails_verify_even_for_zero(monkeypatch):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain(2), ("P", 2)))
    monkeypatch.setattr(dofs, "element_part", with_reversed_table)
    report = dm.verify(dm.convert(u), u)
    assert not report and report.dofs > 0.1 and "DOF map" in str(report)


def test_a_wrong_map_in_a_file_is_refused_and_the_values_stay(common_folder):
    """Release 0.1 saved some, beside the right values."""
    w = taylor_hood()
    net = dm.convert(w.sub(0)).assemble(dofs=True)
    tables = tables_of(net)
    change_fields(net, lambda f: replace(f, table=f.all_values(tables), vector=f.vector[::-1]))
    if fem.COMM.rank == 0:
        net.save(common_folder, time=0)
    fem.COMM.barrier()
    with pytest.raises(dm.Error, match="save it again"):
        net.probe([0.5, 0.5]).matrix()
    report = dm.verify(net, w.sub(0))
    assert not report and max(row.routed for row in report.comparisons) < 1e-12
    assert dm.verify(dm.load(common_folder), w.sub(0))


def test_derivatives_do_not_advise_the_call_that_failed(common_folder):
    with pytest.raises(dm.Error, match=r"grad\(\).*before differentiation") as raised:
        dm.convert(taylor_hood().sub(1)).grad().save(common_folder, dofs=True)
    assert "dofs=True" not in str(raised.value)
