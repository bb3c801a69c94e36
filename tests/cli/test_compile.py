"""After `dolfinx-mlp compile`, a first large job compiles nothing."""

import pytest

from dolfinx_mlp.kernels.jit import NOTICE
from tests.support.processes import run_python

# A version of a kernel is cached under this name, whether it is compiled now or was before.
PRINT_CACHED_NAMES = """
from dolfinx_mlp.kernels.jit import Kernel

build = Kernel._build

def build_and_print(kernel, types):
    print(kernel._stamped(types).__qualname__)
    return build(kernel, types)

Kernel._build = build_and_print
"""
JOB = """
from mpi4py import MPI
import dolfinx, numpy as np, dolfinx_mlp as dm

domain = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 300, 300)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("Lagrange", 2)))
u.interpolate(lambda x: x[0] * x[1])
x = np.random.default_rng(0).random((300_000, 2))
assert np.allclose(dm.convert(u)(x), x.prod(axis=1))
"""
COMPILE_WITHOUT_DOLFINX = """
import sys
sys.modules["dolfinx"] = sys.modules["mpi4py"] = None
from dolfinx_mlp.cli.main import main
sys.exit(main(["compile"]))
"""


@pytest.mark.sweep
def test_a_large_job_finds_all_its_kernels():
    command = run_python("-c", PRINT_CACHED_NAMES + COMPILE_WITHOUT_DOLFINX)
    assert "are compiled" in command.stderr
    needed = set(run_python("-c", PRINT_CACHED_NAMES + JOB).stdout.split())
    assert len(needed) > 10 and needed <= set(command.stdout.split())


def test_the_notice_names_the_command():
    assert "dolfinx-mlp compile" in NOTICE
    assert "Compile the common kernels" in run_python("-m", "dolfinx_mlp", "--help").stdout
