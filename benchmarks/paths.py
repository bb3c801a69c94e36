"""What each special path gains: the time without it over that with it, where it should help."""

import json
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

from mpi4py import MPI

import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import MESHES, points_in
from benchmarks.corners import network
from benchmarks.evaluation import threads
from benchmarks.measure import best_times, in_new_process, print_row, start_table, timed
from benchmarks.parallel import function
from benchmarks.steps import function_and_sensors
from dolfinx_mlp.evaluate import evaluator, locator, observation, sites
from dolfinx_mlp.evaluate.few_points import FewPoints
from dolfinx_mlp.locate import halving, index
from dolfinx_mlp.mesh import folds
from tests.support.cells import bent
from tests.support.curved import block, pipe, polar
from tests.support.fem import random_function

NEVER = 10**12


def gain(call, switch, prepare=lambda: None) -> float:
    """Before each timed `call`, `prepare` makes its argument under the same `switch`."""
    least = []
    for context in (switch, nullcontext()):
        with context:
            least.append(min(timed(partial(call, prepare()))[0] for _ in range(4)))
    return least[0] / least[1]


def small_calls():
    net = network(MESHES["square 10k"]())
    x = np.random.default_rng(0).random((5000, 2))
    net(x)

    def one_by_one(_):
        return list(map(net, x[:300]))

    yield (
        "The path for a few points",
        "One point",
        gain(one_by_one, patch.object(evaluator, "FEW_POINTS", 0)),
    )
    checked = patch.object(FewPoints, "_run", lambda _, kernel, *arguments: kernel(*arguments))
    yield "`Kernel.unchecked`", "One point", gain(one_by_one, checked)


def sensors():
    u, x, _ = function_and_sensors(24, ("N1curl", 2))
    net = dm.convert(u)
    probe = net.probe(x)
    switch = patch.object(observation, "MOST_KEPT_ENTRIES", 0)
    steps = gain(lambda _: [(net.update(u), probe()) for _ in range(20)], switch)
    yield "A probe's kept basis", "`update` and 100 readings, Nédélec", steps


def first_calls():
    mesh = MESHES["cube 500k"]()
    x = points_in(mesh, "evenly", 100)[0]
    switch = patch.object(locator, "CALLS_WITHOUT_INDEX", 0)
    yield (
        "The scan",
        "The first 100 points, cube 500k",
        gain(lambda net: net(x), switch, partial(network, mesh)),
    )

    graded = MESHES["graded cube 80k"]()
    x = points_in(graded, "by cell", 100)[0]
    switch = patch.multiple(index, CELLS_PER_POINT=NEVER, FEWEST_POINTS_FOR_FINE_GRIDS=0)
    yield (
        "The coarse grid",
        "A first probe, graded cube",
        gain(lambda net: net.probe(x), switch, partial(network, graded)),
    )


def many_points():
    def warm(mesh, kind, x):
        # A mean needs all cells at a vertex. With other rules, the walk alone finds the owner.
        net = network(mesh, "averaged" if kind == "vertices" else "auto")
        net(x)
        return net

    def only_tree(self, x, stops, all_incident):
        return self._search_tree(x[stops.rows], all_incident)

    cases = [
        (
            "The fine grids",
            "graded square 80k",
            "by cell",
            patch.object(index, "FEWEST_POINTS_FOR_FINE_GRIDS", NEVER),
        ),
        ("Sorting", "cube 500k", "evenly", patch.object(evaluator, "MANY_POINTS", NEVER)),
        (
            "The cells at a vertex",
            "cube 10k",
            "vertices",
            patch.object(index.Index, "_decide", only_tree),
        ),
    ]
    for path, name, kind, switch in cases:
        mesh = MESHES[name]()
        x = points_in(mesh, kind)[0]
        yield (
            path,
            f"{name}, {kind}",
            gain(lambda net, x=x: net(x), switch, partial(warm, mesh, kind, x)),
        )


def curved_cells():
    net = dm.convert(random_function(pipe("tetrahedron", 1e-4), ("Lagrange", 2)))
    x = np.column_stack([polar(1, np.linspace(0, 6, 500)), np.full(500, 0.3)])
    switch = patch.object(halving, "miss_origin", lambda *given: np.zeros(len(given[2]), bool))
    yield "The exclusion", "Just outside a thin pipe", gain(lambda _: net(x), switch)

    u = random_function(block("hexahedron", (6, 6, 6), 7, bent), ("Lagrange", 1))
    switch = patch.object(folds, "_is_nearly_affine", lambda *given: np.zeros(len(given[2]), bool))
    yield "Nearly affine cells", "`convert` at order 7", gain(lambda _: dm.convert(u), switch)


def shortcut() -> float:
    net = dm.convert(function(MPI.COMM_WORLD, 2, 500, "grid"))
    x = np.random.default_rng(MPI.COMM_WORLD.rank).random((500_000, 2))

    def without() -> None:
        with patch.object(sites, "SHORTCUT_POINTS", NEVER):
            net(x)

    seconds = best_times({"without": without, "with": partial(net, x)})
    return seconds["without"] / seconds["with"]


def main() -> None:
    start_table("P2: how many times longer without a path", "Path", "Case", "Gain", labels=2)
    with threads(1):
        for rows in (small_calls, sensors, first_calls, many_points, curved_cells):
            for row in rows():
                print_row(*row)
    found = in_new_process(__name__, ranks=2, NUMBA_NUM_THREADS="1")
    print_row("The likely rank", "square 500k, two ranks", found)


if __name__ == "__main__":
    found = shortcut()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
