"""The space as arrays, against DOLFINx's own interpolation, boundary DOFs and moved meshes."""

import pickle

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from dolfinx_mlp.read.dofs import cell_dofs
from dolfinx_mlp.store import save
from tests.support import fem
from tests.support.cells import bent, grid, inside, sheared
from tests.support.fem import COMM
from tests.support.spaces import QUADRATURE_SPACES, SPACES, function_in
from tests.support.tags import INTERFACE, LEFT, halved
from tests.support.witness import multiplied_out, relative_error, same_hidden_layers


def leaves(u):
    if not u.ufl_element().is_mixed:
        return [u]
    return [leaf for i in range(u.function_space.num_sub_spaces) for leaf in leaves(u.sub(i))]


def smooth(x, size, first):
    """No polynomial, and symmetric as a 2 by 2 tensor."""
    waves = first + np.array([0, 1, 1, 2])[:size] if size == 4 else first + np.arange(size)
    return np.sin(x[:, :1] + 0.3 * waves) * np.exp(0.2 * x[:, -1:] * (1 + waves))


def loaded(u, folder, **options):
    dm.convert(u, **options).save(folder)
    return dm.load(folder)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    # DOLFINx cannot interpolate a Python function into the one that is left out.
    "name",
    [name for name in SPACES | QUADRATURE_SPACES if name != "RT on a shell"],
)
def test_the_interpolation_is_that_of_dolfinx(name, common_folder, monkeypatch):
    monkeypatch.setattr(save, "BLOCK_CELLS", 5)
    u = function_in(name)
    net = loaded(u, common_folder, degree=0 if name in QUADRATURE_SPACES else None)
    assert np.array_equal(net.dofs, fem.global_vector(u))
    points, matrix = net.interpolation()
    values = []
    for leaf in leaves(u):
        size, first = int(np.prod(leaf.ufl_shape)), len(values)
        leaf.interpolate(lambda x, n=size, i=first: smooth(x[: net.dim].T, n, i).T)
        values.append(smooth(points, size, first))
    assert relative_error(matrix @ np.hstack(values).ravel(), fem.global_vector(u)) < 1e-12
    if name in ("P3", "equispaced P4"):
        count = u.x.index_map.size_local
        nodes = fem.from_all_ranks(u.function_space.tabulate_dof_coordinates()[:count, : net.dim])
        assert np.abs(points - nodes).max() < 1e-14


def dofs_on(space, facets):
    """DOLFINx's, unblocked and in the numbering of all ranks."""
    blocks = dolfinx.fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    blocks = space.dofmap.index_map.local_to_global(blocks)
    size = space.dofmap.index_map_bs
    return np.unique(fem.from_all_ranks((size * blocks[:, None] + np.arange(size)).ravel()))


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "name", [name for name in SPACES if "prisms" not in name and "truss" not in name]
)
def test_the_dofs_on_facets_are_those_of_dolfinx(name, common_folder):
    u = function_in(name)
    space = u.function_space
    tags = halved(space.mesh)
    first = fem.random_function(space.mesh, ("P", 1))
    net = loaded({"first": first, "u": u}, common_folder, tags=tags)
    outer = dolfinx.mesh.exterior_facet_indices(space.mesh.topology)
    for facets, tag in ((outer, None), (tags[1].find(INTERFACE), INTERFACE)):
        expected = dofs_on(space, facets)
        assert np.array_equal(net["u"].boundary_dofs(tag), expected)
        both = [dofs_on(first.function_space, facets), len(net["first"].dofs) + expected]
        assert np.array_equal(net.boundary_dofs(facets=tag), np.concatenate(both))


MOVES = {
    "sheared": lambda x: sheared(x[:, ::-1])[:, ::-1] * 2,
    "bent": lambda x: 0.6 * x + 0.4 * bent(x),
}


@pytest.mark.sampled(7)
@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("name", SPACES)
def test_new_dofs_and_nodes_give_what_a_new_conversion_does(name, move, common_folder):
    u = function_in(name)
    domain = u.function_space.mesh
    net = loaded(u, common_folder, tags=halved(domain, with_facets="prisms" not in name))
    u.x.array[:] = np.cos(7 * u.x.array)
    domain.geometry.x[:, : net.dim] = MOVES[move](domain.geometry.x[:, : net.dim])
    expected = dm.convert(u).assemble()
    found = net.replace(fem.global_vector(u), MOVES[move](net.mesh.nodes))

    assert dm.verify(found, u) and np.array_equal(found.dofs, expected.dofs)
    assert (found.has_layers, found.degree) == (expected.has_layers, expected.degree)
    assert np.array_equal(found.mesh.facet_tags, net.mesh.facet_tags)
    x, values = (fem.from_all_ranks(each) for each in inside(domain, u))
    again = pickle.loads(pickle.dumps(found))
    assert relative_error(again.probe(x).matrix() @ again.dofs, values.ravel()) < 1e-11
    points, matrix = found.interpolation()
    assert abs(matrix - expected.interpolation().matrix).max() < 1e-12
    assert np.abs(points - expected.interpolation().points).max() < 1e-14
    if found.has_layers:
        assert same_hidden_layers(found.layers(), expected.layers())
        assert relative_error(multiplied_out(found, x), values) < 1e-10


def test_mapped_cells_that_become_affine_get_their_layers():
    u = fem.random_function(grid("quadrilateral", 2, bent, comm=MPI.COMM_SELF), ("RTCF", 2))
    straight = grid("quadrilateral", 2, sheared, comm=MPI.COMM_SELF)
    nodes = dm.convert(ufl.SpatialCoordinate(straight)).mesh.nodes
    net = dm.convert(u).replace(nodes=nodes)
    u.function_space.mesh.geometry.x[:] = straight.geometry.x
    assert net.has_layers and dm.verify(net, u)


@pytest.mark.parametrize("construction", ["prescribed-skeleton", "watertight"])
def test_the_values_of_faces_follow_new_dofs(construction):
    u = fem.random_function(grid("triangle", 2, sheared), ("DG", 1))
    net = dm.convert(u, construction=construction).assemble()
    x = net.mesh.nodes
    assert np.allclose(net.replace(dofs=3 * net.dofs)(x), 3 * net(x), atol=1e-14)
    assert np.allclose(multiplied_out(net.replace(nodes=2 * x), 2 * x), net(x), atol=1e-13)


def test_wrong_dofs_and_nodes_are_refused():
    domain = grid("triangle", 2, lambda x: x)
    u = fem.random_function(domain, ("P", 2))
    net = dm.convert(u, construction="averaged").assemble()
    nodes, dofs = net.mesh.nodes, net.dofs
    is_middle = (nodes == 0.5).all(axis=1, keepdims=True)
    curved = dm.convert(function_in("Taylor-Hood")).assemble()
    lowered, square = dm.convert(u, degree=1).assemble(), dm.convert(u * u).assemble()
    for wrong, cause in [
        (lambda: net.replace(dofs=dofs[1:]), r"shape \(25,\)"),
        (lambda: net.replace(dofs=dofs[None]), r"shape \(25,\)"),
        (lambda: net.replace(dofs=np.where(np.arange(25) == 3, np.nan, dofs)), "DOF 3 is nan"),
        (lambda: net.replace(dofs=1j * dofs), "real numbers"),
        (lambda: net.replace(nodes=nodes[1:]), r"shape \(9, 2\)"),
        (lambda: net.replace(nodes=np.where(is_middle, np.nan, nodes)), "NaN"),
        (lambda: net.replace(nodes=np.where(is_middle, [1.2, 0.4], nodes)), "folded"),
        (lambda: net.replace(nodes=np.where(is_middle, [1.0, 0.5], nodes)), "folded"),
        (lambda: curved.replace(nodes=np.sin(9 * curved.mesh.nodes)), "folded"),
        (lambda: lowered.replace(dofs=dofs), "approximated"),
        (lambda: lowered.interpolation(), "lowered"),
        (lambda: square.replace(nodes=nodes), "expression"),
        (lambda: square.dofs, "expression"),
        (lambda: net.grad().replace(dofs=dofs), "no DOFs"),
        (lambda: net.assemble(dofs=False).dofs, "dofs=False"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()
    assert np.array_equal(net.dofs, dofs)
    slopes = net.grad().replace(nodes=-2 * nodes[:, ::-1])([-0.4, -0.2])
    assert slopes == pytest.approx(-net.gradient([0.1, 0.2])[::-1] / 2)


@pytest.mark.parametrize("name", ["Taylor-Hood", "nested"])
def test_the_parts_of_a_mixed_function(name, common_folder):
    w = function_in(name)
    domain = w.function_space.mesh
    live = dm.convert({"w": w}, tags=halved(domain))["w"]
    paths = [(0,), (-1,)] + [(1, 0), (1, 1)] * (name == "nested")
    probes = {}
    for time in (1, 2):
        w.x.array[:] *= time
        live.update(w)
        live.save(common_folder / "whole", time=time)
        live[1].save(common_folder / "part", time=time)
    series = dm.load(common_folder / "whole")["w"]
    for path in paths:
        u, nets = w, [live, series, live.assemble(dofs=False), live.part([LEFT, 2])]
        for place in path:
            u = u.sub(place % 2)
            nets = [net[place] for net in nets]
        x, values = inside(domain, u.collapse())
        for net in [*nets, pickle.loads(pickle.dumps(nets[1])), nets[0].assemble()]:
            assert net.value_shape == u.ufl_shape and relative_error(net(x), values) < 1e-12
        assert relative_error(nets[1].assemble()(x, time=1), values / 2) < 1e-12
        probes[path] = nets[0].probe(x)
        assert relative_error(probes[path](w), values) < 1e-12
        assert relative_error(probes[path].matrix() @ fem.global_vector(w), values.ravel()) < 1e-12
        again = nets[1].to_function(domain)
        collapsed = u.collapse()
        assert np.array_equal(
            again.x.array[cell_dofs(again.function_space)],
            collapsed.x.array[cell_dofs(collapsed.function_space)],
        )
        assert np.array_equal(nets[1].boundary_dofs(), dm.convert(u).assemble().boundary_dofs())
    x, values = inside(domain, w.sub(1).collapse())
    assert (
        relative_error(
            dm.load(common_folder / "part")(x, time=1), values.reshape(len(x), -1).squeeze() / 2
        )
        < 1e-12
    )
    for wrong, cause in [
        (lambda: live[2], "has 2 parts"),
        (lambda: live[0][0], "no mixed function"),
        (lambda: live.grad()[0], "before a derivative"),
        (lambda: dm.convert({"w": w, "v": w})[0], "by its name"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()


def test_one_script_serves_both_kinds_of_network(common_folder):
    u = function_in("P3")
    live = dm.convert(u)
    for time in (0, 1):
        live.save(common_folder / "run", time=time)
    live.save(common_folder / "plain")
    whole = dm.load(common_folder / "run", COMM).assemble()
    assert whole.times.tolist() == whole.assemble().times.tolist() == [0, 1]
    for net in (
        live.assemble(),
        whole.at(0.5),
        whole.assemble(0),
        dm.load(common_folder / "plain"),
    ):
        assert np.array_equal(net.dofs, fem.global_vector(u))
    if COMM.size > 1:
        with pytest.raises(AttributeError, match=r"call net.assemble\(\).layers"):
            live.layers()
        return

    whole.save(common_folder / "bare", dofs=False)
    with pytest.raises(dm.Error, match="no DOFs"):
        dm.load(common_folder / "bare").save(common_folder / "again", dofs=True)
    x = live.sample(5, seed=0)
    assert np.array_equal(x, whole.sample(5, seed=0))
    assert same_hidden_layers(live.layers(), whole.layers())
    u.x.array[:] = 2
    live.update(u)
    assert np.allclose(live.forward(x), 2) and (live.dofs == 2).all()
    assert not hasattr(live, "no_such_thing")
