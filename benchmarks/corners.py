"""The cases in which `net(x)` is at its slowest, each against a peer or against plain points."""

from functools import partial

import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import MESHES, function_on, points_in
from benchmarks.evaluation import threads
from benchmarks.measure import best_times, print_row, start_table
from benchmarks.peers import dolfinx_eval
from tests.support.meshes import side_by_side

COUNT = 200_000


def ratio(slow, fast, rounds: int = 3) -> float:
    slow(), fast()
    first, second = best_times({"slow": slow, "fast": fast}, rounds).values()
    return first / second


def first_values(mesh, count: int) -> tuple[float, float]:
    """`convert` and `count` values, then a new index alone: each against DOLFINx's way."""
    u, x = function_on(mesh, "P2"), points_in(mesh, "evenly", count)[0]
    whole = ratio(lambda: dm.convert(u)(x), lambda: dolfinx_eval(u)(x))
    nets = [dm.convert(u) for _ in range(4)]
    return whole, ratio(lambda: nets.pop().probe(x), lambda: dolfinx_eval(u))


def network(mesh, construction: str = "auto") -> dm.Network:
    return dm.from_arrays(*mesh, lambda x: x[:, 0], 2, construction=construction)


def hanging(dim: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Four slabs, coarse and fine in turn."""
    slabs = [dm.kuhn_mesh(dim, n * (1 + i % 2)) for i in range(4)]
    return side_by_side(*((x + i * np.eye(dim)[0], cells) for i, (x, cells) in enumerate(slabs)))


def rows():
    for dim, n in ((2, 387), (3, 37)):
        whole, _ = first_values(dm.kuhn_mesh(dim, n), 100)
        yield (
            f"`convert` and 100 points, 300,000 cells in {dim}D",
            "DOLFINx's tree and `eval`",
            whole,
        )
    graded = MESHES["graded cube 80k"]()
    yield "The first index of the graded cube", "DOLFINx's tree", first_values(graded, 100)[1]
    for name in ("square 10k", "cube 10k"):
        mesh = MESHES[name]()
        x, vertices = (points_in(mesh, kind, COUNT)[0] for kind in ("evenly", "vertices"))
        for construction in ("averaged", "zero-skeleton", "prescribed-skeleton"):
            net = network(mesh, construction)
            yield (
                f'"{construction}" at vertices, {name}',
                "Random points",
                ratio(partial(net, vertices), partial(net, x)),
            )
    for dim, n in ((2, 40), (3, 6)):
        meshes = hanging(dim, n), dm.kuhn_mesh(dim, {2: 126, 3: 16}[dim])
        calls = [partial(network(m, "averaged"), points_in(m, "evenly", COUNT)[0]) for m in meshes]
        yield f"Hanging nodes in {dim}D", "A conforming mesh", ratio(*calls)


def main() -> None:
    start_table("P2, one thread: the slowest cases", "Case", "Against", "Times as long", labels=2)
    with threads(1):
        for row in rows():
            print_row(*row)
