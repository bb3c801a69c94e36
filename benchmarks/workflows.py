"""A series of a thousand snapshots."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import function_on
from benchmarks.measure import print_row, start_table, timed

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


def main() -> None:
    start_table("P2: a long series", "Measure", "Ratio")
    for row in series().items():
        print_row(row[0], f"{row[1]:.2f}")
