"""Each field has its own DOFs, degree, scale and error."""

import copy
import pickle

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import KINDS, grid, inside
from tests.support.meshes import everywhere, jiggled, shuffled
from tests.support.witness import assert_exact, relative_error

X = everywhere(dm.kuhn_mesh(2, 4))
BIG = 1e9 * (1 + X[:, 0])
SMALL = 1e-6 * (1 + X[:, 0] * X[:, 1])


@pytest.fixture(scope="module")
def square():
    return fem.to_dolfinx(shuffled(dm.kuhn_mesh(2, 4)))


def function(domain, space, formula=None):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, space))
    if formula:
        u.interpolate(formula)
    return u


def big(x):
    return 1e9 * (1 + x[0])


def small(x):
    return 1e-6 * (1 + x[0] * x[1])


def big_and_small(domain):
    w = function(domain, mixed_element([element("P", "triangle", k) for k in (1, 2)]))
    w.sub(0).interpolate(big)
    w.sub(1).interpolate(small)
    return w


def at_quadrature_points(domain, values):
    q = function(domain, quadrature_element("triangle", degree=2))
    q.x.array[q.function_space.dofmap.list] = values
    return q


@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_large_field_leaves_a_small_one_exact_in_a_series(square, common_folder, is_mixed):
    fields = {"big": function(square, ("P", 1), big), "small": function(square, ("P", 2), small)}
    u = big_and_small(square) if is_mixed else fields
    net = dm.convert(u)
    for t in (0, 1):
        net.save(common_folder, time=t)
    for t in (0, 0.5, 1):
        values = dm.load(common_folder, fem.COMM).at(t)(X)
        assert relative_error(values[:, 0], BIG) < 1e-14
        assert relative_error(values[:, 1], SMALL) < 1e-14


def test_verify_judges_each_part_by_its_own_size(square):
    w = big_and_small(square)
    net = dm.convert(w)
    assert dm.verify(net, w)
    w.sub(1).interpolate(lambda x: 1.001 * small(x))
    assert not dm.verify(net, w)


@pytest.mark.parametrize("degree", [1, {"stress": 1}])
def test_a_degree_spares_the_exact_fields(square, degree):
    u = function(square, ("P", 2), lambda x: x[0] ** 2 + x[1])
    fields = {"u": u, "stress": at_quadrature_points(square, [1, 2, 3]), "wave": ufl.sin(u)}
    if isinstance(degree, dict):
        degree = degree | {"wave": 1}
    net = dm.convert(fields, degree=degree)
    assert_exact(net.assemble()["u"], X, X[:, 0] ** 2 + X[:, 1])
    assert net["u"].error == 0 and net["stress"].error < 1e-14 and net["wave"].error > 1e-3
    assert net.error == net["wave"].error and net.degree == net["wave"].degree == 2
    assert "u" in net and "v" not in net and 0 not in net and dm.verify(net, fields)
    u.x.array[:] *= 1 + 1e-6
    assert not dm.verify(net, fields)


def test_a_degree_by_name_approximates_a_polynomial_too(square):
    u = function(square, ("P", 2), lambda x: x[0] ** 2)
    net = dm.convert({"a": u, "b": u}, degree={"a": 1})
    assert net["a"].error > 0.01 and net["b"].error == 0
    for wrong, cause in [({"c": 1}, "names 'c'"), ({"a": -1}, "at least 0")]:
        with pytest.raises(dm.Error, match=cause):
            dm.convert({"a": u}, degree=wrong)


def test_straighten_keeps_each_field_within_the_tolerance():
    domain = grid("quadrilateral", 4, lambda x: x * np.column_stack([np.ones(len(x)), 1 + x[:, 0]]))
    w = function(domain, ("P", 2), lambda x: np.sin(9 * x[1]))
    p = function(domain, ("P", 1), lambda x: 1e5 + 0 * x[0])
    straight = dm.convert({"p": p, "w": w}).assemble().straighten(1e-4)
    x, expected = inside(domain, w)
    assert np.abs(straight["w"](x) - expected).max(initial=0) < 1e-4
    assert 1e-6 < straight["w"].error <= 1e-4 and straight["p"].error < 1e-12


def test_a_changed_exponent_changes_the_error(square):
    u, c = function(square, ("P", 1), lambda x: 1 + 3 * x[0]), dolfinx.fem.Constant(square, 2.0)
    power = u**c
    net = dm.convert(power, degree=2)
    assert net.error == 0
    for exponent in (7.0, 1.0, 2.5):
        c.value = exponent
        net.update(power)
        fresh = dm.convert(power, degree=2)
        assert net.error == fresh.error and (net.error > 0) == (exponent != 1)
        assert relative_error(net(X), fresh(X)) < 1e-14


def test_an_update_with_collapsed_functions_is_saved_whole(square, common_folder):
    w = big_and_small(square)
    net = dm.convert({"a": w.sub(0), "b": w.sub(1)})
    net.save(common_folder, dofs=True)
    collapsed = {"a": w.sub(0).collapse(), "b": w.sub(1).collapse()}
    net.update(collapsed)
    net.save(common_folder, dofs=True)
    loaded = dm.load(common_folder)
    assert_exact(loaded["b"], X, SMALL)
    found = loaded["b"].probe(X).matrix() @ fem.global_vector(collapsed["b"])
    assert relative_error(found, SMALL) < 1e-14


def test_a_small_discontinuous_field_does_not_pass_for_a_continuous_one(square, common_folder):
    p = function(square, ("P", 1), lambda x: 1e5 + 0 * x[0])
    dm.convert({"p": p, "c": function(square, ("P", 1), small)}).save(common_folder, time=0)
    jumping = fem.random_function(square, ("DG", 1))
    jumping.x.array[:] *= 1e-6
    with pytest.raises(dm.Error, match="another mesh or space"):
        dm.convert({"p": p, "c": jumping}).assemble().save(common_folder, time=1)


def test_a_copy_keeps_its_values_and_a_view_follows_its_own_network():
    domain = fem.to_dolfinx(dm.kuhn_mesh(2, 2), MPI.COMM_SELF)
    u = function(domain, ("P", 1), lambda x: 1 + 0 * x[0])
    net = dm.convert({"a": u, "b": u})
    shallow, local, x = copy.copy(net), net.local, [0.3, 0.4]
    twin, view, probe = copy.deepcopy((net, net["a"], net["b"].probe(x)))
    u.x.array[:] = 2
    net.update({"a": u, "b": u})
    assert np.allclose([shallow(x), twin(x), local(x)], [[1, 1], [1, 1], [2, 2]])
    u.x.array[:] = 3
    twin.update({"a": u, "b": u})
    assert np.allclose([view(x), probe(), *net(x)], [3, 3, 2, 2])
    net["b"].update(u)
    assert np.allclose(net(x), [2, 3])
    restored = pickle.loads(pickle.dumps(net["b"].probe(x)))
    assert restored.matrix() @ u.x.array == pytest.approx(3)


def test_a_function_beside_an_expression_keeps_its_dofs_in_a_series(square, common_folder):
    u = fem.random_function(square, ("P", 2))
    dm.convert({"heat": u, "flux": -ufl.grad(u)}).save(common_folder, time=0)
    series = dm.load(common_folder)
    for heat in (series["heat"], pickle.loads(pickle.dumps(series))["heat"].at(0)):
        assert relative_error(heat.probe(X).matrix() @ fem.global_vector(u), heat(X)) < 1e-14


def test_a_float32_function_that_has_decayed_is_saved(common_folder):
    points, cells = dm.kuhn_mesh(2, 4)
    domain = fem.to_dolfinx((points.astype(np.float32), cells))
    u = fem.random_function(domain, element("RT", "triangle", 1, dtype=np.float32), np.float32)
    net = dm.convert(u)
    net.save(common_folder, time=0)
    u.x.array[:] *= np.float32(1e-42)
    net.update(u)
    net.save(common_folder, time=dolfinx.fem.Constant(domain, np.float32(0.3)))
    series = dm.load(common_folder, fem.COMM)
    assert series.times.tolist() == [0, 0.3]
    assert np.array_equal(series(X), net(X)) and 0 < np.abs(net(X)).max() < 1e-39


def test_a_fit_says_how_far_it_leaves_the_data(square, common_folder):
    net = dm.convert(at_quadrature_points(square, [1, 0, 0]), degree=1)
    net.save(common_folder, time=0)
    for each in (net, dm.load(common_folder)):
        assert "at the quadrature points alone" in repr(each)
        assert "leaves the data's range by 0.67" in repr(each)


def test_a_loop_that_converts_anew_stays_in_one_run(square, common_folder):
    u = fem.random_function(square, ("N1curl", 2))
    for t in range(3):
        dm.convert({"u": u, "curl": ufl.curl(u)}).save(common_folder, time=t)
    names = [file.name.partition("-")[0] for file in common_folder.iterdir()]
    assert [names.count(kind) for kind in ("run", "shard", "snapshot")] == [1, fem.COMM.size, 3]


PROBED = {
    "tetrahedra": (lambda: fem.to_dolfinx(shuffled(jiggled(3, 2))), ("N1curl", 2), "auto"),
    "mapped": (KINDS["skewed quadrilaterals"], ("RTCF", 2), "averaged"),
    "mean": (KINDS["quadrilaterals"], ("DG", 1, (2,)), "prescribed-skeleton"),
}


@pytest.mark.parametrize("kind", PROBED)
def test_a_probe_reads_a_function_and_leaves_the_network(kind):
    make, space, construction = PROBED[kind]
    domain = make()
    u, other = (fem.random_function(domain, space, seed=seed) for seed in (0, 1))
    x = fem.from_all_ranks(inside(domain, u)[0])[fem.COMM.rank :: 5]
    x = np.vstack([x, fem.from_all_ranks(domain.geometry.x)[:4, : x.shape[1]], x[:1] + 9])
    old, new = ({"u": f, "size": ufl.inner(f, f)} for f in (u, other))
    net, fresh = (dm.convert(fields, construction=construction) for fields in (old, new))
    before = net(x, -1)
    # The ghosts' values are not the owners', and must not be read.
    other.x.array[other.x.index_map.size_local * other.x.block_size :] = 99
    assert relative_error(net.probe(x, -1)(new), fresh(x, -1)) < 1e-13
    assert relative_error(net["u"].probe(x, -1)(other), fresh["u"](x, -1)) < 1e-13
    assert relative_error(net["u"].div().probe(x, 0)(new), fresh["u"].div()(x, 0)) < 1e-12
    assert np.array_equal(net(x, -1), before)
    for wrong, cause in [
        (lambda: net["u"].probe(x)(fem.random_function(domain, ("DG", 0))), "another function"),
        (lambda: net.probe(x)(other), "same keys"),
        (lambda: net.assemble().probe(x)(new), "straight from convert"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()
