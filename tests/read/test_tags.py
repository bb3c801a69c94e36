"""Parts and tagged facets against DOLFINx's dx, ds and dS, on any number of ranks."""

import pickle
from collections import namedtuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from dolfinx_mlp.store import save
from tests.read.test_domain import MESHES, total
from tests.read.test_submeshes import halves
from tests.support import fem
from tests.support.cells import bent, grid, nodes_of, reference_points, sample, sheared
from tests.support.fem import COMM
from tests.support.meshes import shuffled, with_holes
from tests.support.tags import (
    INSIDE_LEFT,
    INTERFACE,
    LEFT,
    LEFT_WALL,
    RIGHT,
    centres_of,
    halved,
    indicator,
    integral,
    measure,
    tags_of,
)
from tests.support.witness import multiplied_out, relative_error

WITH_FACETS = [
    "triangles",
    "curved triangles",
    "hexahedra",
    "shell",
    "tetrahedra",
    "skewed quadrilaterals",
    "curved intervals",
    "quadrilaterals",
    "curved tetrahedra",
    "warped hexahedra",
    "cubic quadrilaterals",
    "beam",
    "curved shell",
]


def flux(net, rule):
    """The integral of the network times the normal's first component."""
    return total(rule.weights @ (net(rule.points) * rule.normals[:, 0]))


def on_all_faces(domain, u, cell_tags):
    """Points on every face of every cell, DOLFINx's values there, and which cells are left."""
    is_left = cell_tags.values[: len(nodes_of(domain))] == LEFT
    return *sample(domain, u), is_left.repeat(len(reference_points(domain)))


def jumping(domain, cell_tags):
    """A function that is smooth in each part, and 7 higher in the left one."""
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("DG", 1)))
    u.interpolate(lambda x: x[0] - 2 * x[1])
    u.x.array[u.function_space.dofmap.list[cell_tags.find(LEFT)]] += 7
    return u


@pytest.mark.sampled(5)
@pytest.mark.parametrize("kind", WITH_FACETS)
def test_integrals_are_those_of_dx_ds_and_dS(kind, common_folder, monkeypatch):
    monkeypatch.setattr(save, "BLOCK_CELLS", 5)
    domain = MESHES[kind]()
    cell_tags, facet_tags = halved(domain)
    u = fem.random_function(domain, ("DG", 1))
    left = indicator(domain, cell_tags, LEFT)
    # Only on curved shells are these integrands no polynomials.
    degree = 20 if kind == "curved shell" else 8
    ds, dS = (measure(name, domain, facet_tags, degree) for name in ("ds", "dS"))
    own = u * ufl.FacetNormal(domain)[0]
    forms = {
        "volume": u * measure("dx", domain, cell_tags, degree)(LEFT),
        "wall": own * ds(LEFT_WALL),
        "from left": ((left * own)("+") + (left * own)("-")) * dS(INTERFACE),
        "from right": (((1 - left) * own)("+") + ((1 - left) * own)("-")) * dS(INTERFACE),
        "inside": 1 * measure("dS", domain, facet_tags, 24)((INSIDE_LEFT, INTERFACE)),
    }
    expected = {name: pytest.approx(integral(f, domain), 1e-10) for name, f in forms.items()}

    names = {"left": (domain.topology.dim, LEFT), "cut": (domain.topology.dim - 1, INTERFACE)}
    live = dm.convert(u, tags=[facet_tags, cell_tags], tag_names=names)
    live.save(common_folder, time=0)
    for net in (live, dm.load(common_folder, COMM)):
        part, other = net.part("left"), net.part(RIGHT)
        points, weights = part.quadrature(degree)
        assert total(weights @ net(points)) == expected["volume"]
        assert flux(net, net.quadrature(degree, facets=LEFT_WALL)) == expected["wall"]
        assert flux(part, part.quadrature(degree, facets="cut")) == expected["from left"]
        assert flux(other, other.quadrature(degree, facets="cut")) == expected["from right"]
        # The right part has the lower tag.
        assert flux(other, net.quadrature(degree, facets="cut")) == expected["from right"]
        rule = net.quadrature(24, facets=[INSIDE_LEFT, "cut"])
        assert total(rule.weights.sum()) == expected["inside"]
        around = part.quadrature(degree, boundary=True)
        rim = part.quadrature(degree, facets=[LEFT_WALL, INTERFACE])
        assert np.array_equal(around.points, rim.points)


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("kind", "construction"),
    [
        ("triangles", "auto"),
        ("warped prisms", "auto"),
        ("tetrahedra", "watertight"),
        ("hexahedra", "averaged"),
        ("hexahedra", "half-open"),
        ("quadrilaterals", "interior"),
        ("triangles", "prescribed-skeleton"),
        ("prisms", "auto"),
        ("curved triangles", "averaged"),
        ("truss", "auto"),
        ("skin", "auto"),
    ],
)
def test_a_part_has_its_own_side_at_every_vertex_and_edge(kind, construction):
    domain = MESHES[kind]()
    cell_tags, _ = halved(domain, with_facets=False)
    u = jumping(domain, cell_tags)
    if "curved" in kind:
        u = 7 * indicator(domain, cell_tags, LEFT) + ufl.SpatialCoordinate(domain)[0]
    net = dm.convert(u, construction=construction, tags=cell_tags)
    x, values, is_left = on_all_faces(domain, u, cell_tags)
    whole = net.assemble()
    for tag, own in ((LEFT, is_left), (RIGHT, ~is_left)):
        points, expected = fem.from_all_ranks(x[own]), fem.from_all_ranks(values[own])
        for part in (net.part(tag), whole.part(tag), net.part(tag).assemble()):
            assert relative_error(part(points), expected) < 1e-12
            if part.has_layers and isinstance(part, dm.Network):
                assert relative_error(multiplied_out(part, points), expected) < 1e-11
        centres = x.reshape(-1, len(reference_points(domain)), x.shape[1])[:, -1]
        found = net.part(tag)(centres)
        assert np.array_equal(np.isfinite(found), own[:: len(reference_points(domain))])


@pytest.mark.parametrize("ghost_mode", ["none", "shared_facet"])
def test_a_tag_that_one_rank_holds_counts_once_and_on_both_sides(ghost_mode):
    points, cells = dm.kuhn_mesh(2, 4)
    is_right = points[cells].mean(axis=1)[:, 0] > 0.5
    mode = dolfinx.mesh.GhostMode.__members__[ghost_mode]
    # Without ghosts, the parts lie on two ranks, and any third has no cells.
    owners = is_right * (COMM.size - 1) if ghost_mode == "none" else None
    domain = fem.to_dolfinx((points, cells), ghost_mode=mode, owners=owners)
    tags = halved(domain)
    net = dm.convert(jumping(domain, tags[0]), tags=tags)
    for tag, outward, mean in ((LEFT, 1, 6.5), (RIGHT, -1, -0.5)):
        part = net.part(tag)
        rule = part.quadrature(1, facets=INTERFACE)
        assert flux(part, rule) == pytest.approx(outward * mean, 1e-13)
    rule = net.quadrature(1, facets=INTERFACE)
    assert total(rule.weights.sum()) == pytest.approx(1) and np.allclose(rule.normals, [-1, 0])
    assert np.isnan(net.quadrature(1, facets=INSIDE_LEFT).normals).all()
    untagged = dm.convert(jumping(domain, tags[0]), tags=tags[1])
    assert np.isnan(untagged.quadrature(1, facets=INTERFACE).normals).all()


def test_a_part_follows_updates_times_and_copies(common_folder):
    domain = grid("triangle", 4, sheared)
    tags = halved(domain)
    u, flow = jumping(domain, tags[0]), fem.random_function(domain, ("RT", 2))
    x, values, is_left = on_all_faces(domain, u, tags[0])
    x, values = x[is_left], values[is_left]
    net = dm.convert({"u": u, "flow": flow}, tags=tags)
    part, slope = net.part(LEFT)["u"], net["u"].part([LEFT, RIGHT]).part(LEFT).grad()
    probe = part.probe(x)
    assert np.allclose(probe.matrix() @ fem.global_vector(u), values, atol=1e-13)
    assert np.allclose(slope(x), [1, -2]) and np.allclose(net["u"].grad().part(LEFT)(x), [1, -2])

    for time in (1, 2, 3):
        if time > 1:
            u.x.array[:] *= time / (time - 1)
        assert np.allclose(probe(u), time * values, atol=1e-13)
        if time == 2:
            part.update(u)
        else:
            net.update({"u": u, "flow": flow})
        assert np.allclose([part(x), probe()], time * values, atol=1e-13)
        net.save(common_folder / "whole", time=time)
        net.part(LEFT).save(common_folder / "part", time=time)

    alone = dm.load(common_folder / "whole").part(LEFT)
    for series in (
        dm.load(common_folder / "whole", COMM).part(LEFT),
        dm.load(common_folder / "part", COMM),
        pickle.loads(pickle.dumps(alone)),
    ):
        assert np.allclose(series["u"].at(1.5)(x), 1.5 * values, atol=1e-13)
        assert np.allclose(series["u"].probe(x).at(2)(), 2 * values, atol=1e-13)
        rule = series["flow"].at(1).quadrature(2, boundary=True)
        outflow = rule.weights @ (series["flow"](rule.points) * rule.normals).sum(axis=1)
        outflow = total(outflow) if isinstance(series, dm.PartitionedNetwork) else outflow
        sources = ufl.div(flow) * measure("dx", domain, tags[0], 1)(LEFT)
        assert outflow == pytest.approx(integral(sources, domain), 1e-11)
    own_points = part.local.quadrature(1).points
    assert np.allclose(pickle.loads(pickle.dumps(part.local))(own_points), part(own_points))
    assert (alone.mesh.cell_tags == LEFT).all()
    inner = alone.quadrature(0).points
    assert np.allclose(alone.mesh.nodes[alone.mesh.cells[alone.locate(inner)]].mean(axis=1), inner)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("kind", ["curved triangles", "prisms", *WITH_FACETS[2:8], "skin"])
def test_the_mesh_is_the_one_that_was_given(kind, common_folder):
    domain = MESHES[kind]()
    tdim = domain.topology.dim
    cell_tags, facet_tags = halved(domain, with_facets=kind != "prisms")
    net = dm.convert(fem.random_function(domain, ("DG", 0)), tags=[cell_tags, facet_tags])
    net.save(common_folder)
    given = nodes_of(domain)[..., : net.dim]
    rows = net.locate(sample(domain, ufl.SpatialCoordinate(domain)[0])[0])
    rows = rows.reshape(len(given), -1 if len(given) else 1)[:, -1]
    whole = net.assemble()
    for each in (whole, dm.load(common_folder), pickle.loads(pickle.dumps(whole))):
        mesh = pickle.loads(pickle.dumps(each.mesh))
        assert isinstance(mesh, dm.Mesh) and mesh.cell_type == domain.topology.cell_type.name
        assert mesh.degree == domain.ufl_domain().ufl_coordinate_element().degree
        assert len(mesh.nodes) == domain.geometry.index_map().size_global
        assert np.array_equal(mesh.nodes[mesh.cells[rows]], given)
        assert np.array_equal(mesh.cell_tags[rows], cell_tags.values[: len(rows)])
        with pytest.raises(ValueError, match="read-only"):
            mesh.nodes[0] = 0
    if facet_tags is None:
        assert (mesh.facet_tags == -1).all() and mesh.facet_tags.shape[1] == 5
        return
    # A facet is known by the mean of its vertices, which Basix lists.
    facets = np.array(basix.topology(basix.CellType[mesh.cell_type])[tdim - 1])
    centres = mesh.nodes[mesh.cells[:, facets]].mean(axis=2)
    vertices = dolfinx.mesh.entities_to_geometry(domain, tdim - 1, facet_tags.indices)
    tagged = domain.geometry.x[vertices[:, : facets.shape[1]], : net.dim].mean(axis=1)
    tagged, values = fem.from_all_ranks(tagged), fem.from_all_ranks(facet_tags.values)
    is_there = np.abs(centres[:, :, None] - tagged).max(axis=3) < 1e-12
    assert np.array_equal(mesh.facet_tags, is_there @ (values + 1) - 1)


def test_the_nodes_have_their_input_numbers():
    points, cells = shuffled(with_holes(2, 2))
    mesh = (
        dm.convert(fem.random_function(fem.to_dolfinx((points, cells)), ("P", 1))).assemble().mesh
    )
    used, renumbered = np.unique(cells, return_inverse=True)
    assert np.array_equal(mesh.nodes, points[used])
    assert np.array_equal(mesh.cells, renumbered.reshape(cells.shape))
    assert mesh.tag_names == {} and (mesh.cell_tags == -1).all()


@pytest.mark.parametrize(("move", "degree"), [(sheared, 1), (bent, 2)])
def test_pieces_keep_their_tags_and_their_seam_is_no_boundary(move, degree, common_folder):
    parent = grid("triangle", 4, move, degree)
    left, right = halves(parent, 0.7)
    tags = [
        tags_of(piece, 2, np.full(len(centres_of(piece, 2)), tag))
        for piece, tag in ((left, LEFT), (right, RIGHT))
    ]
    left.topology.create_connectivity(1, 2)
    rim = dolfinx.mesh.exterior_facet_indices(left.topology)
    tags.append(dolfinx.mesh.meshtags(left, 1, rim, 9))
    pieces = [fem.random_function(piece, ("DG", 1)) for piece in (left, right)]
    dm.convert(pieces, tags=tags).save(common_folder)
    net = dm.load(common_folder, COMM)

    def length(rule):
        return pytest.approx(total(rule.weights.sum()), 1e-9)

    outer, of_left, of_right = (
        integral(1 * ufl.ds(each, degree=20), each) for each in (parent, left, right)
    )
    assert length(net.quadrature(20, boundary=True)) == outer
    assert length(net.quadrature(20, facets=9)) == of_left
    assert length(net.part(RIGHT).quadrature(20, facets=9)) == (of_left + of_right - outer) / 2
    rule = net.part(RIGHT).quadrature(4, boundary=True)
    own = pieces[1] * ufl.FacetNormal(right)[0] * ufl.ds(right, degree=6)
    assert flux(net.part(RIGHT), rule) == pytest.approx(integral(own, right), 1e-11)


def test_straight_pieces_of_curved_cells_keep_the_tags():
    domain = grid("quadrilateral", 2, bent)
    tags = halved(domain)
    net = dm.convert(jumping(domain, tags[0]), tags=tags).assemble()
    straight = net.straighten(1e-2)
    for tag in (INTERFACE, LEFT_WALL):
        found, expected = (each.quadrature(1, facets=tag) for each in (straight, net))
        assert found.weights @ found.normals == pytest.approx(expected.weights @ expected.normals)
    areas = [each.part(LEFT).quadrature(1).weights.sum() for each in (straight, net)]
    assert areas[0] == pytest.approx(areas[1])
    with pytest.raises(dm.Error, match="straighten"):
        _ = straight.mesh


def refined_or_cut(kind, comm):
    parent = dolfinx.mesh.create_unit_square(comm, 4, 4)
    if kind == "submesh":
        return halves(parent, 0.7)[0]
    parent.topology.create_entities(1)
    return dolfinx.mesh.refine(parent)[0]


@pytest.mark.parametrize("kind", ["submesh", "refined"])
def test_a_restart_keeps_the_numbers_and_the_tags(kind, common_folder):
    domain = refined_or_cut(kind, COMM)
    dm.convert(fem.random_function(domain, ("P", 1)), tags=halved(domain)).save(
        common_folder, time=0
    )
    first = dm.load(common_folder).mesh
    if COMM.rank == 0:
        u = fem.random_function(refined_or_cut(kind, MPI.COMM_SELF), ("P", 1))
        dm.convert(u).save(common_folder, time=1)
        # On one rank the numbers could agree by chance, so here they are turned round.
        turned = len(first.nodes) - 1 - first.cells[::-1]
        u = fem.random_function(
            fem.to_dolfinx((first.nodes[::-1], turned), MPI.COMM_SELF), ("P", 1)
        )
        for time in (2, 3):
            dm.convert(u).save(common_folder, time=time)
    COMM.barrier()
    series = dm.load(common_folder)
    assert len(list(common_folder.glob("run-*"))) <= 3
    centres = first.nodes[first.cells].mean(axis=1)
    for time in range(4):
        net = series.at(time)
        assert np.array_equal(net.locate(centres), np.arange(len(centres)))
        assert np.array_equal(net.mesh.nodes, first.nodes)
        assert np.array_equal(np.sort(net.mesh.cells), np.sort(first.cells))
        assert np.array_equal(net.mesh.cell_tags, first.cell_tags)
        lengths = [
            each.quadrature(0, facets=LEFT_WALL).weights.sum() for each in (net, series.at(0))
        ]
        assert lengths[0] == pytest.approx(lengths[1])


def test_other_tags_in_one_series_are_each_time_s_own(common_folder):
    domain = grid("triangle", 2, lambda x: x)
    u = fem.random_function(domain, ("P", 1))
    count = len(centres_of(domain, 2))
    for time in (1, 2):
        dm.convert(u, tags=tags_of(domain, 2, np.full(count, time))).save(common_folder, time=time)
    series = dm.load(common_folder, COMM)
    assert total(series.at(1).part(1).quadrature(0).weights.sum()) == pytest.approx(1)
    with pytest.raises(dm.Error, match=r"no cell tag 2\. Its cell tags are 1\."):
        series.part(2).at(1)


def test_tags_that_do_not_fit_are_refused():
    domain, other = (grid("triangle", 3, sheared) for _ in range(2))
    u = fem.random_function(domain, ("P", 1))
    cell_tags, facet_tags = halved(domain)
    first = np.zeros(1 if COMM.rank == 0 else 0, np.int32)
    twice = dolfinx.mesh.meshtags(domain, 2, first.repeat(2), np.int32([1, 2])[: 2 * len(first)])
    for options, cause in [
        ({"tags": halved(other)}, "another mesh"),
        ({"tags": dolfinx.mesh.meshtags(domain, 0, first, first)}, "dimension 0"),
        ({"tags": [cell_tags, cell_tags]}, "two MeshTags"),
        ({"tags": cell_tags.values}, "must be MeshTags"),
        ({"tags": twice}, "both the tags 1 and 2"),
        ({"tags": dolfinx.mesh.meshtags(domain, 2, first, first + 0.5)}, "whole number"),
        ({"tags": dolfinx.mesh.meshtags(domain, 2, first + 10**6, first)}, "does not have"),
        ({"tag_names": {"left": (2, LEFT)}}, "no tags"),
        ({"tags": cell_tags, "tag_names": {"left": LEFT}}, "a dimension and a number"),
    ]:
        with pytest.raises(dm.Error, match=cause):
            dm.convert(u, **options)

    group = namedtuple("PhysicalGroup", "dim tag")
    names = {"left": group(2, LEFT), "cut": group(1, INTERFACE), "tip": group(0, 1), "x": (2, 77)}
    net = dm.convert(u, tags=[cell_tags, facet_tags], tag_names=names)
    assert net.assemble().mesh.tag_names == names
    assert repr(net.part(names["left"])) == repr(net.part(np.int32(LEFT)))
    for wrong, cause in [
        (lambda: net.part(3), r"no cell tag 3\. Its cell tags are 2, 4 \(left\)"),
        (lambda: net.part([LEFT, "x"]), "no cell tag 'x'"),
        (lambda: net.part("cut"), "of dimension 1"),
        (lambda: net.part(-1), "no cell tag -1"),
        (lambda: net.part([]), "empty"),
        (lambda: net.part(True), "a number, a name or a list"),
        (lambda: net.part(LEFT if COMM.rank else 2.0), "a number, a name or a list"),
        (lambda: net.quadrature(1, facets=LEFT), r"Its facet tags are 10 \(cut\), 11, 12"),
        (lambda: net.quadrature(1, facets="tip"), "of dimension 0"),
        (lambda: net.quadrature(1, True, facets="cut"), "not both"),
        (lambda: net.quadrature(1, boundary="cut"), "facets=tag"),
        (lambda: net.part(RIGHT).distance([0, 0], facets=LEFT_WALL), "no facet tag 11"),
        (lambda: dm.convert(u).part(1), r"convert\(u, tags="),
    ]:
        with pytest.raises(dm.Error, match=cause):
            wrong()
