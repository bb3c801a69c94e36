"""Each cell of the new mesh takes the values from its own side."""

import dolfinx
import numpy as np
import pytest
from basix.ufl import element, mixed_element

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import create, grid, nodes_of


def cylinder(around):
    """A shell of height one, with a ring of nodes at z = 0.5."""
    angles = 2 * np.pi * np.arange(around) / around
    points = np.array([[np.cos(a), np.sin(a), z] for z in (0, 0.5, 1) for a in angles])
    lower, following = np.arange(2 * around), np.roll(np.arange(2 * around).reshape(2, -1), -1, 1)
    corners = np.column_stack(
        [lower, following.ravel(), lower + around, following.ravel() + around]
    )
    return create("triangle", 1, points, corners[:, [0, 1, 3, 0, 2, 3]].reshape(-1, 3))


def by_height(domain, space):
    """1 in the cells below z = 0.5, and 100 in those above."""
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, space))
    heights = nodes_of(domain)[..., 2].mean(axis=1)
    u.x.array[u.function_space.dofmap.list[: len(heights)]] = np.where(heights < 0.5, 1, 100)[
        :, None
    ]
    u.x.scatter_forward()
    return u


@pytest.mark.parametrize("options", [{"within": 0.09}, {"outside": "nearest"}])
def test_a_jump_on_a_shell_that_was_meshed_twice(options):
    expected = by_height(cylinder(11), ("DG", 1))
    found = dm.convert(by_height(cylinder(8), ("DG", 0))).to_function(
        expected.function_space, **options
    )
    assert np.array_equal(found.x.array, expected.x.array)


@pytest.mark.parametrize("target", [np.float32, np.float64])
def test_a_float32_mesh(target):
    points, cells = dm.kuhn_mesh(2, 32)
    functions = []
    for dtype in (np.float32, target):
        domain = fem.to_dolfinx((points.astype(dtype), cells), owners=np.zeros(len(cells)))
        functions.append(
            fem.random_function(domain, element("DG", "triangle", 1, dtype=dtype), dtype)
        )
    found = dm.convert(functions[0]).to_function(functions[1].function_space)
    assert np.abs(found.x.array - functions[1].x.array).max(initial=0) < 1e-5


@pytest.mark.parametrize("construction", ["zero-skeleton", "prescribed-skeleton"])
@pytest.mark.parametrize("scale", [1, 1.01])
def test_the_skeleton_s_own_values_are_not_taken(construction, scale):
    u = fem.random_function(grid("triangle", 4, lambda x: x), ("P", 1))
    u.x.array[:] = 1
    skeleton = (lambda x, _: 7 + 0 * x[..., 0]) if construction.startswith("pre") else None
    net = dm.convert(u, construction=construction, skeleton=skeleton)
    space = dolfinx.fem.functionspace(grid("quadrilateral", 4, lambda x: scale * x), ("P", 1))
    assert np.allclose(net.to_function(space, within=0.02).x.array, 1, rtol=0, atol=1e-13)


def test_a_subspace_gives_a_function_in_its_collapsed_space():
    domain = grid("triangle", 3, lambda x: x)
    w = fem.random_function(domain, mixed_element([element("P", "triangle", k) for k in (1, 2)]))
    found = dm.convert(w.sub(1)).to_function(w.function_space.sub(1))
    assert np.allclose(found.x.array, w.sub(1).collapse().x.array, rtol=0, atol=1e-13)


def constant(domain, value):
    """A function with the same `value` everywhere."""
    value = np.array(value, float)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("P", 1, value.shape)))
    u.x.array.reshape(-1, value.size)[:] = value.ravel()
    return u


SYMMETRIC = {
    "blocked": element("DG", "triangle", 1, shape=(2, 2), symmetry=True),
    "Regge": element("Regge", "triangle", 0),
    "HHJ": element("HHJ", "triangle", 0),
}


@pytest.mark.parametrize("kind", SYMMETRIC)
def test_a_symmetric_space_takes_only_symmetric_tensors(kind):
    domain = grid("triangle", 2, lambda x: x)
    target = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, SYMMETRIC[kind]))
    dm.convert(constant(domain, [[1, 0.1 * 3], [0.3, 2]])).to_function(target)
    # Only one corner is at fault, which some ranks lack.
    skew = constant(domain, [[0, 1e-9], [0, 0]])
    is_elsewhere = skew.function_space.tabulate_dof_coordinates().max(axis=1) > 0.1
    skew.x.array.reshape(-1, 4)[is_elsewhere] = 0
    for net in (dm.convert(skew), dm.convert(skew).assemble()):
        with pytest.raises(dm.Error, match="symmetric"):
            net.to_function(target)
    assert np.allclose(dm.convert(target)([0.3, 0.6]), [[1, 0.3], [0.3, 2]])


@pytest.mark.parametrize("outside", [np.nan, 1e30])
def test_a_fill_value_hides_no_asymmetry(outside):
    net = dm.convert(constant(grid("triangle", 2, lambda x: x), [[0, 1], [0, 0]]))
    space = dolfinx.fem.functionspace(grid("triangle", 2, lambda x: 2 * x), SYMMETRIC["blocked"])
    with pytest.raises(dm.Error, match="symmetric"):
        net.to_function(space, outside)


@pytest.mark.parametrize(
    ("given", "wanted", "fits"),
    [
        ([(2,), ()], [(2,), ()], True),
        ([(), (), ()], [(2,), ()], True),
        ([(3,)], [(2,), ()], True),
        ([(2,), ()], [(3,)], True),
        ([(2, 2)], [(4,)], True),
        ([(), (2,)], [(2,), ()], False),
        ([(), (), (2,)], [(2,), (), ()], False),
        ([(), (3,)], [(2,), (2,)], False),
        ([(4,), (2, 2)], [(2, 2), (4,)], False),
        ([(2, 3)], [(3, 2)], False),
    ],
)
def test_parts_line_up_or_are_refused(given, wanted, fits):
    domain = grid("triangle", 2, lambda x: x)
    fields = {}
    count = 0
    for shape in given:
        size = int(np.prod(shape))
        fields[f"from {count}"] = constant(domain, count + np.arange(size).reshape(shape))
        count += size
    parts = [element("P", "triangle", 1, shape=shape or None) for shape in wanted]
    space = dolfinx.fem.functionspace(domain, mixed_element(parts) if parts[1:] else parts[0])
    net = dm.convert(fields)
    if fits:
        assert np.allclose(dm.convert(net.to_function(space))([0.3, 0.6]).ravel(), range(count))
    else:
        with pytest.raises(dm.Error, match="scrambled"):
            net.to_function(space)


def test_a_mixed_function_is_refused_in_a_space_of_another_order():
    domain = grid("triangle", 2, lambda x: x)
    parts = [element("P", "triangle", 1), element("RT", "triangle", 1)]
    net = dm.convert(fem.random_function(domain, mixed_element(parts)))
    with pytest.raises(dm.Error, match="scrambled"):
        net.to_function(dolfinx.fem.functionspace(domain, mixed_element(parts[::-1])))


def test_a_symmetric_part_of_a_mixed_space_is_right_or_refused():
    domain = grid("triangle", 2, lambda x: x)
    parts = [SYMMETRIC["blocked"], element("P", "triangle", 1)]
    space = dolfinx.fem.functionspace(domain, mixed_element(parts))
    net = dm.convert({"stress": constant(domain, [[1, 2], [2, 3]]), "p": constant(domain, 4)})
    if dolfinx.__version__.startswith("0.9"):
        with pytest.raises(dm.Error, match="own space"):
            net.to_function(space)
    else:
        assert np.allclose(dm.convert(net.to_function(space))([0.3, 0.6]), [1, 2, 2, 3, 4])
