"""Series, and transfer between meshes."""

import json
import tempfile
import tracemalloc
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import function_on
from benchmarks.measure import best_times, in_new_process, print_row, start_table, timed
from tests.support.fem import random_function

SNAPSHOTS = 1000


def series() -> dict[str, float]:
    u = function_on(dm.kuhn_mesh(2, 71), "P2")
    net = dm.convert(u)
    with tempfile.TemporaryDirectory() as folder:
        many, one = Path(folder, "many"), Path(folder, "one")
        seconds = [timed(lambda t=t: net.save(many, time=t))[0] for t in range(SNAPSHOTS + 5)]
        net.save(one, time=0)
        peaks = []
        for path, time in ((one, 0), (one, 0), (many, SNAPSHOTS // 2)):
            tracemalloc.start()
            dm.load(path).at(time)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        size = next(many.glob("snapshot-*")).stat().st_size
    return {
        "A further snapshot, against its DOF vector": size / u.x.array.nbytes,
        "Time to add the 1,000th, against the 10th": np.median(seconds[-10:])
        / np.median(seconds[5:15]),
        "Memory to read one of 1,000, against a series of one": peaks[2] / peaks[1],
    }


def transfer() -> float:
    """P2 from 48,000 tetrahedra to 29,000."""
    comm = MPI.COMM_WORLD
    source, target = (
        random_function(dolfinx.mesh.create_unit_cube(comm, n, n, n), ("P", 2)) for n in (20, 17)
    )
    space, theirs = target.function_space, target.copy()
    cells = np.arange(space.mesh.topology.index_map(3).size_local, dtype=np.int32)

    def peer() -> None:
        data = dolfinx.fem.create_interpolation_data(space, source.function_space, cells, 1e-14)
        theirs.interpolate_nonmatching(source, cells, data)

    ours = best_times({"": lambda: dm.convert(source).to_function(target)}, rounds=4)[""]
    seconds = timed(peer)[0]
    theirs.x.scatter_forward()
    assert np.median(np.abs(theirs.x.array - target.x.array)) < 1e-12
    return comm.allreduce(seconds, MPI.MAX) / comm.allreduce(ours, MPI.MAX)


def main() -> None:
    start_table("P2: series and transfer", "Measure", "Ratio")
    for row in series().items():
        print_row(row[0], f"{row[1]:.2f}")
    for ranks in (1, 2):
        ratio = in_new_process(__name__, ranks=ranks, NUMBA_NUM_THREADS="1")
        print_row(
            f"`interpolate_nonmatching` / `convert` and `to_function`; ranks: {ranks}",
            ratio,
        )


if __name__ == "__main__":
    found = transfer()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
