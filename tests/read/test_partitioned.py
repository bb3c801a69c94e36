"""The collective calls of a converted network."""

import copy
import pickle

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.network.base import view_of
from tests.support import fem
from tests.support.fem import COMM, global_vector
from tests.support.meshes import CONSTRUCTIONS, everywhere, jiggled, shuffled, with_holes
from tests.support.witness import multiplied_out, relative_error

MESH = shuffled(with_holes(2, 1))
LAST = COMM.rank == COMM.size - 1


@pytest.fixture
def u():
    return fem.random_function(fem.to_dolfinx(MESH), ("DG", 2))


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_every_point_counts_once(u, construction):
    net = dm.convert(u, construction=construction)
    whole, x = net.assemble(), everywhere(MESH)
    assert net.widths == whole.widths
    assert relative_error(COMM.allreduce(net.local.forward(x)), multiplied_out(whole, x)) < 1e-12
    mine = np.random.default_rng(COMM.rank).permutation(x)[: 0 if COMM.rank == 1 else None]
    assert relative_error(net(mine), whole(mine)) < 1e-12


def test_outside_options_across_ranks(u):
    net = dm.convert(u)
    x = np.random.default_rng(COMM.rank).uniform(-1, 2, (200, 2))
    x[:3] = [[np.nan, 0.1], [np.inf, 0.1], [0.5, 0.5]]
    for outside in (np.nan, -1.0, "nearest", "nearest" if LAST else 7):
        expected = net.assemble()(x, outside=outside)
        np.testing.assert_allclose(net(x, outside=outside), expected, atol=1e-12, rtol=0)
    with pytest.raises(dm.Error, match="outside the mesh"):
        net([[0.5, 0.5]] if LAST else [[0.1, 0.1]], outside="raise")


def test_assemble_on_one_rank(u):
    net = dm.convert(u)
    assert (net.assemble(root=COMM.size - 1) is not None) == LAST
    with pytest.raises(dm.Error, match="root"):
        net.assemble(root=COMM.size)
    if COMM.size > 1:
        with pytest.raises(AttributeError, match=r"assemble\(\).layers"):
            net.layers()
    assert f"{net.widths[1]}" in repr(net)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize("spec", [("P", 2), ("P", 3, (2,)), ("N1curl", 2)])
def test_update_and_probe(spec, construction):
    u = fem.random_function(fem.to_dolfinx(MESH), spec)
    net = dm.convert(u, construction=construction)
    x = everywhere(MESH)[COMM.rank :: 2]
    probe, local, slope, before = net.probe(x), net.local, net.grad(), net.assemble()
    matrix, old = probe.matrix(), probe()
    assert relative_error(matrix @ global_vector(u), old.ravel()) < 1e-12

    u.x.array[:] *= -2
    net.update(u)
    slope.update(u)
    assert relative_error(probe(), -2 * old) < 1e-12
    assert relative_error(probe.gradient(), -2 * before.gradient(x)) < 1e-12
    assert relative_error(slope(x), probe.gradient()) < 1e-12
    assert (
        relative_error(
            COMM.allreduce(local.forward(everywhere(MESH))), -2 * before.forward(everywhere(MESH))
        )
        < 1e-12
    )

    other = dolfinx.fem.Function(u.function_space)
    other.x.array[:] = np.cos(u.x.array)
    net.update(other)
    assert relative_error(matrix @ global_vector(other), probe().ravel()) < 1e-12


def test_probe_matrix_of_a_sub_function_and_of_a_saved_network(common_folder):
    u = fem.random_function(fem.to_dolfinx(MESH), ("P", 2, (2,)))
    net, x = dm.convert(u.sub(1)), everywhere(MESH)
    net.save(common_folder, dofs=True)
    for network in (net, dm.load(common_folder), dm.load(common_folder, COMM)):
        assert relative_error(network.probe(x).matrix() @ global_vector(u), net(x)) < 1e-12


def test_probe_matrix_has_no_silent_zeros(u):
    net, x = dm.convert(u), [[0.1, 0.1], [0.5, 0.5]]
    assert net.probe(x).inside.tolist() == [True, False]
    with pytest.raises(dm.Error, match="outside=0"):
        net.probe(x).matrix()
    for outside in (0, "nearest"):
        probe = net.probe(x, outside)
        assert relative_error(probe.matrix() @ global_vector(u), probe()) < 1e-12
    for without_dofs in (
        net.assemble(dofs=False),
        net.assemble(dofs=False).grad(),
        dm.convert(2 * u),
    ):
        with pytest.raises(dm.Error, match="DOFs"):
            without_dofs.probe(x[:1]).matrix()


def test_refused_updates_change_nothing(u, common_folder):
    domain, net = u.function_space.mesh, dm.convert(u)
    x = everywhere(MESH)
    before = net(x)
    poisoned = u.copy()
    poisoned.x.array[:] = np.inf if LAST else 0
    for bad, cause in [
        (fem.random_function(domain, ("P", 2)), "another function space"),
        (fem.random_function(domain, ("DG", 1)), "another function space"),
        (fem.random_function(fem.to_dolfinx(MESH), ("DG", 2)), "another mesh"),
        (2 * u, "expression"),
        (None if LAST else u, "NoneType"),
        (poisoned, "infinite"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            net.update(bad)
    domain.geometry.x[0, 0] += 1e-12 * LAST
    with pytest.raises(dm.Error, match="moved"):
        net.update(u)
    assert np.array_equal(net(x), before)
    net.save(common_folder)
    with pytest.raises(dm.Error, match="loaded"):
        dm.load(common_folder, COMM).update(u)


def test_bad_input_on_one_rank_is_the_same_error_on_all(u, common_folder):
    def faulty(x, _):
        return x[..., 9 if LAST else 0]

    net = dm.convert(u)
    calls = [
        lambda: net(np.zeros((2, 7) if LAST else (7, 2))),
        lambda: net.gradient("here" if LAST else []),
        lambda: net([], outside="far" if LAST else 0),
        lambda: net.save(3 if LAST else common_folder),
        lambda: dm.convert(u, construction="best" if LAST else "auto"),
        lambda: dm.convert(u, construction="prescribed-skeleton", skeleton=faulty),
    ]
    if COMM.size > 1:
        calls += [
            lambda: dm.convert(u, construction="averaged" if LAST else "auto"),
            lambda: net.save(common_folder / str(COMM.rank)),
            lambda: net.assemble(root=COMM.rank),
        ]
    for call in calls:
        with pytest.raises((dm.Error, IndexError)) as raised:
            call()
        assert len(set(COMM.allgather(repr(raised.value)))) == 1
    assert net(everywhere(MESH)).shape == (len(everywhere(MESH)),)


def test_sub_communicators_and_the_users_own_messages():
    comm = COMM.Split(COMM.rank % 2)
    mesh = jiggled(2, 3 + COMM.rank % 2)
    u = fem.random_function(fem.to_dolfinx(mesh, comm), ("P", 1))
    own, letter = u.function_space.mesh.comm, np.zeros(1)
    waiting = own.Irecv(letter, MPI.ANY_SOURCE, MPI.ANY_TAG)
    net = dm.convert(u)
    x, expected = fem.sample(u, fem.face_centres(2))
    assert relative_error(net(x), expected) < 1e-12
    assert net.widths[1] == 3 * len(mesh[1])
    assert not waiting.Test()
    own.Barrier()
    own.Send(np.ones(1), (own.rank + 1) % own.size)
    waiting.Wait()
    assert letter[0] == 1


def test_communicators_are_not_leaked(common_folder):
    dm.convert(fem.random_function(fem.to_dolfinx(MESH), ("P", 1))).save(common_folder)
    from dolfinx_mlp.ranks.mpi import team_of

    comm = COMM.Dup()
    net = dm.load(common_folder, comm)
    assert team_of(comm) is view_of(net).team
    comm.Free()
    assert np.isfinite(net([0.1, 0.1]))
    for _ in range(2100):  # MPICH has 2048 contexts
        comm = MPI.COMM_SELF.Dup()
        team_of(comm)
        comm.Free()


@pytest.mark.sweep
def test_a_network_from_each_of_a_thousand_meshes():
    def step(number):
        u = fem.random_function(dolfinx.mesh.create_unit_interval(COMM, 6), ("P", 1))
        u.x.array[:] = number
        return dm.convert(u * u if number % 3 else u)

    # Ranks that share a core are slow. MPICH's communicators would run out within 300 steps.
    numbers = range(1000 if COMM.size == 1 else 350)
    kept = [step(number) for number in numbers]
    expected = [number ** (2 if number % 3 else 1) for number in numbers]
    assert relative_error(np.array([net(0.4) for net in kept]), np.array(expected)) < 1e-12
    assert kept[0].probe(0.4).matrix().sum() == pytest.approx(1)


def test_update_works_after_many_other_meshes(u):
    square = u * u
    net, x = dm.convert(square), everywhere(MESH)
    before = net(x)
    for _ in range(12):
        dm.convert(fem.random_function(fem.to_dolfinx(MESH), ("P", 1)))
    u.x.array[:] *= 2
    net.update(square)
    assert relative_error(net(x), 4 * before) < 1e-12


def test_pickle_and_deepcopy_work_on_one_rank_and_name_assemble_on_more(u):
    net, x = dm.convert(u), everywhere(MESH)
    before = net(x)
    assert np.array_equal(copy.copy(net)(x), before)
    if COMM.size > 1:
        for duplicate in (pickle.dumps, copy.deepcopy):
            with pytest.raises(dm.Error, match=r"assemble\(\)"):
                duplicate(net)
        return
    restored, twin = pickle.loads(pickle.dumps(net)), copy.deepcopy(net)
    u.x.array[:] *= 2
    twin.update(u)
    assert np.array_equal(twin(x), 2 * before) and np.array_equal(net(x), before)
    assert np.array_equal(restored.assemble()(x), before)
    assert relative_error(2 * net.probe(x).matrix() @ u.x.array / 4, before) < 1e-12


def test_float32_and_distant_points_across_ranks():
    domain = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [2.2, 0.41]], [12, 5])
    u = fem.random_function(domain, ("P", 1))
    u.interpolate(lambda x: x[0] + x[1])
    net = dm.convert(u)
    axes = [np.linspace(0, end, 64, dtype=np.float32) for end in (2.2, 0.41)]
    x = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    assert relative_error(net(x, outside="raise"), x.sum(axis=1)) < 2e-7
    assert relative_error(net.probe(x).matrix() @ global_vector(u), x.sum(axis=1)) < 2e-7
    far = np.column_stack([np.full(17, 0.7), 10.0 ** np.arange(1, 18)])
    assert relative_error(net(far, outside="nearest"), np.full(17, 1.11)) < 1e-14
