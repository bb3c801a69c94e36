"""What a new process pays before its first values."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.measure import best_times, print_row, start_table, timed

BARE = "import numba, scipy.sparse"
LOAD = "import dolfinx_mlp as dm; assert abs(dm.load('u.mlp')([0.3, 0.4]) - 0.12) < 1e-14"
CONVERT = """
from mpi4py import MPI
import dolfinx, numpy as np, dolfinx_mlp as dm
domain = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, {0}, {0})
u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("Lagrange", 2)))
u.interpolate(lambda x: x[0] * x[1])
x, net = np.random.default_rng(0).random(({1}, 2)), dm.convert(u)
assert np.allclose(net(x), x.prod(axis=1))
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(code: str, cache: str, **settings: str) -> None:
            # An installed package has its bytecode, even where a clone is told to keep none.
            caches = {"NUMBA_CACHE_DIR": f"{folder}/{cache}", "PYTHONDONTWRITEBYTECODE": ""}
            environment = os.environ | caches | settings
            subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)

        small, large = CONVERT.format(32, 1000), CONVERT.format(300, 10**6)
        run(f"{small}\nnet.save('u.mlp')\n{LOAD}", "warm", DOLFINX_MLP_COMPILE="1")
        calls = {code: partial(run, code, "warm") for code in (BARE, LOAD, small)}
        bare, load, convert = best_times(calls, rounds=5).values()
        cold_large, _ = timed(partial(run, large, "large"))
        run("from dolfinx_mlp.cli.main import main; main(['compile'])", "compiled")
        compiled_large, _ = timed(partial(run, large, "compiled"))
        rows = {
            f"`{BARE}`": bare,
            "Warm cache: import, load, one value": load,
            "Warm cache: import, `convert` 2,048 triangles, 1,000 values": convert,
            "Empty cache: the same": timed(partial(run, small, "small"))[0],
            "Empty cache: 180,000 triangles, a million values": cold_large,
            "After `dolfinx-mlp compile`: the same": compiled_large,
        }
    start_table("A new process", "It does", "Seconds", "Against the first row")
    for what, seconds in rows.items():
        print_row(what, seconds, seconds / bare)
