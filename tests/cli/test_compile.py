"""After `dolfinx-mlp compile`, a first large job compiles nothing."""

import pytest

from dolfinx_mlp.kernels.jit import NOTICE
from tests.support.processes import run_python

JOB = """
from mpi4py import MPI
import dolfinx, numpy as np, dolfinx_mlp as dm
from dolfinx_mlp.kernels import jit

def refuse(kernel, *arguments):
    raise AssertionError(f"{kernel.__name__} is not in the cache")

jit.Kernel._interpret = refuse
domain = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 300, 300)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("Lagrange", 2)))
u.interpolate(lambda x: x[0] * x[1])
x = np.random.default_rng(0).random((300_000, 2))
assert np.allclose(dm.convert(u)(x), x.prod(axis=1))
"""
WITHOUT_DOLFINX = """
import sys
sys.modules["dolfinx"] = sys.modules["mpi4py"] = None
from dolfinx_mlp.cli.main import main
sys.exit(main(["compile"]))
"""


@pytest.mark.sweep
def test_a_large_job_finds_all_its_kernels(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert "are compiled" in run_python("-c", WITHOUT_DOLFINX, **cache).stderr
    run_python("-c", JOB, **cache)


def test_the_notice_names_the_command():
    assert "dolfinx-mlp compile" in NOTICE
    assert "Compile the common kernels" in run_python("-m", "dolfinx_mlp", "--help").stdout
