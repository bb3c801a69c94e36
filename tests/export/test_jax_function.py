import jax
import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.export.catalogue import load_case
from tests.export.frameworks import both_forms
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
