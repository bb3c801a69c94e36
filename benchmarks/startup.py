"""What a new process pays before its first value."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import dolfinx_mlp as dm
from benchmarks.measure import best_times, print_row, start_table, timed

BARE = "import numba, scipy.sparse"
FIRST_VALUE = "import dolfinx_mlp as dm; assert abs(dm.load('u.mlp')([0.3, 0.4]) - 0.12) < 1e-14"
FIRST_NETWORK = "import dolfinx_mlp as dm; dm.from_arrays(*dm.kuhn_mesh(2, 8), lambda x: x, 2)"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        dm.from_arrays(*dm.kuhn_mesh(2, 16), lambda x: x.prod(axis=1), 2).save(f"{folder}/u.mlp")

        def run(code: str, cache: str) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/{cache}"}
            subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)

        compiling_values, _ = timed(partial(run, FIRST_VALUE, "values"))
        compiling_networks, _ = timed(partial(run, FIRST_NETWORK, "networks"))
        calls = {code: partial(run, code, "values") for code in (BARE, FIRST_VALUE)}
        bare, warm = best_times(calls, rounds=9).values()
    start_table("A new process", "It does", "Seconds", "Against the first row")
    for what, seconds in {
        f"`{BARE}`": bare,
        "Import, load, first value; warm cache": warm,
        "The same, compiling": compiling_values,
        "Import, first conversion; compiling": compiling_networks,
    }.items():
        print_row(what, seconds, seconds / bare)
