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
from benchmarks.cases import MESHES, Mesh, check, function_on, points_in
from benchmarks.exports_worker import BATCH, RUNNERS
from benchmarks.measure import ROOT, best_times, in_new_process, print_row, start_table
from benchmarks.peers import dolfinx_eval
from tests.support.cells import bent, grid
from tests.support.fem import random_function

PYTHON = ROOT / ".venv-frameworks" / "bin" / "python"
# DOLFINx's time per point does not depend on their number, so it gets only some of them.
PEER_POINTS = 20_000
WARP_POINTS = 100_000
LARGE_MESH = 100_000
NAMES = ("moved square 500k", "moved cube 500k", "naca0012", "columbia-river", "block-three-holes")
TRAINED = ("PyTorch", "JAX")
# Each has a shape, the cells along a side, and an order.
MAPPED = {
    "Curved triangles": ("triangle", 100, 2),
    "Curved quadrilaterals": ("quadrilateral", 140, 2),
    "Mapped hexahedra": ("hexahedron", 30, 1),
    "Curved tetrahedra": ("tetrahedron", 16, 2),
}
MAPPED_RUNNERS = ("PyTorch", "JAX", "ONNX")
MAPPED_POINTS = 200_000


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
            dm.convert(function_on(mesh, "P2")).save(f"{folder}/u.mlp")
            for count in (1000, 30_000):
                np.save(f"{folder}/x.npy", points_in(mesh, "evenly", count)[0])
                print_row(name, count, *(_in_frameworks(r, folder, "batch") for r in runners))


def main(names: tuple[str, ...] = NAMES) -> None:
    start_table(
        "P2 at a million points, on one core: ns per point, and times faster than DOLFINx",
        "Mesh",
        *RUNNERS,
        "Warp",
        *(f"Training step / values, {runner}" for runner in TRAINED),
    )
    for name in names:
        if name in MESHES:
            with tempfile.TemporaryDirectory() as folder:
                print_row(name, *_measure(name, Path(folder)))


def _measure(name: str, folder: Path) -> list[str | float | None]:
    mesh = MESHES[name]()
    u = function_on(mesh, "P2")
    x, cells = points_in(mesh, "evenly")
    dm.convert(u).save(folder / "u.mlp")
    np.save(folder / "x.npy", x)
    is_large = len(mesh[1]) > LARGE_MESH

    row: list[str | float | None] = []
    for runner in RUNNERS:
        if runner == "torch.compile" and not is_large:
            row.append(None)
            continue
        seconds = _in_frameworks(runner, folder)["seconds"] / len(x)
        check(f"{runner} on {name}", mesh, u, x, cells, np.load(folder / "values.npy"))
        row.append(_against_dolfinx(seconds, u, x))
    row.append(_against_dolfinx(_warp_seconds(mesh, x), u, x))
    return row + [_in_frameworks(r, folder, "training") if is_large else None for r in TRAINED]


def _against_dolfinx(seconds: float, u: Any, x: np.ndarray) -> str:
    peer = {"DOLFINx": partial(dolfinx_eval(u), x[:PEER_POINTS])}
    reference = best_times(peer, rounds=2)["DOLFINx"] / PEER_POINTS
    return f"{1e9 * seconds:,.0f} ({reference / seconds:.0f})"


def _warp_seconds(mesh: Mesh, x: np.ndarray) -> float:
    """The time per point of NVIDIA Warp's `fem.lookup` and P2 values, in float32 on the CPU."""
    from benchmarks.warp_peer import lookup

    points = x[:WARP_POINTS]
    call = lookup(mesh, points)
    return best_times({"Warp": call}, rounds=2)["Warp"] / len(points)


def mapped() -> None:
    start_table(
        "P2 in mapped cells: ns per point, and times faster than DOLFINx", "Mesh", *MAPPED_RUNNERS
    )
    for name, (cell, n, order) in MAPPED.items():
        domain = grid(cell, n, bent, order)
        u = random_function(domain, ("Lagrange", 2))
        x = bent(np.random.default_rng(0).uniform(0.01, 0.99, (MAPPED_POINTS, domain.geometry.dim)))
        net = dm.convert(u)
        row = []
        with tempfile.TemporaryDirectory() as folder:
            net.save(f"{folder}/u.mlp")
            np.save(f"{folder}/x.npy", x)
            for runner in MAPPED_RUNNERS:
                row.append(
                    _against_dolfinx(_in_frameworks(runner, folder)["seconds"] / len(x), u, x)
                )
                np.testing.assert_allclose(np.load(f"{folder}/values.npy"), net(x), atol=1e-10)
        print_row(name, *row)


def training() -> None:
    start_table("A P1 energy and its gradient in PyTorch", "Mesh", "The layer, against by hand")
    for name in ("square 10k", "cube 10k", "square 500k"):
        with tempfile.TemporaryDirectory() as folder:
            dm.convert(function_on(MESHES[name](), "P1")).save(f"{folder}/u.mlp")
            print_row(name, _in_frameworks("PyTorch", folder, "energy"))

    title = (
        "P2 at 21 times: `model(x, t)` against one time's export, for one time / one for each point"
    )
    start_table(title, "Mesh", *MAPPED_RUNNERS)
    for name in ("square 10k", "cube 10k"):
        mesh = MESHES[name]()
        net = dm.convert(function_on(mesh, "P2"))
        with tempfile.TemporaryDirectory() as folder:
            for time in range(21):
                net.save(f"{folder}/u.mlp", time=time)
            np.save(f"{folder}/x.npy", points_in(mesh, "evenly", MAPPED_POINTS)[0])
            pairs = [_in_frameworks(runner, folder, "time") for runner in MAPPED_RUNNERS]
        print_row(name, *(f"{one:.2f} / {each:.2f}" for one, each in pairs))
