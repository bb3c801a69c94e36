"""Points beside thin cells, the nearest point of solids, and cells and elements of high order."""

from functools import partial

import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import MESHES
from benchmarks.corners import network, ratio
from benchmarks.evaluation import threads
from benchmarks.measure import print_row, start_table
from dolfinx_mlp.locate.surface import Surface
from tests.support.cells import bent, shared_cells
from tests.support.curved import block, pipe, polar
from tests.support.fem import random_function
from tests.support.internals import tables_of
from tests.support.meshes import SHARED, jiggled, shared_mesh

COUNT = 50_000
STRAIGHT_SOLIDS = ("beams", "block-three-holes", "cylinder-in-box", "elbow")
OTHER_SOLIDS = ("bridge-hexes", "cube-hexes", "hemisphere-hexes", "ball-tetra10", "fichera-hex27")


def quadratic(domain) -> dm.Network:
    return dm.convert(random_function(domain, ("Lagrange", 2))).assemble()


def beside_a_pipe(rng: np.random.Generator):
    circle = np.column_stack([polar(1, rng.uniform(0, 2 * np.pi, COUNT)), rng.random(COUNT)])
    for cell in ("tetrahedron", "prism", "hexahedron"):
        net = quadratic(pipe(cell, 1e-4))
        inside = partial(net, net.sample(COUNT, seed=0))
        for outside in (np.nan, "nearest"):
            case = f"On the true circle, {cell}, outside={outside}"
            yield case, "Points inside", ratio(partial(net, circle, outside), inside)


def solids(rng: np.random.Generator):
    points, cells = jiggled(3, 12)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    yield "turned slivers", network((points * [1, 1, 1e-4] @ turn, cells))
    for name in ("cube 10k", "cube 500k"):
        yield name, network(MESHES[name]())
    if SHARED.is_dir():
        yield from ((name, network(shared_mesh(name))) for name in STRAIGHT_SOLIDS)
        yield from ((name, quadratic(shared_cells(name))) for name in OTHER_SOLIDS)


def around_solids(rng: np.random.Generator):
    for name, net in solids(rng):
        x = net.sample(COUNT, seed=0)
        around = x.min(axis=0) + np.ptp(x, axis=0) * rng.uniform(-0.2, 1.2, x.shape)
        case = f'"nearest" in a box 40 % wider, {name}'
        yield case, "Points inside", ratio(partial(net, around, "nearest"), partial(net, x))

    net = network(dm.kuhn_mesh(3, 26))
    tables = tables_of(net)
    surface = Surface.of_facets(tables, tables.mesh.facets().neighbours < 0)
    x = net.sample(COUNT, seed=0)
    search = partial(surface.nearest, x, np.full(COUNT, np.inf))
    yield "The nearest of 8,112 facets, from inside", "`net(x)`", ratio(search, partial(net, x))


def high_orders(rng: np.random.Generator):
    functions = [
        random_function(block("hexahedron", (6, 6, 6), order, bent), ("Lagrange", 1))
        for order in (7, 2)
    ]
    calls = [partial(dm.convert, u) for u in functions]
    yield "`convert` on 216 hexahedra of order 7", "Order 2", ratio(*calls)

    u = random_function(block("hexahedron", (4, 4, 4), 2, bent), ("Lagrange", 7))
    net = dm.convert(u)
    x = rng.uniform(0.2, 0.8, (2000, 3))
    probes = [net.probe(x) for _ in range(4)]
    tabulate = partial(u.function_space.element.basix_element.tabulate, 0, x)
    yield "The first `probe(u)` for Q7", "Basix's table", ratio(lambda: probes.pop()(u), tabulate)


def main() -> None:
    start_table("One thread: beside the mesh", "Case", "Against", "Times as long", labels=2)
    with threads(1):
        for rows in (beside_a_pipe, around_solids, high_orders):
            for row in rows(np.random.default_rng(0)):
                print_row(*row)
