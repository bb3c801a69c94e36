"""An export finds every point of its curved cells, or is refused."""

from itertools import product

import jax
import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.export.mapped import Mapped
from tests.export.catalogue import load_case
from tests.export.frameworks import (
    all_frameworks,
    call,
    in_jax,
    in_onnx,
    in_torch,
    torch_derivatives,
)
from tests.support.witness import relative_error

HARD = ["thin triangle", "winding", "bent", "collapsed", "quarter point", "helix"]
HARD += [f"layer of {cells}" for cells in ("triangles", "quadrilaterals", "tetrahedra")]
ORDINARY = ["warped prisms", "curved intervals", "cubic quadrilaterals", "curved tetrahedra"]
ORDINARY += ["curved hexahedra", "curved beam", "warped shell"]


@pytest.mark.parametrize("name", HARD)
def test_hard_cells(name):
    case = load_case(f"{name}-auto")
    assert relative_error(in_torch(case.net["x"], True)(case.x), case.x) < 1e-11


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_cells(name):
    case = load_case(name)
    assert relative_error(in_torch(case.net, True)(case.x), case.x) < 1e-12


@all_frameworks
@pytest.mark.parametrize("name", ["bent-auto", "layer of triangles-averaged"])
def test_pieces_in_each_framework(name, export):
    case = load_case(name)
    assert relative_error(export(case.net, True)(case.x), case.net(case.x)) < 1e-7


def test_derivatives_and_float32_in_pieces():
    case = load_case("bent-auto")
    gradients = torch_derivatives(case.net.to_torch(), case.x, second=False)[0]
    assert relative_error(gradients, case.net.gradient(case.x)) < 1e-10
    single = in_torch(case.net["x"], True, dtype="float32")(case.x.astype(np.float32))
    assert relative_error(single, case.x) < 1e-5


def test_a_cell_that_is_singular_along_an_edge_is_refused():
    with pytest.raises(dm.Error, match=r"The cell at \(0.25, 0.5, 0.5\).*straighten"):
        load_case("wedge-auto").net.to_torch()


@pytest.mark.parametrize(
    ("name", "export"),
    [
        *product(["mapped", "mapped-hexahedra", "mapped-zero"], [in_torch, in_onnx]),
        ("mapped-zero", in_jax),
    ],
)
def test_the_walk_loses_no_point(name, export, monkeypatch, rng):
    monkeypatch.setattr("dolfinx_mlp.export.ops.CHUNK_NUMBERS", 2**17)
    net = load_case(name).net
    low, high = net.bounds
    x = np.vstack([rng.uniform(low, high, (3000, net.dim)), load_case(name).x[:, : net.dim]])
    if name == "mapped":  # it jumps
        x = x[:3000]
    expected = net(x, outside=7)
    assert 0.05 < (expected == 7).mean() < 0.9
    assert relative_error(export(net, True, outside=7)(x), expected) < 1e-11


def test_most_points_need_no_lists_and_have_their_derivatives(monkeypatch):
    net = load_case("mapped").net
    x = net.sample(2000, seed=0)
    listed = []
    by_lists = Mapped._candidates

    def counted(self, ops, arrays, y, reach):
        listed.append(len(y))
        return by_lists(self, ops, arrays, y, reach)

    monkeypatch.setattr(Mapped, "_candidates", counted)
    gradients, hessians = torch_derivatives(net.to_torch(), x)
    assert sum(listed) < 20
    assert relative_error(gradients, net.gradient(x)) < 1e-10
    assert relative_error(hessians, net.grad().gradient(x)) < 1e-9
    function = net.to_jax()
    found = jax.grad(lambda x: function(x)[:, 0].sum())(x)
    assert relative_error(np.asarray(found), net.gradient(x)[:, 0]) < 1e-10


def test_the_hints_of_another_mesh_change_no_value():
    net = load_case("mapped-hexahedra").net
    x = net.sample(500, seed=0)
    model = net.to_torch()
    for name in ("walk_walls", "walk_seeds"):
        setattr(model, name, getattr(model, name).flip(0))
    assert relative_error(call(model, x), net(x)) < 1e-12


def test_a_float32_export_takes_a_float64_state_with_all_its_digits():
    net = load_case("curved tetrahedra").net
    x = net.sample(200, seed=0)
    model = net.to_torch(dtype="float32").double()
    model.load_state_dict(net.to_torch().state_dict())
    assert relative_error(call(model, x), x) < 1e-12
