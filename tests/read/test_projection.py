"""With conserve=True the integral is kept, and on affine cells the projection is the exact one."""

import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element

import dolfinx_mlp as dm
from dolfinx_mlp.cuts import overlap
from tests.support import fem
from tests.support.cells import DIMS, domed, grid, sheared
from tests.support.spaces import taylor_hood
from tests.support.transfers import (
    bowed,
    check_transposed,
    gap,
    integrals,
    polynomial,
    space_on,
    stirred,
)


def mesh_of(cell, count):
    is_simplex = cell in fem.SHAPES.values()
    return grid(cell, count, lambda x: sheared(stirred(x) if is_simplex else x))


# Each has the old and the new kind of cell, with a family, a degree and a shape.
AFFINE_PAIRS = [
    (("triangle", "DG", 0), ("triangle", "DG", 0)),
    (("tetrahedron", "N1curl", 2), ("hexahedron", "Q", 1, (3,))),
    (("interval", "DG", 3), ("interval", "P", 2)),
    (("quadrilateral", "RTCF", 2), ("triangle", "N1curl", 3)),
    (("prism", "DG", 1, (3,)), ("tetrahedron", "RT", 2)),
    (("triangle", "Regge", 1), ("quadrilateral", "Q", 3, (2, 2))),
    (("hexahedron", "Q", 2), ("tetrahedron", "P", 3)),
]


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("old", "new"), AFFINE_PAIRS)
def test_the_projection_keeps_the_integral_and_leaves_an_orthogonal_rest(old, new, monkeypatch):
    monkeypatch.setattr(overlap, "CHUNK_PIECES", dict.fromkeys([1, 2, 3], 7))
    counts = (2, 3) if DIMS[old[0]] == 3 else (5, 4)
    u = fem.random_function(mesh_of(old[0], counts[0]), old[1:])
    space = space_on(mesh_of(new[0], counts[1]), *new[1:])
    net = dm.convert(u)
    transfer = net.transfer(space, conserve=True)
    found = transfer()
    size = dm.difference(net, dm.convert(dolfinx.fem.Function(u.function_space)))
    assert np.abs(integrals(found) - integrals(u)).max() < 1e-13 * size
    check_transposed(transfer, u)

    # At the nearest function, a step in the new space is as bad as the opposite one.
    step = fem.random_function(space.mesh, space.ufl_element(), seed=3)
    distances = []
    for sign in (1, -2):
        found.x.array[:] += sign * step.x.array
        distances.append(dm.difference(net, dm.convert(found)))
    assert distances[0] == pytest.approx(distances[1], rel=1e-13)


def test_onto_a_coarser_nested_mesh_the_loads_are_those_of_dolfinx():
    u = fem.random_function(grid("triangle", 6, sheared), ("DG", 1))
    coarse = space_on(grid("triangle", 3, sheared), "P", 2)
    found = dm.convert(u).to_function(coarse, conserve=True)
    fine = space_on(u.function_space.mesh, "P", 2)
    test = dm.convert(fem.random_function(coarse.mesh, ("P", 2))).to_function(fine)
    rest = dm.convert(found).to_function(fine) - u
    form = dolfinx.fem.form(ufl.inner(rest, test) * ufl.dx)
    assert abs(fem.COMM.allreduce(dolfinx.fem.assemble_scalar(form))) < 1e-15


@pytest.mark.parametrize("far", [0, 2.0**22])
def test_fields_of_very_different_sizes_each_come_back(far):
    old = grid("triangle", 2, lambda x: x + far)
    parts = [element("DG", "triangle", 2, shape=(2,)), element("P", "triangle", 3)]
    space = dolfinx.fem.functionspace(grid("triangle", 4, lambda x: x + far), mixed_element(parts))
    u = fem.random_function(old, ("P", 2, (2,)))
    u.x.array[::2] *= 1e-150
    p = fem.random_function(old, ("P", 1))
    p.x.array[:] *= 1e150
    net = dm.convert({"u": u, "p": p})
    x = far + np.random.default_rng(0).integers(0, 65, (50, 2)) / 64
    found = dm.convert(net.to_function(space, conserve=True))(x)
    assert (np.abs(found - net(x)).max(axis=0) < 1e-13 * np.abs(net(x)).max(axis=0)).all()


# Each has the move, and for both meshes the kind of cell, their count a side and their order.
MAPPED_PAIRS = [
    (stirred, ("quadrilateral", 4, 1), ("quadrilateral", 5, 1)),
    (bowed, ("triangle", 3, 2), ("quadrilateral", 4, 2)),
    (stirred, ("hexahedron", 2, 1), ("tetrahedron", 2, 1)),
    (bowed, ("triangle", 2, 2), ("triangle", 12, 2)),
    (stirred, ("triangle", 7, 1), ("triangle", 3, 2)),
    (bowed, ("tetrahedron", 2, 2), ("hexahedron", 3, 2)),
]


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("move", "old", "new"), MAPPED_PAIRS)
def test_mapped_cells_keep_the_integral_and_what_both_spaces_hold(move, old, new):
    old, new = (grid(cell, count, move, order) for cell, count, order in (old, new))
    dim = old.geometry.dim
    u = fem.random_function(old, ("DG", 2, (2,)))
    wanted = dolfinx.fem.Function(space_on(new, "P", 2, (2,)))
    transfer = dm.convert(u).transfer(wanted.function_space, conserve=True)
    assert np.abs(integrals(transfer()) - integrals(u)).max() < 1e-14
    check_transposed(transfer, u)
    for function in (u, wanted):
        function.interpolate(polynomial((2,), dim, degree=1))
    assert gap(transfer(u), wanted) < 1e-12
    assert dm.difference(dm.convert(u), dm.convert(wanted), "H1") < 1e-12


def test_piola_maps_on_mapped_cells():
    u = fem.random_function(grid("quadrilateral", 3, stirred), ("RTCF", 2))
    domain = grid("triangle", 4, stirred, 2)
    parts = [element("N1curl", "triangle", 3), element("DG", "triangle", 0)]
    fields = {"flux": u, "p": fem.random_function(u.function_space.mesh, ("Q", 1))}
    space = dolfinx.fem.functionspace(domain, mixed_element(parts))
    transfer = dm.convert(fields).transfer(space, conserve=True)
    wanted = np.concatenate([integrals(each) for each in fields.values()])
    assert np.abs(integrals(transfer()) - wanted).max() < 1e-14
    u.interpolate(lambda x: np.array([[2.0], [3.0]]) + 0 * x[:2])
    assert np.allclose(dm.convert(transfer(fields))[0]([0.3, 0.4]), [2, 3], rtol=0, atol=1e-12)


def test_on_quadrilaterals_with_straight_edges_the_means_are_nearly_exact():
    """The same straight cells as triangles hold the same steps, and those are cut exactly."""
    points, cells = dm.kuhn_mesh(2, 4)
    steps = np.floor(4 * points[cells].mean(axis=1)) @ [1, 4]
    exact = dm.from_arrays(stirred(points), cells, steps[:, None], 0)
    skewed = exact.to_function(space_on(grid("quadrilateral", 4, stirred), "DG", 0))
    space = space_on(grid("triangle", 5, lambda x: x), "P", 2)
    found = dm.convert(skewed).to_function(space, conserve=True)
    assert gap(found, exact.to_function(space, conserve=True)) < 1e-12


@pytest.mark.parametrize("order", [1, 2])
def test_a_part_that_the_other_mesh_lacks_is_an_error_with_its_share(order):
    def ones(move):
        u = dolfinx.fem.Function(space_on(grid("triangle", 4, move, order), "DG", 0))
        u.x.array[:] = 1
        return u

    unit = ones(stirred)
    wide = ones(lambda x: stirred(x) * [1.25, 1])
    with pytest.raises(dm.Error, match=r"20 % of the mesh of V lies outside.*outside=0"):
        dm.convert(unit).transfer(wide, conserve=True)
    with pytest.raises(dm.Error, match="20 % of the network's mesh lies outside"):
        dm.convert(wide).transfer(unit, "nearest", conserve=True)
    with pytest.raises(dm.Error, match=r"0\.01 % of the mesh of V"):
        dm.convert(unit).transfer(ones(lambda x: stirred(x) * [1.0001, 1]), conserve=True)
    for old, new in (unit, wide), (wide, unit):
        found = dm.convert(old).to_function(new.function_space, 0, conserve=True)
        assert integrals(found) == pytest.approx(1, abs=1e-13)


def test_what_cannot_be_projected_is_refused_by_name():
    square = grid("triangle", 2, lambda x: x)
    u = fem.random_function(square, ("P", 1))
    shell = fem.random_function(grid("triangle", 2, domed), ("P", 1))
    folded = grid("triangle", 2, lambda x: x + (x == 0.5).all(axis=1)[:, None] * [0.45, -0.4])
    tensors = element("DG", "triangle", 0, shape=(2, 2), symmetry=True)
    for old, space, words in [
        (u, shell.function_space, "V is a shell"),
        (shell, u.function_space, "network is a shell"),
        (u, space_on(grid("tetrahedron", 1, lambda x: x), "P", 1), "different dimensions"),
        (u, dolfinx.fem.functionspace(square, quadrature_element("triangle", degree=2)), "points"),
        (u, space_on(folded, "P", 1), "overlap each other"),
        (u, dolfinx.fem.functionspace(square, taylor_hood("triangle", 2)), "components"),
        (
            fem.random_function(square, ("P", 1, (2, 2))),
            dolfinx.fem.functionspace(square, tensors),
            "symmetric",
        ),
    ]:
        with pytest.raises(dm.Error, match=words):
            dm.convert(old).to_function(space, conserve=True)
    with pytest.raises(dm.Error, match="is a shell"):
        dm.convert(shell).quadrature(1, plane=([0, 0, 0.2], [0, 0, 1]))


@pytest.mark.parametrize("cell", ["hexahedron", "prism", "quadrilateral"])
def test_sections_of_boxes_count_each_facet_once_on_any_rank(cell):
    dim = DIMS[cell]
    for move in (lambda x: x, stirred):
        u = dolfinx.fem.Function(space_on(grid(cell, 4 if dim == 2 else 2, move), "P", 1))
        u.interpolate(lambda x: x[1])
        net = dm.convert(u)
        ends = np.array([np.zeros(dim), np.eye(dim)[1]])
        for level in (0, 0.3, 0.5, 1):
            start = np.full(dim, level) * (1 - ends[1])
            for option in {"plane": (start, np.eye(dim)[0])}, {"segment": start + ends}:
                x, weights = net.quadrature(1, **option)[:2]
                assert fem.COMM.allreduce(weights @ net(x)) == pytest.approx(0.5, abs=1e-13)


def test_a_section_of_curved_cells_converges_and_stays_in_the_mesh():
    u = dolfinx.fem.Function(space_on(grid("triangle", 3, bowed, 2), "P", 1))
    u.x.array[:] = 1
    net = dm.convert(u)
    # On y = 0.6 the mesh begins at X = 0, and ends where X = 1 and Y = 0.3.
    length = 1 + 0.3 * 0.3**2 - 0.3 * 0.6**2
    for option in {"plane": ([0, 0.6], [0, 1])}, {"segment": ([-1, 0.6], [2, 0.6])}:
        for degree, allowed in (0, 1e-4), (14, 2e-6):
            x, weights = net.quadrature(degree, **option)[:2]
            assert fem.COMM.allreduce(weights @ net(x)) == pytest.approx(length, abs=allowed)


def test_a_section_that_grazes_a_hollow_wall_has_no_point_outside():
    """The wall is x = 1 + 0.3(y - 0.3)². Straight pieces reach beyond it, as these lines do."""
    net = dm.convert(fem.random_function(grid("triangle", 3, bowed, 2), ("P", 1)))
    for beyond in (1e-6, 1e-5, 1e-4, 1e-3):
        points, _, _ = net.quadrature(2, plane=([1.075 + beyond, 0.8], [1, -0.3]))
        assert fem.COMM.allreduce(len(points)) and np.isfinite(net(points)).all()


def test_the_difference_from_a_piola_element_on_mapped_cells():
    """Both spaces hold the constants, and both meshes cover the unit square."""
    nets = []
    for cell, family, shape, value in (
        ("quadrilateral", "RTCF", None, 2),
        ("triangle", "P", (2,), 5),
    ):
        u = dolfinx.fem.Function(space_on(grid(cell, 3, stirred), family, 1, shape))
        u.interpolate(lambda x, value=value: np.array([[value], [value + 1.0]]) + 0 * x[:2])
        nets.append(dm.convert(u))
    assert not nets[0].has_layers
    for norm in ("L2", "H1"):
        assert dm.difference(*nets, norm=norm) == pytest.approx(3 * 2**0.5, abs=1e-12)


def test_fields_in_another_order_have_no_difference():
    u = fem.random_function(grid("triangle", 2, stirred), ("P", 1))
    p = dolfinx.fem.Function(u.function_space)
    with pytest.raises(dm.Error, match="one field at a time"):
        dm.difference(dm.convert({"u": u, "p": p}), dm.convert({"p": p, "u": u}))
