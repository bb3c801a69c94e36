"""Expressions on submeshes, and fields in pieces."""

import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import KINDS, bent, grid, inside, sample
from tests.support.meshes import CONSTRUCTIONS, everywhere, jiggled, shuffled
from tests.support.witness import assert_exact, multiplied_out, relative_error


def submesh(parent, chosen):
    """The submesh of the cells whose midpoints are `chosen`, and its map."""
    dim = parent.topology.dim
    index_map = parent.topology.index_map(dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    parent.topology.create_connectivity(dim, dim)
    kept = cells[chosen(dolfinx.mesh.compute_midpoints(parent, dim, cells))]
    return dolfinx.mesh.create_submesh(parent, dim, kept)[:2]


def halves(parent, middle=0.5):
    return submesh(parent, lambda x: x[:, 0] < middle)[0], submesh(
        parent, lambda x: x[:, 0] > middle
    )[0]


def constant_function(domain, value, degree=1):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("P", degree)))
    u.x.array[:] = value
    return u


@pytest.fixture(scope="module")
def square():
    return fem.to_dolfinx(shuffled(dm.kuhn_mesh(2, 4)))


def test_a_constant_and_a_function_of_the_parent(square, common_folder):
    # This corner is so small that some ranks hold none of it.
    corner, cell_map = submesh(square, lambda x: x.max(axis=1) < 0.25)
    c = constant_function(corner, 0)
    c.interpolate(lambda x: x[0])
    x = everywhere(dm.kuhn_mesh(2, 1)) / 4
    two = dolfinx.fem.Constant(square, 2.0)
    k = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("DG", 0)))
    k.x.array[:] = 2

    for flux, maps in [(-two * ufl.grad(c), None), (-k * ufl.grad(c), [cell_map])]:
        net = dm.convert(flux, entity_maps=maps)
        assert_exact(net.assemble(), x, np.tile([-2.0, 0], (len(x), 1)))
        assert np.isnan(net([0.6, 0.6])).all() and dm.verify(net, flux)
    two.value = 3
    k.x.array[:] = 5
    net.update(-two * k * ufl.grad(c))
    net.save(common_folder, time=0)
    assert np.allclose(dm.load(common_folder)(x), [-15, 0])
    assert dm.verify(dm.load(common_folder), two * k * -ufl.grad(c), entity_maps=[cell_map])

    other_map = submesh(square, lambda x: x.min(axis=1) > 0.75)[1]
    for maps, cause in [(None, "entity_maps="), ([other_map], "None of the"), (["a"], "a str")]:
        with pytest.raises(dm.Error, match=cause):
            dm.convert(k * c, entity_maps=maps)


@pytest.mark.parametrize("kind", ["tetrahedra", "curved triangles"])
def test_a_parent_s_elements_keep_their_orientation_on_a_submesh(kind):
    parent = fem.to_dolfinx(shuffled(jiggled(3, 3))) if kind == "tetrahedra" else KINDS[kind]()
    cell = parent.topology.cell_type.name
    parts = [element("N1curl", cell, 2), element("P", cell, 3, shape=(2,))]
    w = fem.random_function(parent, mixed_element(parts))
    part, cell_map = submesh(parent, lambda x: x[:, 0] + x[:, 1] > 0.9)
    expression = ufl.as_vector([*w, w[0].dx(1), ufl.SpatialCoordinate(parent)[0]])
    net = dm.convert(dolfinx.fem.Constant(part, 1.0) * expression, entity_maps=[cell_map])
    x, expected = inside(parent, expression)
    found = net(x)
    held = ~np.isnan(found[:, 0])
    assert 0.3 < fem.from_all_ranks(held).mean() < 0.9
    assert relative_error(found[held], expected[held]) < 1e-12


def test_two_halves_are_one_network(square):
    left, right = halves(square)
    net = dm.convert([constant_function(left, 1), constant_function(right, 5, 2)]).assemble()
    x = everywhere(dm.kuhn_mesh(2, 4))
    for values in (net(x), multiplied_out(net, x)):
        assert np.allclose(values[x[:, 0] < 0.5], 1) and np.allclose(values[x[:, 0] > 0.5], 5)
        assert np.isin(values.round(10), [1, 5]).all()


PIECES = {
    "triangles": (lambda: fem.to_dolfinx(shuffled(jiggled(2, 4))), ("RT", 2), ("P", 1, (2,))),
    "mapped": (KINDS["skewed quadrilaterals"], ("P", 1), ("DG", 2)),
    "half curved": (lambda: grid("triangle", 4, half_bent, 2), ("P", 2), ("P", 1)),
    "shell": (KINDS["shell"], ("N1curl", 1), ("RT", 2)),
}


def half_bent(x):
    return x + (x[:, :1] - 0.5).clip(min=0) * (bent(x) - x)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kind", PIECES)
def test_pieces_update_save_and_give_their_matrix(kind, common_folder):
    make, *spaces = PIECES[kind]
    domains = halves(make())
    pieces = [fem.random_function(*pair) for pair in zip(domains, spaces, strict=True)]
    slopes = [ufl.grad(piece) for piece in pieces]
    fields = {"u": pieces, "twice": [2 * piece for piece in reversed(pieces)]}
    fields |= {"slope": slopes} if kind == "triangles" else {}
    net = dm.convert(fields)
    net.save(common_folder, time=0)
    for piece in pieces:
        piece.x.array[:] *= -3
    samples = [inside(*pair) for pair in zip(domains, pieces, strict=True)]
    x, expected = (np.concatenate(arrays) for arrays in zip(*samples, strict=True))
    assert relative_error(net["u"].probe(x)(pieces), expected) < 1e-12
    net.update(fields)
    net.save(common_folder, time=1)

    vector = np.concatenate([fem.global_vector(piece) for piece in pieces])
    for each in (net, net.assemble(dofs=True), dm.load(common_folder, fem.COMM)):
        assert relative_error(each["u"](x), expected) < 1e-12
        assert relative_error(each["twice"](x), 2 * expected) < 1e-12
        assert relative_error(each["u"].probe(x).matrix() @ vector, expected.ravel()) < 1e-12
    assert relative_error(dm.load(common_folder)["u"].at(0.5)(x), expected / 3) < 1e-12
    assert dm.verify(net, fields) and net.has_layers == (kind in ("triangles", "shell"))
    for wrong, cause in [(pieces[::-1], "another mesh"), (pieces[0], "list of 2")]:
        with pytest.raises(dm.Error, match=cause):
            net["u"].update(wrong)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_pieces_of_one_function_are_that_function(square, construction):
    def product(domain, degree):
        u = constant_function(domain, 0, degree)
        u.interpolate(lambda x: x[0] * x[1])
        return u

    left, right = halves(square)
    whole = dm.convert(product(square, 3), construction=construction)
    net = dm.convert((product(left, 2), product(right, 3)), construction=construction)
    x = sample(square, ufl.SpatialCoordinate(square))[0]
    assert relative_error(net(x), whole(x)) < 1e-13 and net.widths == whole.widths


@pytest.mark.parametrize("construction", ["auto", "averaged"])
@pytest.mark.parametrize("make", [lambda: grid("triangle", 4, lambda x: x), KINDS["curved shell"]])
def test_pieces_that_overlap_are_refused(make, construction):
    parent = make()
    pieces = [halves(parent, 0.7)[0], halves(parent, 0.3)[1]]
    with pytest.raises(dm.Error, match=r"pieces .*overlap"):
        dm.convert([constant_function(piece, 1) for piece in pieces], construction=construction)


def test_pieces_that_do_not_fit_each_other(square):
    left, right = halves(square)
    u = constant_function(left, 1)
    for wrong, cause in [
        ([u, fem.random_function(right, ("P", 1, (2,)))], "shapes"),
        ([u, constant_function(KINDS["quadrilaterals"](), 1)], "one kind of cell"),
        ([u, u], "overlap"),
        ([], "A list must hold"),
        ({"a": [u, constant_function(right, 1)], "b": u}, "same meshes"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            dm.convert(wrong)


def test_pieces_with_and_without_a_piola_map_are_refused_on_mapped_cells():
    left, right = halves(grid("quadrilateral", 2, lambda x: x * (1 + x[:, ::-1] * [1, 0])), 0.75)
    pieces = [fem.random_function(left, ("RTCF", 1)), fem.random_function(right, ("Q", 1, (2,)))]
    with pytest.raises(dm.Error, match="Piola maps"):
        dm.convert(pieces)
