"""`net(x)` against its peers, and against itself on other points and threads."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numba
import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import (
    CHECKED_POINTS,
    ELEMENTS,
    MESHES,
    POINTS,
    Mesh,
    check,
    function_on,
    points_in,
    values_in,
)
from benchmarks.measure import best_times, print_row, start_table, timed
from benchmarks.peers import EVALUATORS, SEARCHES, Peer, dolfinx_eval
from tests.support.witness import run_layers

# A peer's time per point does not depend on their number, so it gets as many as fit in this time.
PEER_SECONDS = 0.1
ALL_ELEMENTS_ON = ("square 10k", "square 500k", "cube 10k", "cube 500k", "naca0012")
SINGLE_CALLS = 300
AGREEMENT = 1e-6
# Version 0.4.2 corrupts the heap there.
CRASHES = {"stretched 20k": "numba_celltree"}


class Race(NamedTuple):
    """`net(x)` against the peers on one set of points.

    Attributes:
        ratios: Each peer's time over that of `net(x)`.
        strays: The share of points at which a peer is off, by having taken a neighbouring cell.
    """

    mesh: str
    element: str
    points: str
    nanoseconds: float
    ratios: dict[str, float]
    strays: dict[str, float]


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = numba.get_num_threads()
    numba.set_num_threads(count)
    yield
    numba.set_num_threads(before)


def installed(makers: dict[str, Callable], argument: object) -> dict[str, Peer]:
    peers = {}
    for name, make in makers.items():
        try:
            peers[name] = make(argument)
        except ImportError as error:
            print(f"{name} is left out: {error}", file=sys.stderr)
    return {name: peer for name, peer in peers.items() if peer is not None}


def _as_many_as_fit(peer: Peer, x: np.ndarray) -> np.ndarray:
    """The peer's results for the first of `x`."""
    fixed, count = best_times({"once": partial(peer, x[:1])}, rounds=2)["once"], 100
    while True:
        seconds, found = timed(partial(peer, x[:count]))
        if seconds > 2 * fixed + PEER_SECONDS or count >= len(x):
            return found
        count *= 8 if fixed > PEER_SECONDS else 3


def race(name: str, mesh: Mesh, element: str) -> Iterator[Race]:
    u = function_on(mesh, element)
    net, searches = dm.convert(u), installed(SEARCHES, mesh) if element == "P2" else {}
    peers = installed(EVALUATORS, u) | searches
    if peers.pop(CRASHES.get(name), None):
        print(f"{CRASHES[name]} is left out on {name}, where it crashes.", file=sys.stderr)
    graded = not name.removeprefix("moved ").startswith(("square", "cube"))
    for kind in ("evenly", "by cell") if graded else ("evenly",):
        x, cells = points_in(mesh, kind)
        expected = values_in(u, x[:CHECKED_POINTS], cells[:CHECKED_POINTS])
        check(f"net(x) on {name}", mesh, u, x, cells, net(x))
        calls, counts, strays = {"net": partial(net, x)}, {}, {}
        for peer_name, peer in peers.items():
            found = _as_many_as_fit(peer, x[:CHECKED_POINTS])
            count = counts[peer_name] = len(found)
            calls[peer_name] = partial(peer, x[:count])
            calls[f"{peer_name} once"] = partial(peer, x[:1])
            found = values_in(u, x[:count], found) if peer_name in searches else found
            off = np.abs(found.reshape(count, -1) - expected[:count]).max(axis=1)
            strays[peer_name] = float(np.mean(~(off <= AGREEMENT * np.abs(expected).max())))
        seconds = best_times(calls, rounds=3)
        ratios = {}
        for peer_name, count in counts.items():
            # What a call costs whatever its size is paid once in the million points.
            fixed = seconds[f"{peer_name} once"]
            whole = fixed + (seconds[peer_name] - fixed) * POINTS / count
            ratios[peer_name] = whole / seconds["net"]
        yield Race(name, element, kind, 1e9 * seconds["net"] / POINTS, ratios, strays)


def against_peers() -> list[Race]:
    """Print the main table."""
    peers, races = [*EVALUATORS, *SEARCHES], []
    title = "net(x) on one thread, and how many times longer each peer takes"
    start_table(title, "Mesh", "Element", "Points", "ns per point", *peers, labels=3)
    for name, make in MESHES.items():
        mesh = make()
        for element in ELEMENTS if name in ALL_ELEMENTS_ON else ["P2"]:
            with threads(1):
                for row in race(name, mesh, element):
                    print_row(*row[:4], *map(row.ratios.get, peers))
                    races.append(row)
    print("\nnet(x) agrees with `eval` in each point's known cell. So do the peers, except:")
    for row in races:
        for peer, share in row.strays.items():
            if share > 0.005 and row.element == "P2":
                print(f"- {peer} on {row.mesh}, {row.points}: {share:.1%} of the points")
    return races


def against_itself() -> None:
    """Print the table of threads, vertices, gradients, single points and the index."""
    start_table(
        "P2: other calls, against net(x) at evenly spread points on one thread",
        "Mesh",
        "Two threads, speed-up",
        "Vertices, slow-down",
        "Gradient, slow-down",
        "One point, µs",
        "DOLFINx, one point, µs",
        "Index, s",
        "DOLFINx's tree, s",
    )
    for name, make in MESHES.items():
        if not name.endswith("5M"):
            print_row(name, *_variations(name, make()))


def _variations(name: str, mesh: Mesh) -> list[float]:
    u = function_on(mesh, "P2")
    (x, _), (vertices, cells) = points_in(mesh, "evenly"), points_in(mesh, "vertices")
    dm.convert(u)(x)
    net = dm.convert(u)
    (index, _), (tree, peer) = (
        timed(lambda: net(x[: len(mesh[1]) // 7 + 1001])),
        timed(lambda: dolfinx_eval(u)),
    )
    check(f"net(x) at the vertices of {name}", mesh, u, vertices, cells, net(vertices))

    def on_two_threads() -> None:
        with threads(min(2, numba.config.NUMBA_NUM_THREADS)):
            net(x)

    singles = x[:SINGLE_CALLS, None]
    calls = {
        "one": lambda: net(x),
        "two": on_two_threads,
        "vertices": lambda: net(vertices),
        "gradient": lambda: net.gradient(x),
        "single": lambda: list(map(net, singles)),
        "peer": lambda: list(map(peer, singles)),
    }
    with threads(1):
        one, two, at_vertices, gradient, *per_call = best_times(calls, rounds=7).values()
    per_call = [1e6 * seconds / SINGLE_CALLS for seconds in per_call]
    return [one / two, at_vertices / one, gradient / one, *per_call, index, tree]


def unrouted() -> None:
    """Print the cost of multiplying out all layers."""
    start_table(
        "P2: forward(x)", "Mesh", "n1", "n2", "µs per point", "Against net(x)", "Against SciPy"
    )
    for name in ("square 10k", "cube 10k", "square 500k"):
        mesh = MESHES[name]()
        u, (x, cells) = function_on(mesh, "P2"), points_in(mesh, "evenly")
        net = dm.convert(u).assemble()
        few = x[: 2 * 10**8 // net.widths[1]]
        check(f"forward on {name}", mesh, u, few, cells[: len(few)], net.forward(few))
        with threads(1):
            calls = {"forward": partial(net.forward, few), "routed": partial(net, x)}
            calls["SciPy"] = partial(run_layers, net.layers(), few)
            forward, routed, plain = best_times(calls, rounds=2).values()
        each = forward / len(few)
        print_row(name, *net.widths, 1e6 * each, each * len(x) / routed, forward / plain)
