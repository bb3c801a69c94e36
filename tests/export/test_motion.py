"""Points that move with their cells, against DOLFINx on the moved mesh."""

import pickle

import jax
import numpy as np
import pytest
import torch

import dolfinx_mlp as dm
from tests.export.catalogue import MOVING, SHAPED, direction, load_case, motion
from tests.support.witness import relative_error

both_frameworks = pytest.mark.parametrize("maker", ["to_torch", "to_jax"])


def as_arrays(moved):
    return type(moved)(*map(np.asarray, moved))


def check_on_moved_mesh(case, layer):
    found = as_arrays(layer(case.other_dofs, motion(case.net.mesh.nodes)))
    assert relative_error(found.points, case.points[:, : case.net.dim]) < 1e-13
    assert relative_error(found.values, case.values) < 1e-11
    assert np.abs(found.gradients - case.gradients).max() <= 1e-11 * np.abs(case.gradients).max()


@pytest.mark.parametrize("name", MOVING)
def test_it_gives_dolfinx_s_values_on_the_moved_mesh(name):
    case = load_case(f"moving {name}")
    net = case.net
    check_on_moved_mesh(case, net.probe(case.x).to_torch())

    # On the skeleton, each point stays with the cell that gives its value.
    probe = net.probe(case.skeleton)
    at_rest = as_arrays(probe.to_torch()())
    assert relative_error(at_rest.values, probe()) < 1e-11
    assert np.abs(at_rest.gradients - probe.gradient()).max() <= 1e-9
    assert np.abs(at_rest.jacobians - np.eye(net.dim)).max() < 1e-12

    # In a solid the volumes are polynomials, and on a shell their roots.
    degree = 6 if net.tdim == net.dim else 20
    points, weights = net.quadrature(degree)
    nodes = motion(net.mesh.nodes)
    growth = np.linalg.det(net.probe(points).to_torch()(nodes=nodes).jacobians)
    assert weights @ growth == pytest.approx(
        net.replace(nodes=nodes).quadrature(degree).weights.sum()
    )


@pytest.mark.parametrize("name", ["Taylor-Hood", "N1curl 2", "RT on a shell", "DG0 on a truss"])
def test_jax_gives_the_same(name):
    case = load_case(f"moving {name}")
    layer = pickle.loads(pickle.dumps(case.net.probe(case.x).to_jax()))
    check_on_moved_mesh(case, layer)
    assert np.array_equal(layer.dofs, case.net.dofs)


def energy_of(case, maker, library):
    layer = getattr(case.net.probe(case.rule_points), maker)()

    def energy(nodes, dofs=None):
        x, values, gradients, jacobians = layer(dofs, nodes)
        squares = [(own.reshape(len(x), -1) ** 2).sum(1) for own in (values, gradients)]
        density = x[:, 0] * squares[0] + squares[1]
        return (library.asarray(case.weights) * library.linalg.det(jacobians) * density).sum()

    return energy


@pytest.mark.parametrize("name", [*SHAPED, "RTCF 2", "nested"])
def test_derivatives_in_the_nodes_are_shape_derivatives(name):
    case = load_case(f"moving {name}")
    nodes = case.net.mesh.nodes
    slopes, energy = torch.func.grad_and_value(energy_of(case, "to_torch", torch))(
        torch.tensor(nodes)
    )
    assert float(energy) == pytest.approx(case.energy, rel=1e-10)
    # The others' reference is a difference quotient.
    rounding = 1e-9 if name in SHAPED else 1e-7
    assert (slopes.numpy() * direction(nodes)).sum() == pytest.approx(case.slope, rel=rounding)


def test_second_derivatives():
    case = load_case("moving RTCF 2")
    net = case.net
    energy = energy_of(case, "to_torch", torch)
    arguments = [torch.tensor(own, requires_grad=True) for own in (net.mesh.nodes, net.dofs)]
    assert torch.autograd.gradgradcheck(energy, arguments, fast_mode=True, check_fwd_over_rev=True)
    along = direction(net.mesh.nodes)
    expected = torch.autograd.functional.hvp(energy, arguments[0], torch.tensor(along))[1]
    slopes = jax.grad(energy_of(case, "to_jax", jax.numpy))
    found = jax.jit(lambda nodes: jax.jvp(slopes, [nodes], [along])[1])(net.mesh.nodes)
    assert relative_error(np.asarray(found), expected.numpy()) < 1e-11


@both_frameworks
def test_sixteen_geometries_are_one_call(maker, rng):
    case = load_case("moving nested")
    net = case.net
    layer = getattr(net.probe(case.x[:12].reshape(3, 4, -1)), maker)()
    nodes = net.mesh.nodes + 0.01 * rng.random((16, *net.mesh.nodes.shape))
    dofs = rng.random((16, len(net.dofs)))
    for batch, last in [
        (layer(dofs, nodes), layer(dofs[-1], nodes[-1])),
        (layer(nodes=nodes), layer(nodes=nodes[-1])),
        (layer(dofs), layer(dofs[-1])),
    ]:
        for found, expected in zip(as_arrays(batch), as_arrays(last), strict=True):
            assert found.shape[:3] == (16, 3, 4) and relative_error(found[-1], expected) < 1e-13


def test_meshes_with_the_same_cells_share_a_compilation():
    net = load_case("moving Taylor-Hood").net
    traces = []

    @jax.jit
    def first_value(layer):
        traces.append(layer)
        return layer().values[0]

    for each in (net, net.replace(nodes=motion(net.mesh.nodes))):
        probe = each.probe(each.quadrature(2).points)
        assert relative_error(np.asarray(first_value(probe.to_jax())), probe()[0]) < 1e-12
    assert len(traces) == 1


@both_frameworks
@pytest.mark.parametrize("name", ["cube-DG1-averaged", "square-DG2-mean", "zero-skeleton"])
def test_each_construction_keeps_its_values_on_the_skeleton(name, maker):
    case = load_case(name)
    x = np.vstack([case.x, np.full(case.x.shape[1], 9.0)])[:, : case.net.dim]
    probe = case.net.probe(x, outside=0)
    found = as_arrays(getattr(probe, maker)()(nodes=2 * case.net.mesh.nodes))
    assert relative_error(found.values, probe()) < 1e-12
    assert relative_error(2 * found.gradients, probe.gradient()) < 1e-12
    assert relative_error(found.points, np.where(x < 9, 2 * x, x)) < 1e-13
    assert np.allclose(found.jacobians[:-1], 2 * np.eye(case.net.dim), atol=1e-12)


@both_frameworks
def test_named_fields_parts_arrays_and_float32(maker):
    case = load_case("series curved")
    from_arrays = dm.from_arrays(*dm.kuhn_mesh(2, 3), lambda x: x[:, 0] ** 2 * x[:, 1], 3)
    for net in (case.net["p"], load_case("moving nested").net[1], from_arrays):
        probe = net.probe(net.sample(20, seed=0))
        found = as_arrays(getattr(probe, maker)(dtype="float32")(nodes=net.mesh.nodes + 1))
        assert found.values.dtype == np.float32
        assert relative_error(found.gradients, probe.gradient()) < 1e-4


@both_frameworks
def test_what_is_refused(maker):
    case = load_case("series curved")
    net = case.net["p"]
    layer = getattr(net.probe(case.x), maker)()
    nodes, dofs = net.mesh.nodes, net.dofs
    without_dofs = getattr(net.assemble(dofs=False).probe(case.x), maker)()
    far = net.replace(nodes=nodes + 1e7).probe(case.x + 1e7)
    for wrong, cause in [
        (lambda: getattr(far, maker)(dtype="float32"), "float32 cannot resolve"),
        (lambda: layer(nodes), "dofs must have the shape"),
        (lambda: layer(nodes=nodes[1:]), "nodes must have the shape"),
        (lambda: layer(1j * dofs), "dofs"),
        (lambda: layer(np.array([dofs] * 2), np.array([nodes] * 3)), "batch of 2"),
        (lambda: without_dofs(dofs), "nodes alone"),
        (lambda: getattr(case.net.probe(case.x), maker)(), "expression"),
        (lambda: getattr(net.grad().probe(case.x), maker)(), "before grad"),
        (lambda: getattr(net.probe([9, 9]), maker)(), "outside=0"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()
