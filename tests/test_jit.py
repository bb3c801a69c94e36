import shutil

from tests.support.processes import ROOT, run_python

SAVED = ROOT / "tests/store/saved/version-1.mlp"
EVALUATE = """
import sys, dolfinx_mlp as dm
from dolfinx_mlp.evaluate.blocks import run_blocks
print(dm.load(sys.argv[1])([0.25, 0.2])[0], run_blocks.stats.cache_path, dm.__file__)
"""
CONVERT = """
from mpi4py import MPI
import dolfinx, ufl, dolfinx_mlp as dm
x = ufl.SpatialCoordinate(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2))
value = dm.convert(x[0] * x[1])([0.3, 0.7])
if MPI.COMM_WORLD.rank == 0:
    print(value)
"""


def test_a_second_process_compiles_nothing():
    code = EVALUATE + "print(len(run_blocks.stats.cache_hits), len(run_blocks.stats.cache_misses))"
    *_, warm = (run_python("-c", code, SAVED).stdout.split() for _ in range(2))
    assert abs(float(warm[0]) - 0.05) < 1e-15 and warm[-2:] == ["1", "0"]


def test_without_a_writable_folder_kernels_compile_in_memory(tmp_path):
    package = shutil.copytree(
        ROOT / "dolfinx_mlp", tmp_path / "dolfinx_mlp", ignore=shutil.ignore_patterns("__pycache__")
    )
    # Permissions do not stop root, but a file in a folder's place stops everyone.
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    nowhere = str(package / "__pycache__")
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    value, cache, source = run_python("-c", EVALUATE, SAVED, cwd=tmp_path, **folders).stdout.split()
    assert abs(float(value) - 0.05) < 1e-15
    assert cache == "None" and source.startswith(str(package))


def test_a_conversion_that_compiles_needs_no_home_but_a_compiler(tmp_path):
    (tmp_path / "file").touch()
    nowhere = {"XDG_CACHE_HOME": str(tmp_path / "file")}
    assert abs(float(run_python("-c", CONVERT, ranks=2, **nowhere).stdout) - 0.21) < 1e-14
    failed = run_python("-c", CONVERT, check=False, CC="no-such-compiler", **nowhere)
    assert "DependencyError" in failed.stderr and "It needs a C compiler" in failed.stderr
