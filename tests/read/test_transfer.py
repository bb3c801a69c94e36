"""A stored interpolation gives DOLFINx's DOFs, step after step, and has its transposed map."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import bent, grid, sheared
from tests.support.spaces import QUADRATURE_SPACES, SPACES, function_in, taylor_hood
from tests.support.transfers import check_transposed, gap, polynomial, space_on

# DOLFINx interpolates no Python function into Raviart-Thomas on a shell.
TARGETS = [name for name in SPACES | QUADRATURE_SPACES if name != "RT on a shell"]


def unmixed(function):
    if not function.ufl_element().is_mixed:
        return [function]
    subs = map(function.sub, range(function.function_space.num_sub_spaces))
    return [part for sub in subs for part in unmixed(sub)]


@pytest.mark.sampled(4)
@pytest.mark.parametrize("name", TARGETS)
def test_every_element_gets_the_dofs_of_dolfinx(name):
    wanted = function_in(name)
    dim = wanted.function_space.mesh.geometry.dim
    box = grid(fem.SHAPES[dim], 2, lambda x: 5 * x - 2)
    sources = {}
    for number, part in enumerate(unmixed(wanted)):
        formula = polynomial(part.ufl_shape, dim, number)
        part.interpolate(formula)
        sources[str(number)] = dolfinx.fem.Function(space_on(box, "P", 2, part.ufl_shape))
        sources[str(number)].interpolate(formula)
    wanted.x.scatter_forward()
    net = dm.convert(sources)
    transfer = net.transfer(wanted.function_space)
    for found in (transfer(), transfer(sources), net.to_function(wanted.function_space)):
        assert gap(found, wanted) < 1e-12
    check_transposed(transfer, sources)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("conserve", [False, True])
@pytest.mark.parametrize("kind", ["N1curl 2", "Taylor-Hood", "RTCF 2", "nested"])
def test_a_step_is_what_an_update_would_give(kind, conserve):
    u = function_in(kind)
    domain = u.function_space.mesh
    dim = domain.geometry.dim
    inner = grid(fem.SHAPES[dim], 2, lambda x: 0.3 + x / 8)
    net = dm.convert(u)
    before = net([0.4] * dim)
    new = fem.random_function(domain, u.ufl_element(), seed=1)
    u.x.array[:] = new.x.array
    for choose in (lambda net: net, lambda net: net.grad()):
        space = space_on(inner, "DG", 1, choose(net).value_shape)
        transfer = choose(net).transfer(space, 0, conserve=conserve)
        wanted = choose(dm.convert(u)).to_function(space, 0, conserve=conserve)
        assert gap(transfer(u), wanted) < 1e-12 < 0.01 < gap(transfer(), wanted)
        check_transposed(transfer, u)
    assert np.array_equal(net([0.4] * dim), before, equal_nan=True)


def test_a_stored_transfer_keeps_each_side_of_a_jump_that_comes_later():
    coarse = dolfinx.fem.Function(space_on(grid("triangle", 4, sheared), "DG", 1))
    space = space_on(grid("quadrilateral", 8, lambda x: sheared(x * [1, 1.0001])), "DG", 1)
    net = dm.convert(coarse)
    transfer = net.transfer(space, within=1e-3)
    wanted = dolfinx.fem.Function(space)
    for function in (coarse, wanted):
        own = function.function_space
        corners = own.tabulate_dof_coordinates()[own.dofmap.list][..., :2]
        along = np.linalg.solve(sheared(np.eye(2)).T - 0.2, corners.mean(axis=1).T - 0.2)[0]
        function.x.array[own.dofmap.list] = np.where(along < 0.5, 1, 100)[:, None]
    net.update(coarse)
    assert gap(transfer(), wanted) < 1e-14


def test_a_jump_that_meets_a_moved_boundary_at_a_slant():
    def materials(height, degree):
        domain = grid("quadrilateral", 4, lambda x: x @ [[1, 0], [0.5 * height, height]])
        u = dolfinx.fem.Function(space_on(domain, "DG", degree))
        dofs = u.function_space.dofmap.list
        x, y, _ = u.function_space.tabulate_dof_coordinates()[dofs].mean(axis=1).T
        u.x.array[dofs] = np.where(x - y / 2 < 0.5, 1, 100)[:, None]
        return u

    wanted = materials(1.01, 1)
    found = dm.convert(materials(1, 0)).to_function(wanted.function_space, within=0.02)
    assert gap(found, wanted) < 1e-14


@pytest.mark.parametrize("family", ["P", "DG", "N1curl"])
def test_dofs_outside_keep_their_values(family):
    shape = None if family == "N1curl" else (2,)
    u = dolfinx.fem.Function(space_on(grid("triangle", 3, lambda x: x / 2), "P", 1, (2,)))
    u.x.array[:] = 3
    domain = grid("triangle", 4, lambda x: x * [1, 0.5])
    out = dolfinx.fem.Function(space_on(domain, family, 1, shape))
    net = dm.convert(u)
    transfer = net.transfer(out.function_space, "keep")
    for fill in (lambda: transfer(out=out), lambda: net.to_function(out, "keep")):
        out.interpolate(lambda x: np.full((2, x.shape[1]), 7.0))
        assert fill() is out
        values = dm.convert(out)([[0.1, 0.2], [0.49, 0.3], [0.8, 0.2]])
        assert np.allclose(values, [[3], [3], [7]], rtol=0, atol=1e-13)
    with pytest.raises(dm.Error, match="as out"):
        transfer()


def test_dofs_that_keep_their_values_add_nothing_to_the_transposed_map():
    """Some of these edges lie partly outside, so their rows of the matrix are not empty."""
    u = fem.random_function(grid("triangle", 3, lambda x: x * [0.62, 1]), ("P", 1, (2,)))
    out = dolfinx.fem.Function(space_on(grid("triangle", 4, lambda x: x), "N1curl", 2))
    check_transposed(dm.convert(u).transfer(out, "keep"), u)


@pytest.mark.parametrize("conserve", [False, True])
def test_parts_of_mixed_functions_on_both_sides(conserve):
    w = fem.random_function(grid("triangle", 3, lambda x: x), taylor_hood("triangle", 2))
    other = grid("triangle", 6, lambda x: x)
    parts = [element("RT", "triangle", 1), element("P", "triangle", 3, shape=(2,))]
    out = fem.random_function(other, mixed_element(parts))
    flux = out.sub(0).collapse()
    for net, u in (dm.convert(w)[0], w), (dm.convert(w.sub(0)), w.sub(0)):
        transfer = net.transfer(out.function_space.sub(1), conserve=conserve)
        transfer(u, out.sub(1))
        for found in (dm.convert(out)[1], dm.convert(transfer())):
            assert dm.difference(found, net, "H1") < 1e-11
        check_transposed(transfer, u)
    assert gap(out.sub(0).collapse(), flux) == 0


@pytest.mark.parametrize("name", ["N1curl 2", "14 points"])
def test_a_copy_onto_another_partition_has_its_transposed_map(name):
    u = function_in(name)
    net = dm.convert(u, degree=2 if name in QUADRATURE_SPACES else None)
    wanted = net.to_function(net.to_mesh(fem.COMM).mesh)
    transfer = net.transfer(wanted.function_space, conserve=True)
    assert gap(transfer(u), wanted) == 0
    check_transposed(transfer, u)


@pytest.mark.parametrize("conserve", [False, True])
def test_expressions_loaded_networks_and_meshes_that_each_rank_has(conserve, common_folder):
    formula = polynomial((), 2)
    spread = grid("triangle", 3, lambda x: x)
    alone = grid("quadrilateral", 2, lambda x: x, comm=MPI.COMM_SELF)
    for old, new in (spread, alone), (alone, spread), (spread, grid("triangle", 2, lambda x: x)):
        u = dolfinx.fem.Function(space_on(old, "P", 2))
        wanted = dolfinx.fem.Function(space_on(new, "P", 2))
        u.interpolate(formula)
        wanted.interpolate(formula)
        transfer = dm.convert(u).transfer(wanted.function_space, conserve=conserve)
        assert gap(transfer(), wanted) < 1e-13
        check_transposed(transfer, u)

    dm.convert(u).save(common_folder)
    for net in (dm.load(common_folder), dm.load(common_folder, fem.COMM)):
        transfer = net.transfer(wanted.function_space, conserve=conserve)
        assert gap(transfer(), wanted) < 1e-13
        with pytest.raises(dm.Error, match="straight from convert"):
            transfer(u)
        with pytest.raises(dm.Error, match="space that was converted"):
            transfer.transpose(wanted)
    factor = dolfinx.fem.Constant(old, 0.0)
    expression = factor * u
    transfer = dm.convert(expression).transfer(wanted.function_space, conserve=conserve)
    factor.value = 1
    assert gap(transfer(expression), wanted) < 1e-13


def test_an_expression_of_another_degree_gets_another_plan():
    domain = grid("triangle", 2, lambda x: x)
    exponent = dolfinx.fem.Constant(domain, 1.0)
    expression = (1 + ufl.SpatialCoordinate(domain)[0]) ** exponent
    wanted = dolfinx.fem.Function(space_on(grid("triangle", 3, lambda x: x), "P", 2))
    transfer = dm.convert({"f": expression}, degree=2).transfer(wanted.function_space)
    exponent.value = 2
    wanted.interpolate(lambda x: (1 + x[0]) ** 2)
    assert gap(transfer({"f": expression}), wanted) < 1e-13


def test_a_moved_mesh_and_other_spaces_are_refused_and_change_nothing():
    u = fem.random_function(grid("triangle", 3, bent), ("P", 1))
    out = fem.random_function(grid("triangle", 2, lambda x: 0.3 + x / 3), ("P", 1))
    before = out.x.array.copy()
    transfer = dm.convert(u).transfer(out)
    for wrong in (u, fem.random_function(out.function_space.mesh, ("P", 2)), before):
        with pytest.raises(dm.Error, match=r"out (lives|has|must)"):
            transfer(out=wrong)
    for function in (u, out):
        x = function.function_space.mesh.geometry.x
        kept = x.copy()
        x[:, 0] += 1e-9 * (fem.COMM.rank == fem.COMM.size - 1)
        for call in (transfer, lambda: transfer(u), lambda: transfer.transpose(out)):
            with pytest.raises(dm.Error, match="has moved"):
                call()
        x[:] = kept
    assert np.array_equal(out.x.array, before)
    assert transfer() is out
