"""A restart from the folder alone, on other ranks than those that saved it."""

import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from dolfinx_mlp.read.dofs import cell_dofs
from dolfinx_mlp.store import save
from tests.read.test_boundary import periodic_strip, slit_square
from tests.read.test_submeshes import halves
from tests.store.test_round_trip import SAVED
from tests.support import fem
from tests.support.cells import create, grid, nodes_of, sheared
from tests.support.fem import COMM
from tests.support.meshes import shuffled, with_holes
from tests.support.spaces import MESHES, QUADRATURE_SPACES, SPACES, function_in
from tests.support.tags import INTERFACE, LEFT, LEFT_WALL, halved, integral, measure

ALL_SPACES = SPACES | QUADRATURE_SPACES


def by_input_cell(domain, rows):
    """The `rows` of all ranks' owned cells, in the order of the input."""
    count = len(nodes_of(domain))
    numbers = fem.from_all_ranks(domain.topology.original_cell_index[:count], domain.comm)
    return fem.from_all_ranks(rows[:count], domain.comm)[np.argsort(numbers)]


def on_reference_cells(u):
    """Each cell's DOFs, which DOLFINx has turned to the reference cell's orientation."""
    space = u.function_space
    if u.ufl_element().is_mixed:
        parts = [u.sub(place).collapse() for place in range(space.num_sub_spaces)]
        return np.hstack([on_reference_cells(part) for part in parts])
    dofs = u.x.array[cell_dofs(space)]
    if space.element.needs_dof_transformations:
        orientations = space.mesh.topology.get_cell_permutation_info()
        element = space.element
        for part in (dofs.real, dofs.imag) if np.iscomplexobj(dofs) else (dofs,):
            for cell, row in enumerate(part):
                turned = np.array(row)
                element.Tt_apply(turned, orientations[cell : cell + 1], 1)
                part[cell] = turned
    return by_input_cell(space.mesh, dofs)


def reversed_nodes(domain):
    """The same mesh on this rank, with its nodes numbered backwards, which turns every edge."""
    mesh = dm.convert(ufl.SpatialCoordinate(domain)[0]).assemble().mesh
    nodes = np.pad(mesh.nodes, ((0, 0), (0, domain.geometry.dim - mesh.nodes.shape[1])))
    nodes[:, mesh.nodes.shape[1] :] = 0.7
    cells = len(nodes) - 1 - mesh.cells
    return create(mesh.cell_type, mesh.degree, nodes[::-1].copy(), cells, MPI.COMM_SELF, links=4)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", ALL_SPACES)
def test_every_element_comes_back(name, common_folder, monkeypatch):
    monkeypatch.setattr(save, "BLOCK_CELLS", 5)
    dtype = np.complex128 if name in ("N1curl 2", "Taylor-Hood", "own rule") else np.float64
    u = function_in(name, dtype=dtype)
    domain = u.function_space.mesh
    degree = 0 if name in QUADRATURE_SPACES else None
    dm.convert({"u": u}, degree=degree).save(common_folder, time=1)
    expected = on_reference_cells(u)

    spread, whole = dm.load(common_folder, COMM), dm.load(common_folder)
    for net, mesh in [
        (spread, spread.to_mesh(COMM).mesh),
        (whole, whole.to_mesh(COMM).mesh),
        (whole, whole.to_mesh(MPI.COMM_SELF).mesh),
        (spread, reversed_nodes(domain)),
    ]:
        with warnings.catch_warnings(action="error"):
            again = net.to_function(mesh)["u"]
        assert again.ufl_element() == u.ufl_element() and again.name == "u"
        assert again.x.array.dtype == dtype
        assert np.array_equal(
            by_input_cell(mesh, nodes_of(mesh)), by_input_cell(domain, nodes_of(domain))
        )
        gap = np.abs(on_reference_cells(again) - expected).max()
        assert gap <= (0 if ALL_SPACES[name][2] else 1e-14)

    # The series goes on from the last of them, whose DOFs are in quite another order.
    if COMM.rank == 0:
        again.x.array[:] *= 2
        dm.convert({"u": again}, degree=degree).save(common_folder, time=2)
    COMM.barrier()
    series = dm.load(common_folder)
    last = series.dofs
    vectors = series.dofs_at([1, 1.5, 2])
    assert np.abs(vectors - np.outer([0.5, 0.75, 1], last)).max() <= 1e-14
    assert np.array_equal(series.at(1).dofs_at(1), fem.global_vector(u))


def test_a_truss_keeps_its_joints(common_folder):
    if COMM.rank == 0:
        u = fem.random_function(MESHES["truss"](comm=MPI.COMM_SELF), ("P", 1))
        dm.convert(u).save(common_folder)
    COMM.barrier()
    net = dm.load(common_folder, COMM)
    again = net.to_function(net.to_mesh(COMM).mesh)
    assert again.function_space.dofmap.index_map.size_global == 5
    assert dm.verify(net, again)


def test_a_rank_that_has_loaded_no_cell_gets_its_dofs(common_folder):
    points, cells = dm.kuhn_mesh(3, 1)
    u = fem.random_function(fem.to_dolfinx((points, cells[:1]), owners=[0]), ("N1curl", 2))
    dm.convert(u).save(common_folder)
    again = dm.load(common_folder, COMM).to_function(reversed_nodes(u.function_space.mesh))
    assert dm.verify(dm.load(common_folder), again)


def test_tags_cracks_and_ghosts_come_back(common_folder):
    domain = slit_square("triangle")
    tags = halved(domain)
    u = fem.random_function(domain, ("P", 2))
    dm.convert(u, tags=tags).save(common_folder)

    def integrals(mesh, cell_tags, facet_tags, u):
        forms = [
            u * measure("dx", mesh, cell_tags, 2)(LEFT),
            u * measure("ds", mesh, facet_tags, 2)(LEFT_WALL),
            ufl.avg(u) * measure("dS", mesh, facet_tags, 2)(INTERFACE),
            u * measure("ds", mesh, None, 2),
        ]
        return [integral(form, mesh) for form in forms]

    net = dm.load(common_folder, COMM)
    data = net.to_mesh(COMM)
    assert data._fields == ("mesh", "cell_tags", "facet_tags")
    found = integrals(*data, net.to_function(data.mesh))
    assert found == pytest.approx(integrals(domain, *tags, u), 1e-12)
    part = net.part(LEFT)
    mesh = part.to_mesh(COMM).mesh
    assert integral(part.to_function(mesh) * ufl.dx, mesh) == pytest.approx(found[0], 1e-12)
    assert dm.convert(u).to_mesh(COMM)[1:] == (None, None)


@pytest.mark.parametrize("kind", ["float32", "submesh", "one cell", "skin"])
def test_a_series_goes_on_without_new_mesh(kind, common_folder):
    points, cells = shuffled(with_holes(2, 1))
    domain = {
        "float32": lambda: fem.to_dolfinx((points.astype(np.float32), cells)),
        "submesh": lambda: halves(grid("quadrilateral", 4, sheared), 0.7)[0],
        "one cell": lambda: fem.to_dolfinx((points, cells[:1]), owners=[0]),
        "skin": MESHES["skin"],
    }[kind]()
    u = fem.random_function(domain, ("P", 2), domain.geometry.x.dtype)
    dm.convert(u).save(common_folder, time=0)
    series = dm.load(common_folder, COMM)
    again = series.to_function(series.to_mesh(COMM).mesh)
    assert again.x.array.dtype == u.x.array.dtype
    dm.convert(again).save(common_folder, time=1)
    series = dm.load(common_folder)
    assert np.array_equal(series.dofs_at(0), series.dofs)
    assert np.array_equal(series.at(0).mesh.cells, series.mesh.cells)


def test_quadrature_data_warn_only_where_they_go_through_their_fit():
    u = function_in("14 points")
    u.x.array[:] = u.x.array > 0
    u.x.scatter_forward()
    net = dm.convert(u, degree=1)
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(net.to_function(u.function_space).x.array, u.x.array)
    finer = grid("tetrahedron", 3, sheared)
    for fit, target in [(net, finer), (net.assemble(dofs=False), u.function_space)]:
        with pytest.warns(UserWarning, match="fit to values at quadrature points"):
            fit.to_function(target)


def test_a_lowered_function_comes_back_as_its_approximation():
    u = function_in("P3")
    lowered = dm.convert(u, degree=1)
    again = lowered.to_function(u.function_space.mesh)
    assert dm.verify(lowered, again) and not np.allclose(
        fem.global_vector(again), fem.global_vector(u)
    )


def test_what_cannot_come_back_is_refused_with_the_way_out():
    domain = MESHES["triangles"]()
    u = fem.random_function(domain, ("P", 1))
    bubbles = [
        basix.ufl.element(*each) for each in (("P", "triangle", 1), ("Bubble", "triangle", 3))
    ]
    mini = fem.random_function(domain, basix.ufl.enriched_element(bubbles))
    pieces = [fem.random_function(piece, ("P", 1)) for piece in halves(domain, 0.7)]
    old = dm.load(SAVED / "version-3.mlp", COMM)
    ring = dm.convert(fem.random_function(periodic_strip(), ("DG", 0)))
    for wrong, cause in [
        (lambda: dm.convert({"u": u, "square": u * u}).to_function(domain), "'square'.*expression"),
        (lambda: dm.convert(u).grad().to_function(domain), "expression.*Pass a function space"),
        (lambda: dm.convert(mini).to_function(domain), "enriched.*Pass a function space"),
        (lambda: dm.convert(u).to_function(MESHES["quadrilaterals"]()), "quadrilateral cells"),
        (lambda: old.to_function(domain), "format 1, 2 or 3"),
        (lambda: old.to_mesh(COMM), "format 1, 2 or 3"),
        (lambda: dm.convert(pieces).to_mesh(COMM), "pieces"),
        (lambda: ring.to_mesh(MPI.COMM_SELF), "periodic"),
        (lambda: dm.convert(u).to_mesh("world"), "communicator"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()
    if COMM.size > 1:
        with pytest.raises(dm.Error, match="its own communicator"):
            dm.convert(u).to_mesh(MPI.COMM_SELF)
    assert np.allclose(dm.convert(mini).to_function(mini.function_space).x.array, mini.x.array)


@pytest.mark.parametrize("family", ["P", "N1curl"])
def test_dofs_of_cells_whose_vertices_came_in_another_order(family, common_folder, rng):
    points, cells = dm.kuhn_mesh(3, 2)
    functions = []
    for time, comm in enumerate((COMM, MPI.COMM_SELF)):
        domain = fem.to_dolfinx((points, rng.permuted(cells, axis=1)), comm)
        functions.append(fem.random_function(domain, (family, 3)))
        if comm is COMM or COMM.rank == 0:
            dm.convert(functions[-1]).save(common_folder, time=time)
    COMM.barrier()
    series = dm.load(common_folder)
    with pytest.warns(UserWarning, match=r"time 0\.0 .*dofs_at"):
        own = series.at(0).dofs
    with pytest.warns(UserWarning, match="dofs_at"):
        series.probe([0.5] * 3).at(0).matrix()
    assert np.array_equal(own, fem.global_vector(functions[0]))
    with warnings.catch_warnings(action="error"):
        renumbered = series.at(1).replace(dofs=series.dofs_at(0))
    assert dm.verify(renumbered, functions[0])

    if COMM.rank == 0:
        finer = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
        dm.convert(fem.random_function(finer, (family, 3))).save(
            common_folder, time=2, new_mesh=True
        )
    COMM.barrier()
    with pytest.raises(
        dm.Error, match=r"time 0\.0 has no DOFs in this numbering: it is on another"
    ):
        dm.load(common_folder).dofs_at([2, 0])
