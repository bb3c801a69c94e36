"""The routed exports against DOLFINx's tree search and `eval`.

DOLFINx runs here. Each export runs in a process of its own in .venv-frameworks, on a saved network.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import MESHES, check, function_on, points_in
from benchmarks.exports_worker import BATCH, RUNNERS
from benchmarks.measure import ROOT, best_times, in_new_process, print_row, start_table
from benchmarks.peers import dolfinx_eval

PYTHON = ROOT / ".venv-frameworks" / "bin" / "python"
# DOLFINx's time per point does not depend on their number, so it gets only some of them.
PEER_POINTS = 20_000


def _in_frameworks(*arguments: object) -> Any:
    if not PYTHON.exists():
        sys.exit("There is no .venv-frameworks. Run: make .venv-frameworks/ready")
    return in_new_process("benchmarks.exports_worker", *arguments, python=PYTHON, PYTHONPATH="")


def batches() -> None:
    runners = ("PyTorch", "JAX")
    start_table(
        f"P2: {BATCH} calls, against one with {BATCH} DOF vectors", "Mesh", "Points", *runners
    )
    for name in ("square 10k", "cube 10k"):
        mesh = MESHES[name]()
        with tempfile.TemporaryDirectory() as folder:
            dm.convert(function_on(mesh, "P2")).save(f"{folder}/u.mlp", dofs=True)
            for count in (1000, 100_000):
                np.save(f"{folder}/x.npy", points_in(mesh, "evenly", count)[0])
                print_row(name, count, *(_in_frameworks(r, folder, "batch") for r in runners))


def main() -> None:
    start_table(
        "P2: the routed exports at a million points, on one core",
        *("Mesh", "Export", "Set-up, s", "ns per point", "Times faster than DOLFINx", "Peak, GB"),
        labels=2,
    )
    for name in ("moved square 500k", "moved cube 500k"):
        with tempfile.TemporaryDirectory() as folder:
            _measure(name, Path(folder))


def _measure(name: str, folder: Path) -> None:
    mesh = MESHES[name]()
    u, (x, cells) = function_on(mesh, "P2"), points_in(mesh, "evenly")
    dm.convert(u).save(folder / "u.mlp")
    np.save(folder / "x.npy", x)
    peer = {"DOLFINx": partial(dolfinx_eval(u), x[:PEER_POINTS])}
    for runner in RUNNERS:
        reference = best_times(peer, rounds=3)["DOLFINx"] / PEER_POINTS
        found = _in_frameworks(runner, folder)
        check(f"{runner} on {name}", mesh, u, x, cells, np.load(folder / "values.npy"))
        each, peak = found["seconds"] / len(x), found["peak_bytes"] / 1e9
        print_row(name, runner, found["set_up"], 1e9 * each, f"{reference / each:.1f}", peak)
