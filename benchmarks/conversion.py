"""`convert` and `update` against assembly, and their memory. Each case has a process of its own."""

import json
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401 - the wheel of DOLFINx needs it loaded first

import dolfinx
import ufl

import dolfinx_mlp as dm
from benchmarks.cases import MESHES, function_on
from benchmarks.measure import added_peak, best_times, in_new_process, print_row, start_table

NAMES = (
    "square 50k",
    "square 500k",
    "square 5M",
    "moved square 500k",
    "cube 50k",
    "cube 500k",
    "cube 5M",
    "moved cube 500k",
)
SMALL = {"square 50k": (2, 158), "cube 50k": (3, 20)}


def stiffness_form(u: dolfinx.fem.Function) -> dolfinx.fem.Form:
    trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    return dolfinx.fem.form(ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx)


def measure(name: str) -> dict[str, float]:
    mesh = dm.kuhn_mesh(*SMALL[name]) if name in SMALL else MESHES[name]()
    dm.convert(function_on(dm.kuhn_mesh(mesh[0].shape[1], 3), "P2"))  # loads the kernels
    u = function_on(mesh, "P2")
    peak, net = added_peak(lambda: dm.convert(u))
    with tempfile.TemporaryDirectory() as folder:
        net.save(folder)
        saved = sum(file.stat().st_size for file in Path(folder).iterdir())
    form = stiffness_form(u)
    calls = {
        "convert": lambda: dm.convert(u),
        "update": lambda: net.update(u),
        "assemble": lambda: dolfinx.fem.assemble_matrix(form),
    }
    seconds = best_times(calls, rounds=2 if name.endswith("5M") else 7)
    return seconds | {"cells": len(mesh[1]), "peak": peak, "saved": saved}


def main() -> None:
    start_table(
        "P2: convert, against the assembly of the stiffness matrix with its sparsity pattern",
        "Mesh",
        "Cells",
        "`convert`, s",
        "Assembly / `convert`",
        "`convert` / `update`",
        "Peak, MB",
        "Peak / saved",
        "ns per cell",
        "Peak bytes per cell",
    )
    for name in NAMES:
        found = in_new_process(__name__, name)
        cells, seconds, peak = found["cells"], found["convert"], found["peak"]
        ratios = (found["assemble"] / seconds, seconds / found["update"])
        memory = (peak / 1e6, peak / found["saved"])
        print_row(name, cells, seconds, *ratios, *memory, 1e9 * seconds / cells, peak / cells)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
