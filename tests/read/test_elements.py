"""Every family: the function inside cells, and one incident cell's value on the skeleton."""

import dolfinx
import numpy as np
import pytest
from basix import LagrangeVariant
from basix.ufl import element, enriched_element, mixed_element, quadrature_element

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.meshes import delaunay, jiggled, shuffled, with_holes
from tests.support.witness import multiplied_out, relative_error

MESHES = {1: delaunay(1, 12), 2: with_holes(2, 1), 3: jiggled(3, 2)}


def mini(cell):
    return enriched_element([element("P", cell, 1), element("Bubble", cell, 3)])


def taylor_hood(cell):
    return mixed_element([element("P", cell, 2, shape=(2,)), element("P", cell, 1)])


def flux_and_pressure(cell):
    return mixed_element([element("RT", cell, 2), element("DG", cell, 1)])


ELEMENTS = [
    *[(d, ("Lagrange", k)) for d in (1, 2, 3) for k in (1, 4)],
    *[(d, ("DG", k)) for d in (1, 2, 3) for k in (0, 2)],
    *[(d, (family, k)) for d in (2, 3) for family in ("RT", "N1curl") for k in (1, 2, 3)],
    *[(d, (family, 2)) for d in (2, 3) for family in ("BDM", "N2curl")],
    (2, ("CR", 1)),
    (2, ("Regge", 1)),
    (2, ("HHJ", 1)),
    (3, ("Lagrange", 2, (3,))),
    (2, ("DG", 1, (2, 3))),
    (2, lambda cell: element("P", cell, 2, shape=(2, 2), symmetry=True)),
    (3, lambda cell: element("DG", cell, 1, shape=(3, 3), symmetry=True)),
    (2, lambda cell: element("DG", cell, 3, lagrange_variant=LagrangeVariant.legendre)),
    (2, lambda cell: element("P", cell, 3, lagrange_variant=LagrangeVariant.bernstein)),
    (2, mini),
]


def make(dim, spec):
    domain = fem.to_dolfinx(shuffled(MESHES[dim]))
    return fem.random_function(domain, spec(fem.SHAPES[dim]) if callable(spec) else spec)


def reference(u, barycentric):
    if u.ufl_element().is_symmetric:  # Function.eval gives only the stored components
        return fem.sample_expression(u.function_space.mesh, u, barycentric)
    return fem.sample(u, barycentric)


def assert_some_incident_value(found, x, one_sided):
    """`one_sided` has a row for each cell that holds each point."""
    errors = np.abs(found - one_sided).reshape(len(x), -1).max(axis=1)
    same_point = np.abs(x[:, None] - x[None]).max(axis=2) < 1e-12
    best = np.where(same_point, errors, np.inf).min(axis=1)
    assert best.max() < 1e-12 * np.abs(one_sided).max()


@pytest.mark.parametrize(("dim", "spec"), ELEMENTS)
def test_family(dim, spec):
    u = make(dim, spec)
    net = dm.convert(u)
    whole = net.assemble()
    assert net.value_shape == u.ufl_shape

    x, expected = map(fem.from_all_ranks, reference(u, fem.inner_points(dim)))
    assert relative_error(net(x), expected) < 1e-12
    assert relative_error(multiplied_out(whole, x), expected) < 1e-12

    x, one_sided = map(fem.from_all_ranks, reference(u, fem.face_centres(dim)))
    routed = net(x)
    assert_some_incident_value(routed, x, one_sided)
    assert relative_error(multiplied_out(whole, x), routed) < 1e-12


@pytest.mark.parametrize("mixed", [taylor_hood, flux_and_pressure])
def test_mixed_function_and_its_parts(mixed):
    w = make(2, mixed)
    parts = [fem.sample(w.sub(i).collapse(), fem.inner_points(2)) for i in range(2)]
    x = parts[0][0]
    assert relative_error(dm.convert(w)(x), np.column_stack([v for _, v in parts])) < 1e-12
    for i, (_, expected) in enumerate(parts):
        assert relative_error(dm.convert(w.sub(i))(x), expected) < 1e-12
    assert dm.convert(w.sub(1)).degree == 1


def test_component_of_a_vector_function():
    u = make(3, ("Lagrange", 2, (3,)))
    x, expected = fem.sample(u, fem.face_centres(3))
    assert relative_error(dm.convert(u.sub(1))(x), expected[:, 1]) < 1e-12


@pytest.mark.parametrize(("family", "degree"), [("RT", 1), ("N1curl", 2), ("BDM", 2)])
def test_degree_is_that_of_the_shape_functions(family, degree):
    assert dm.convert(make(2, (family, degree))).degree == degree


@pytest.mark.parametrize("spec", [("Lagrange", 2), ("N1curl", 1)])
def test_stale_ghosts_are_neither_read_nor_changed(spec):
    u = make(2, spec)
    x, expected = fem.sample(u, fem.inner_points(2))
    u.x.array[u.x.index_map.size_local :] = 99
    before = u.x.array.copy()
    assert relative_error(dm.convert(u)(x), expected) < 1e-12
    assert np.array_equal(u.x.array, before)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (lambda cell: element("iso", cell, 1), "macro element"),
        (lambda cell: quadrature_element(cell, degree=2), "quadrature element"),
        (lambda cell: mixed_element([element("iso", cell, 1), element("P", cell, 1)]), "macro"),
    ],
)
def test_elements_that_are_not_polynomial_are_refused(spec, cause):
    with pytest.raises(dm.Error, match=cause):
        dm.convert(make(2, spec))


def test_nan_on_one_rank_is_refused_on_all_by_cell():
    u = make(2, ("DG", 1))
    if fem.COMM.rank == fem.COMM.size - 1:
        u.x.array[u.function_space.dofmap.list[0, 0]] = np.nan
    name = fem.COMM.bcast(u.function_space.mesh.topology.original_cell_index[0], fem.COMM.size - 1)
    with pytest.raises(dm.Error, match=f"Cell {name},.*NaN"):
        dm.convert(u)


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="from_arrays") as raised:
        dm.convert(np.zeros(3))
    assert isinstance(raised.value, dm.Error)
    with pytest.raises(dm.Error, match="FunctionSpace"):
        dm.convert(dolfinx.fem.functionspace(fem.to_dolfinx(MESHES[2]), ("P", 1)))
