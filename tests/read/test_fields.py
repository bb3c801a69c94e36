"""Named fields, series and the way back into DOLFINx, on any number of ranks."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import KINDS, bent, grid, inside, sample
from tests.support.internals import locator_of
from tests.support.meshes import jiggled, shuffled
from tests.support.witness import multiplied_out, relative_error, same_hidden_layers

CELLS = {
    "triangles": (lambda **o: fem.to_dolfinx(shuffled(jiggled(2, 4)), **o), "RT"),
    "skewed quadrilaterals": (KINDS["skewed quadrilaterals"], "RTCF"),
    "shell": (KINDS["shell"], "N1curl"),
}


def flow(domain, family):
    cell = domain.topology.cell_type.name
    return fem.random_function(
        domain, mixed_element([element(family, cell, 2), element("P", cell, 1)])
    )


def named(w):
    return {"flux": w.sub(0), '=p, "in" Pa': w.sub(1)}


@pytest.mark.sampled(2)
@pytest.mark.parametrize("kind", CELLS)
def test_fields_share_the_layers_and_follow_updates(kind):
    domain, family = CELLS[kind][0](), CELLS[kind][1]
    w = flow(domain, family)
    fields = named(w) | {"slope": ufl.grad(w.sub(1))}
    net = dm.convert(fields)
    flux, divergence = net["flux"], net["flux"].div()
    x = inside(domain, w)[0]
    probe = flux.probe(x)
    w.x.array[:] *= 3
    net.update(dict(reversed(fields.items())))
    divergence.update(fields)
    expected = inside(domain, ufl.as_vector([*w, *fields["slope"]]))[1]
    assert net.names == tuple(fields) and net.value_shape == expected.shape[1:]
    assert relative_error(net(x), expected) < 1e-12
    assert relative_error(probe(), expected[:, : net.dim]) < 1e-12
    assert relative_error(net.assemble()[net.names[1]](x), expected[:, net.dim]) < 1e-12
    assert relative_error(divergence(x), np.einsum("nii->n", flux.gradient(x))) < 1e-12
    assert relative_error(probe.matrix() @ fem.global_vector(w), probe().ravel()) < 1e-12
    assert locator_of(flux) is locator_of(net) and dm.verify(net, fields)
    if net.has_layers:
        assert same_hidden_layers(net.assemble().layers(), flux.assemble().layers())
        assert relative_error(multiplied_out(net.assemble(), x), expected) < 1e-11
    for wrong, cause in [
        (lambda: net["u"], "no field 'u'.*flux"),
        (lambda: net.update(w), "same keys"),
        (lambda: net.probe(x).matrix(), "expression"),
        (lambda: dm.convert({}), "names"),
        (lambda: dm.convert({"a": w, "b": flow(CELLS[kind][0](), family)}), "one mesh"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()


@pytest.mark.parametrize("kind", CELLS)
def test_a_series_is_written_and_read_on_any_ranks(kind, common_folder):
    make, family = CELLS[kind]
    alone, shared = (flow(make(comm=comm), family) for comm in (MPI.COMM_SELF, fem.COMM))

    shapes = {}

    def set_time(w, t):
        if w not in shapes:
            x = ufl.SpatialCoordinate(w.function_space.mesh)
            shapes[w] = dm.convert(ufl.as_vector([*(x * x[0]), x[1]])).to_function(w).x.array.copy()
        w.x.array[:] = np.cos(t) * shapes[w]
        return named(w) | {"square": w.sub(1) ** 2}

    x, net = inside(alone.function_space.mesh, alone)[0], dm.convert(set_time(shared, 0))
    expected = {}
    for t in (-1.0, 0.25, 0.5, 2.0):
        net.update(set_time(shared, t))
        net.save(common_folder, time=t)
        expected[t] = net(x)
    # A restart on one rank, with other numbers and signs of the DOFs, writes two times again.
    restarted = dm.convert(set_time(alone, 7))
    for t in (0.5, 2.0) if fem.COMM.rank == 0 else ():
        restarted.save(common_folder, time=t)
    expected[0.5] = expected[2.0] = restarted(x)
    expected[0.0] = 0.2 * expected[-1.0] + 0.8 * expected[0.25]
    fem.COMM.barrier()
    for series in (dm.load(common_folder), dm.load(common_folder, fem.COMM)):
        assert series.times.tolist() == [-1, 0.25, 0.5, 2] and series.names == net.names
        assert relative_error(series(x), expected[2.0]) < 1e-12
        probe = series["square"].probe(x)
        for t, values in expected.items():
            assert relative_error(series.at(t)(x), values) < 1e-12
            assert relative_error(probe.at(t)(), values[:, -1]) < 1e-12
        assert relative_error(series.grad().at(0.25)(x), series.at(0.25).gradient(x)) < 1e-11
        with pytest.raises(dm.Error, match=r"from time -1\.0 to 2\.0"):
            series.at(2.1)


def test_a_snapshot_is_its_dof_vector_and_other_spaces_are_refused(common_folder):
    domain = grid("triangle", 30, bent, 2)
    u = fem.random_function(domain, ("Lagrange", 2), np.complex128)
    net, x = dm.convert(u), sample(domain, ufl.SpatialCoordinate(domain))[0]
    net.save(common_folder, time=0)
    before = set(common_folder.iterdir())
    fem.COMM.barrier()
    u.x.array[:] *= 1j
    net.update(u)
    net.save(common_folder, time=1)
    files, vector = set(common_folder.iterdir()), fem.global_vector(u)
    assert sum(file.stat().st_size for file in files - before) < 1.05 * vector.nbytes
    others = [(domain, ("DG", 2)), (domain, ("Lagrange", 1))]
    others += [(grid("triangle", 30, lambda x: bent(x) * 1.001, 2), ("Lagrange", 2))]
    for mesh, other in others:
        with pytest.raises(dm.Error, match="another mesh or space"):
            dm.convert(fem.random_function(mesh, other)).save(common_folder, time=1)
    with pytest.raises(dm.Error, match="holds a series"):
        net.save(common_folder)
    series = dm.load(common_folder, fem.COMM)
    assert set(common_folder.iterdir()) == files and np.array_equal(series(x), net(x))
    assert relative_error(series.probe(x).matrix() @ vector, net(x)) < 1e-13


@pytest.mark.parametrize("kind", ["curved triangles", "curved shell", "prisms", "truss"])
def test_a_restart_restores_a_discontinuous_mixed_function(kind):
    domain = KINDS[kind]()
    cell = domain.topology.cell_type.name
    parts = [element("DG", cell, 1, shape=(2,)), element("P", cell, fem.possible(domain, 2))]
    parts += [element("RT", cell, 2)] if cell == "triangle" else []
    w = fem.random_function(domain, mixed_element(parts))
    blank = dolfinx.fem.Function(w.function_space)
    assert dm.convert(w).to_function(blank) is blank
    assert np.abs(blank.x.array - w.x.array).max(initial=0) < 1e-12


def test_a_curved_boundary_meshed_twice():
    coarse, fine = (fem.random_function(grid("triangle", n, bent), ("P", 1)) for n in (4, 7))
    coarse.interpolate(lambda x: 1 + x[0])
    net, before = dm.convert(coarse), fine.x.array.copy()
    for options in ({}, {"within": 1e-4}):
        with pytest.raises(dm.Error, match="outside the mesh"):
            net.to_function(fine, **options)
    with pytest.raises(dm.Error, match="as many components"):
        net.grad().to_function(fine)
    assert np.array_equal(fine.x.array, before)
    net.to_function(fine, within=0.02)
    gaps = np.abs(fine.x.array - 1 - fine.function_space.tabulate_dof_coordinates()[:, 0])
    assert 1e-4 < fem.COMM.allreduce(gaps.max(initial=0), MPI.MAX) < 0.02


def test_a_fill_value_stays_off_the_shared_boundary():
    half = fem.random_function(grid("triangle", 2, lambda x: x / 2), ("P", 1))
    half.x.array[:] = 1
    space = dolfinx.fem.functionspace(grid("triangle", 4, lambda x: x), ("P", 2))
    found = dm.convert(half).to_function(space, outside=0)
    expected = space.tabulate_dof_coordinates().max(axis=1) < 0.51
    assert np.abs(found.x.array - expected).max(initial=0) < 1e-14


@pytest.mark.parametrize("kind", ["wall", "curved shell"])
def test_sensors_just_off_a_shell(kind):
    domain = KINDS[kind]()
    u = fem.random_function(domain, ("Lagrange", 2))
    x, rest = inside(domain, ufl.as_vector([u, *ufl.CellNormal(domain)]))
    net, near, far = dm.convert(u), x + 0.9e-3 * rest[:, 1:], x - 1.1e-3 * rest[:, 1:]
    assert relative_error(net(near, "raise", within=1e-3), rest[:, 0]) < 1e-11
    assert relative_error(net.gradient(near, within=1e-3), net.gradient(x)) < 1e-10
    assert (net(far, -7, within=1e-3) == -7).all() and np.isnan(net(near)).all()
    probe = net.probe(np.vstack([near, far]), 0, within=1e-3)
    assert probe.inside.tolist() == [True] * len(x) + [False] * len(x)
    with pytest.raises(dm.Error, match="within must be"):
        net(x, within=-1)


@pytest.mark.parametrize("kind", CELLS)
def test_observation_operators_of_derivatives_in_petsc(kind):
    domain = CELLS[kind][0]()
    w = flow(domain, CELLS[kind][1])
    net = dm.convert(w.sub(0))
    x = fem.from_all_ranks(inside(domain, w)[0])[fem.COMM.rank :: 7]
    loaded = net.assemble(dofs=True)
    for derived in (net.grad(), net.div(), net.curl(), net.div().grad(), loaded.curl()):
        probe = derived.probe(x)
        assert relative_error(probe.matrix() @ fem.global_vector(w), probe().ravel()) < 1e-11
    probe = net.div().probe(x)
    operator, back = probe.to_petsc(), dolfinx.fem.Function(w.function_space)
    readings = operator.createVecLeft()
    operator.mult(w.x.petsc_vec, readings)
    operator.multTranspose(readings, back.x.petsc_vec)
    assert relative_error(readings.array, probe()) < 1e-11
    assert back.x.petsc_vec.dot(w.x.petsc_vec) == pytest.approx(readings.norm() ** 2)


def test_a_changed_python_number_warns_of_compiling():
    u = fem.random_function(fem.to_dolfinx(jiggled(2, 2)), ("P", 1))
    net = dm.convert(0.5 * u)
    with pytest.warns(UserWarning, match=r"fem\.Constant"):
        net.update(0.75 * u)
    with warnings.catch_warnings(action="error", category=UserWarning):
        net.update(0.75 * u)
    assert dm.verify(net, 0.75 * u)
