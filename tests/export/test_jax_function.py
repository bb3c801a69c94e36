import pickle

import jax
import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.export.catalogue import load_case
from tests.export.frameworks import both_forms
from tests.support.processes import run_python
from tests.support.witness import relative_error


@both_forms
def test_jit_and_vmap(routed):
    case = load_case("square-tensor")
    function, x = case.net.to_jax(routed), case.x[:, :2]
    for found in (
        jax.jit(function)(x),
        jax.vmap(function)(x),
        jax.jit(lambda f, x: f(x))(function, x),
        function(x.reshape(2, -1, 2).tolist()).reshape(case.values.shape),
    ):
        assert relative_error(np.asarray(found), case.values) < 1e-10
    assert "callback" not in str(jax.make_jaxpr(function)(x))


def test_bad_points_are_refused():
    function = load_case("auto").net.to_jax()
    with pytest.raises(dm.Error, match="transpose"):
        function(np.zeros((3, 7)))
    with pytest.raises(dm.Error, match="complex"):
        function(np.zeros(2, complex))


@both_forms
def test_casting_the_leaves_keeps_the_gates_right(routed):
    case = load_case("auto")

    def cast(dtype):
        function = case.net.to_jax(routed)
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype == float else a, function)

    assert relative_error(np.asarray(cast("float32")(case.x)), case.values) < 1e-5
    with pytest.raises(dm.Error, match="float16"):
        cast("float16")(case.x)


@both_forms
@pytest.mark.parametrize("name", ["square-vector", "square-complex"])
def test_the_dofs_travel_with_the_function(name, routed):
    case = load_case(name)
    function = case.net.to_jax(routed, dofs=True)
    found = jax.jit(lambda f, x: f(x, 2 * f.dofs))(function, case.x)
    assert relative_error(np.asarray(found), 2 * case.values) < 1e-10
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(function)).dofs, case.dofs)
    assert not hasattr(case.net.to_jax(routed), "dofs")


@both_forms
def test_exports_of_one_shape_compile_once(routed, rng):
    traces, x = [], rng.random((5, 2))

    @jax.jit
    def run(f, x):
        traces.append(f)
        return f(x)

    for function in (lambda x: x[:, 0] * x[:, 1], lambda x: 3 - x[:, 0] ** 2):
        f = dm.from_arrays(*dm.kuhn_mesh(2, 3), function, 2).to_jax(routed)
        assert relative_error(np.asarray(run(f, x)), function(x)) < 1e-12
    assert len(traces) == 1


@both_forms
@pytest.mark.parametrize("name", ["auto", "averaged", "square-given", "square-complex"])
def test_a_symbolic_batch(name, routed, rng):
    net = load_case(name).net
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    exported = jax.export.export(jax.jit(net.to_jax(routed)))(points)
    for count in (1, 30_001):  # one chunk, and several
        x = rng.random((count, 2))
        assert relative_error(np.asarray(exported.call(x)), net(x)) < 1e-12


SHARDED = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
import dolfinx_mlp as dm

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((2,), ("points",))
spread = lambda array: jax.device_put(array, NamedSharding(mesh, PartitionSpec("points")))
net = dm.from_arrays(*dm.kuhn_mesh(2, 3), lambda x: x[:, 0] * x[:, 1], 2)
f = net.to_jax()
x = net.sample(2048, seed=0)
found = f(spread(x))
assert found.sharding.spec == PartitionSpec("points") and np.allclose(found, net(x))
assert np.asarray(f.contains(spread(x[:8]))).all()
assert np.allclose(net.layers().to_jax()(spread(x[:8])), net(x[:8])[:, None])
nodes = spread(np.array([net.mesh.nodes, 2 * net.mesh.nodes]))
assert np.allclose(np.asarray(net.probe(x).to_jax()(nodes=nodes).points)[1], 2 * x)
with jax.set_mesh(mesh):
    slopes = jax.jit(jax.grad(lambda x: f(x).sum()))(spread(x[:8]))
assert np.allclose(slopes, x[:8, ::-1])
"""


def test_points_that_are_spread_over_devices():
    run_python("-c", SHARDED)
