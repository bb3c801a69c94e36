"""A restart from a folder against io4dolfinx's, and a series' value between two snapshots."""

import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_mlp as dm
from benchmarks.evaluation import threads
from benchmarks.measure import best_times, in_new_process, print_row, start_table
from tests.support.fem import random_function, to_dolfinx

ELEMENTS = {"Vector P2": ("P", 2, (3,)), "Nédélec 2": ("N1curl", 2)}
CUBES_A_SIDE = 24
ROUNDS = 5


def restart_times(folder: Path, element: tuple) -> dict[str, float]:
    """From the file to the mesh, its tags and a function, on all ranks of this process."""
    import io4dolfinx

    comm = MPI.COMM_WORLD
    domain = to_dolfinx(dm.kuhn_mesh(3, CUBES_A_SIDE), comm)
    u = random_function(domain, element)
    wall = dolfinx.mesh.locate_entities_boundary(domain, 2, lambda x: x[0] == 0)
    tags = dolfinx.mesh.meshtags(domain, 2, wall, 1)
    dm.convert(u, tags=tags).save(folder / "run.mlp", time=0)
    file = folder / "run.bp"
    io4dolfinx.write_mesh(file, domain)
    io4dolfinx.write_meshtags(file, domain, tags, meshtag_name="walls")
    io4dolfinx.write_function(file, u, name="u")

    def ours():
        net = dm.load(folder / "run.mlp", comm)
        return net.to_function(net.to_mesh(comm).mesh)

    def theirs():
        mesh = io4dolfinx.read_mesh(file, comm)
        io4dolfinx.read_meshtags(file, mesh, meshtag_name="walls")
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        io4dolfinx.read_function(file, function, name="u")
        return function

    best = {"ours": np.inf, "theirs": np.inf}
    for _ in range(ROUNDS):
        for call in (ours, theirs):
            comm.barrier()
            start = perf_counter()
            call()
            seconds = comm.allreduce(perf_counter() - start, MPI.MAX)
            best[call.__name__] = min(best[call.__name__], seconds)
    return best


def between_snapshots(folder: Path, element: tuple) -> float:
    """`series(x, time=t)` at one point, against a blend of two networks that are at hand."""
    u = random_function(to_dolfinx(dm.kuhn_mesh(3, CUBES_A_SIDE), MPI.COMM_SELF), element)
    net = dm.convert(u)
    for time in (0, 1):
        u.x.array[:] += time
        net.update(u)
        net.save(folder, time=time)
    series = dm.load(folder)
    before, after = series.at(0), series.at(1)
    x = np.array([0.3, 0.4, 0.6])
    calls = {
        "ours": lambda: series(x, time=0.25),
        "by hand": lambda: 0.75 * before(x) + 0.25 * after(x),
    }
    np.testing.assert_allclose(calls["ours"](), calls["by hand"](), rtol=1e-12)
    # A long integration has compiled loops and an index.
    for net in (series, before, after):
        net(net.sample(20_000))
    seconds = best_times(calls, rounds=300)
    return seconds["ours"] / seconds["by hand"]


def main() -> None:
    start_table("On 83,000 tetrahedra, on one thread", "Measure", *ELEMENTS)
    with tempfile.TemporaryDirectory() as folder, threads(1):
        ratios = [between_snapshots(Path(folder, name), each) for name, each in ELEMENTS.items()]
    print_row("`series(x, time=t)` at one point, against a blend by hand", *ratios)
    if not (find_spec("io4dolfinx") and find_spec("adios2")):
        print("io4dolfinx is left out. Install it, with conda-forge's adios2 and h5py for MPI.")
        return
    for ranks in (1, 2):
        ratios = []
        for name in ELEMENTS:
            with tempfile.TemporaryDirectory() as folder:
                ratios.append(in_new_process("benchmarks.restart", folder, name, ranks=ranks))
        print_row(f"A restart against io4dolfinx's; ranks: {ranks}", *ratios)


if __name__ == "__main__":
    with threads(1):
        times = restart_times(Path(sys.argv[1]), ELEMENTS[sys.argv[2]])
    if MPI.COMM_WORLD.rank == 0:
        print(times["ours"] / times["theirs"])
