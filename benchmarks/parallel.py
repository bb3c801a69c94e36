"""`convert` under mpiexec: its speed-up, and each rank's memory and traffic."""

import json
import sys

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import ELEMENTS, POINTS
from benchmarks.measure import added_peak, best_times, in_new_process, print_row, start_table
from dolfinx_mlp.kernels.groups import as_keys, hash_rows
from dolfinx_mlp.ranks.mpi import MpiTeam, team_of
from tests.support.fem import random_function

COMM = MPI.COMM_WORLD
# Cubes along an edge: about 500,000 cells in all, and about 125,000 cells for each rank.
FIXED_SIZE = {2: 500, 3: 44}
GROWING_SIZE = {1: 28, 2: 35, 4: 44, 8: 55}
KINDS = ("grid", "moved")


def function(comm: MPI.Comm, dim: int, n: int, kind: str) -> dolfinx.fem.Function:
    """A P2 function on a square or cube that no rank holds whole."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    domain = create(comm, *[n] * dim)
    if kind == "moved":
        x = domain.geometry.x[:, :dim]
        nodes = np.rint(n * x)
        # Ranks that share a node must move it alike, so the noise depends on the node alone.
        noise = np.column_stack([hash_rows(as_keys(nodes), j) for j in range(dim)]) / 2.0**64 - 0.5
        x[:] = (nodes + 0.3 * noise * (nodes % n > 0)) / n
    return random_function(domain, ELEMENTS["P2"])


def measure(dim: int, n: int, kind: str, rounds: int) -> dict[str, float]:
    """Seconds on all ranks and, in turns with that, on one; and the ranks' most bytes per cell."""
    dm.convert(function(COMM, dim, 4, kind))  # loads the kernels
    u = function(COMM, dim, n, kind)
    domain = u.function_space.mesh
    team, cells = team_of(domain.comm), domain.topology.index_map(dim).size_local
    peak, _ = added_peak(lambda: dm.convert(u))
    traffic = (team.bytes_routed, team.bytes_sent) if isinstance(team, MpiTeam) else (0, 0)
    per_cell = np.array([peak, *traffic]) / cells
    found = dict(zip(("peak", "routed", "sent"), np.max(COMM.allgather(per_cell), 0), strict=True))
    if rounds:
        whole = function(MPI.COMM_SELF, dim, n, kind) if COMM.rank == 0 else None
        net, x = dm.convert(u), np.random.default_rng(COMM.rank).random((POINTS // COMM.size, dim))
        serial, every = (
            None if whole is None else dm.convert(whole),
            np.concatenate(COMM.allgather(x)),
        )
        net(x)
        calls = {
            "one": lambda: (whole is None or dm.convert(whole), COMM.Barrier()),
            "all": lambda: (dm.convert(u), COMM.Barrier()),
            "serial values": lambda: (whole is None or serial(every), COMM.Barrier()),
            "values": lambda: (net(x), COMM.Barrier()),
        }
        found |= best_times(calls, rounds)
    return found | {"cells": COMM.allreduce(cells)}


def main() -> None:
    start_table(
        "P2: convert on one rank and on two, and net(x) on two",
        *("Mesh", "Cells", "1 rank, s", "2 ranks, s", "Speed-up", "`net(x)`, 2 ranks / 1"),
    )
    for dim, n in FIXED_SIZE.items():
        for kind in KINDS:
            found = in_new_process(__name__, dim, n, kind, 7, ranks=2, NUMBA_NUM_THREADS="1")
            one, two, each = found["one"], found["all"], found["values"] / found["serial values"]
            print_row(f"{dim}D {kind}", found["cells"], one, two, f"{one / two:.2f}", each)
    start_table(
        "P2 tetrahedra: bytes per owned cell, on the rank that has most",
        *("Mesh", "Ranks", "Cells", "Peak memory", "Routed", "Sent to other ranks"),
    )
    for kind in KINDS:
        for ranks, n in GROWING_SIZE.items():
            found = in_new_process(__name__, 3, n, kind, 0, ranks=ranks)
            print_row(kind, ranks, *(found[key] for key in ("cells", "peak", "routed", "sent")))


if __name__ == "__main__":
    figures = measure(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
    if COMM.rank == 0:
        print(json.dumps(figures))
