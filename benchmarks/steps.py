"""What a step of a run costs, against the least that it could. Each case has its own process."""

import hashlib
import json
import os
import sys
import tempfile
from itertools import count
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import points_in
from benchmarks.measure import added_peak, best_times, in_new_process, print_row, start_table
from dolfinx_mlp.read.compat import geometry_dofmap
from tests.support.fem import random_function, to_dolfinx

# Each has the cubes along a side, and an element.
CASES = {"Vector P2": (36, ("Lagrange", 2, (3,))), "N1curl 2": (24, ("N1curl", 2))}
SENSORS = 100
HISTORY = 8
ROUNDS = 15


def function_and_sensors(n: int, element: tuple) -> tuple[dolfinx.fem.Function, ...]:
    """A function on a cube, some points, and DOLFINx's numbers of their cells."""
    mesh = dm.kuhn_mesh(3, n)
    u = random_function(to_dolfinx(mesh, MPI.COMM_SELF), element)
    x, cells = points_in(mesh, "evenly", SENSORS)
    numbers = np.argsort(u.function_space.mesh.topology.original_cell_index).astype(np.int32)
    return u, x, numbers[cells]


def ratio(ours, least, rounds: int = ROUNDS) -> float:
    seconds = best_times({"ours": ours, "least": least}, rounds)
    return seconds["ours"] / seconds["least"]


def readings(u: dolfinx.fem.Function, x: np.ndarray, cells: np.ndarray) -> dict[str, float]:
    net = dm.convert(u)
    probe = net.probe(x)
    nodes = u.function_space.mesh.geometry.x
    np.testing.assert_allclose([probe(), probe(u)], [u.eval(x, cells)] * 2, atol=1e-9)

    def step() -> None:
        net.update(u)
        probe()

    return {
        "`update` and a probe's readings, against copying the DOFs and the nodes": ratio(
            step, lambda: (u.x.array.copy(), nodes.copy())
        ),
        "`probe(u)`, against DOLFINx's `eval` in known cells": ratio(
            lambda: probe(u), lambda: u.eval(x, cells), 200
        ),
    }


def series(u: dolfinx.fem.Function, x: np.ndarray, folder: Path) -> dict[str, float]:
    mesh = u.function_space.mesh
    arrays = (mesh.geometry.x, geometry_dofmap(mesh), u.function_space.dofmap.list, u.x.array)
    mesh_bytes = sum(array.nbytes for array in arrays)
    net = dm.convert(u)
    times = count()

    def step(name: str = "steps") -> None:
        net.update(u)
        net.save(folder / name, time=next(times))

    def write_plainly() -> None:
        hashlib.sha256(u.x.array.data).digest()
        with (folder / f"vector-{next(times)}").open("wb") as stream:
            stream.write(u.x.array.data)
            stream.flush()
            os.fsync(stream.fileno())

    peak = added_peak(lambda: [step("history") for _ in range(HISTORY)])[0]
    step()
    size = sum(file.stat().st_size for file in (folder / "steps").iterdir())
    writing = ratio(step, write_plainly)

    loaded = dm.load(folder / "history")
    probe = loaded.probe(x)
    vectors = sorted(folder.glob("vector-*"))[:HISTORY]
    reading = ratio(
        lambda: [probe.at(time)() for time in loaded.times],
        lambda: [hashlib.sha256(file.read_bytes()).digest() for file in vectors],
        5,
    )
    return {
        "`update` and a further snapshot, against hashing, writing and syncing the DOFs": writing,
        "A probe's history over a loaded series, against reading and hashing the DOFs": reading,
        "A series with one snapshot, against the mesh's arrays": size / mesh_bytes,
        "The rise in peak memory while a series is written, against the same": peak / mesh_bytes,
    }


def measure(name: str) -> dict[str, float]:
    n, element = CASES[name]
    u, x, cells = function_and_sensors(n, element)
    coarse = function_and_sensors(n // 4, element)[0]
    with tempfile.TemporaryDirectory() as warm_up, tempfile.TemporaryDirectory() as folder:
        series(coarse, x, Path(warm_up))
        found = readings(u, x, cells) | series(u, x, Path(folder))
    probes = [dm.convert(function).probe(x) for function in (u, coarse)]
    found["`probe.matrix()`, against that on a 64th of the cells"] = ratio(
        probes[0].matrix, probes[1].matrix
    )
    return found


def field_beside_another() -> float:
    mesh = dm.kuhn_mesh(3, 16)
    domain = to_dolfinx(mesh, MPI.COMM_SELF)
    material = random_function(domain, ("DG", 0))
    fields = {"material": material, "u": random_function(domain, ("Lagrange", 4, (3,)))}
    beside = dm.convert(fields)
    alone = dm.convert(material)
    x = points_in(mesh, "evenly", 300_000)[0]
    return ratio(lambda: beside["material"](x), lambda: alone(x))


def main() -> None:
    found = [in_new_process(__name__, name, NUMBA_NUM_THREADS="1") for name in CASES]
    start_table("A step of a run, with 100 sensors", "Measure", *CASES)
    for row in found[0]:
        print_row(row, *(case[row] for case in found))
    beside = in_new_process(__name__, "beside", NUMBA_NUM_THREADS="1")
    print_row("A DG0 field beside a vector P4 field, against it alone", beside, None)


if __name__ == "__main__":
    print(json.dumps(field_beside_another() if sys.argv[1] == "beside" else measure(sys.argv[1])))
