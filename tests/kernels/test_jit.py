import shutil
import zipfile

import pytest

from dolfinx_mlp.kernels.interpreter import IS_POSSIBLE
from tests.support.processes import ROOT, run_python

SAVED = ROOT / "tests/store/saved/version-1.mlp"
EVALUATE = """
import sys, dolfinx_mlp as dm
from dolfinx_mlp.locate.walk import find_cells
print(dm.load(sys.argv[1])([0.25, 0.2])[0])
"""
CONVERT = """
from mpi4py import MPI
import dolfinx, ufl, dolfinx_mlp as dm
x = ufl.SpatialCoordinate(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2))
value = dm.convert(x[0] * x[1])([0.3, 0.7])
if MPI.COMM_WORLD.rank == 0:
    print(value)
"""
needs_interpreter = pytest.mark.skipif(not IS_POSSIBLE, reason="NumPy 1 compiles every kernel")


def test_a_second_process_compiles_nothing():
    code = EVALUATE + "print(len(find_cells.stats.cache_hits), len(find_cells.stats.cache_misses))"
    *_, warm = (run_python("-c", code, SAVED).stdout.split() for _ in range(2))
    assert abs(float(warm[0]) - 0.05) < 1e-15 and warm[-2:] == ["1", "0"]


def test_a_conversion_that_compiles_needs_no_home_but_a_compiler(tmp_path):
    (tmp_path / "file").touch()
    nowhere = {"XDG_CACHE_HOME": str(tmp_path / "file")}
    assert abs(float(run_python("-c", CONVERT, ranks=2, **nowhere).stdout) - 0.21) < 1e-14
    failed = run_python("-c", CONVERT, check=False, CC="no-such-compiler", **nowhere)
    assert "DependencyError" in failed.stderr and "It needs a C compiler" in failed.stderr


KERNELS = """
from dolfinx_mlp.kernels.jit import inlined, kernel
from dolfinx_mlp.constant import STEP

@inlined
def stepped(x):
    return x + STEP

@kernel
def total(x):
    return stepped(x[0])
"""
CALL = """
import sys, numpy as np
from dolfinx_mlp.sums import total
print(total(np.ones(1, sys.argv[1])), len(total.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the package with one more kernel, which reads an imported constant."""
    ignored = shutil.ignore_patterns("__pycache__")
    folder = shutil.copytree(ROOT / "dolfinx_mlp", tmp_path / "dolfinx_mlp", ignore=ignored)
    (folder / "sums.py").write_text(KERNELS)
    (folder / "constant.py").write_text("STEP = 1")
    return folder


def call(package, dtype="int64", before=""):
    settings = {"NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}
    return run_python("-c", before + CALL, dtype, cwd=package.parent, **settings).stdout.split()


def test_without_a_writable_folder_kernels_compile_in_memory(package):
    # Permissions do not stop root, but a file in a folder's place stops everyone.
    nowhere = package / "__pycache__"
    nowhere.touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(nowhere))
    code = CALL + "print(total.stats.cache_path)"
    run = run_python("-c", code, "int64", cwd=package.parent, **folders)
    assert run.stdout.split() == ["2", "0", "None"]


def test_an_upgrade_of_a_constant_alone_is_compiled_again(package):
    assert (call(package), call(package)) == (["2", "0"], ["2", "1"])
    (package / "constant.py").write_text("STEP = 5")
    assert call(package) == ["6", "0"]


def test_a_full_disk_or_a_damaged_cache_leaves_no_stale_code(package):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    assert call(package) == ["2", "0"]
    (package / "sums.py").write_text(KERNELS.replace("x + STEP", "x + 2 * STEP"))
    assert (call(package, before=full), call(package)) == (["3", "0"], ["3", "0"])
    for file in package.glob("__pycache__/sums*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert call(package) == ["3", "0"]


def test_processes_that_cache_other_versions_share_no_file(package):
    """Numba numbers the files in an index without a lock, so each index may name only one."""
    assert (call(package), call(package, "float64")) == (["2", "0"], ["2.0", "0"])
    indices, files = (list(package.glob(f"__pycache__/sums*.{end}")) for end in ("nbi", "nbc"))
    assert len(indices) == len(files) == 2


BITS = """
import hashlib, sys, numpy as np, dolfinx_mlp as dm
from tests.support.meshes import everywhere, polynomial, with_holes
digest = hashlib.sha256()
for dim, construction in [(2, "auto"), (2, "prescribed-skeleton"), (2, "averaged"), (3, "auto")]:
    mesh = with_holes(2, 1) if dim == 2 else dm.kuhn_mesh(3, 1)
    net = dm.from_arrays(*mesh, polynomial(mesh, 3), 3, construction=construction)
    x = np.vstack([everywhere(mesh), [np.nan] * dim, [np.inf] * dim, [0.5] * dim])
    w = net.layers()
    for array in (net(x), net.gradient(x), w.W1, w.b1, w.W21.data, w.W20.indices, w.W3):
        digest.update(array.tobytes())
print(digest.hexdigest())
"""


@needs_interpreter
def test_a_small_first_run_compiles_nothing_and_gives_the_same_bits(tmp_path):
    cold = run_python("-c", BITS, NUMBA_CACHE_DIR=str(tmp_path), DOLFINX_MLP_COMPILE="")
    assert cold.stdout == run_python("-c", BITS).stdout
    assert not cold.stderr and not list(tmp_path.rglob("*.nbc"))


@needs_interpreter
def test_a_kernel_is_compiled_once_interpreting_has_cost_as_much(package):
    settings = {"NUMBA_CACHE_DIR": "", "DOLFINX_MLP_COMPILE": "", "cwd": package.parent}
    code = CALL.replace(", len(total.stats.cache_hits)", "")
    first = run_python("-c", code, "int64", **settings)
    (ledger,) = package.glob("__pycache__/total*.seconds")
    ledger.write_text("0.6")
    second, third = (run_python("-c", code, "int64", ranks=2, **settings) for _ in range(2))
    assert first.stdout.split() == ["2"] and "2" in second.stdout
    assert [run.stderr.count("Compiling") for run in (first, second, third)] == [0, 1, 0]


def test_an_upgrade_while_a_process_runs_leaves_no_stale_code(package):
    upgrade = (
        "import pathlib, dolfinx_mlp.sums as s; file = pathlib.Path(s.__file__);"
        "file.write_text(file.read_text().replace('x + STEP', 'x + 2 * STEP'))"
    )
    assert (call(package, before=upgrade), call(package)) == (["2", "0"], ["3", "0"])


WRITES = """
import sys, dolfinx_mlp as dm
def note(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".seconds") and arguments[1] == "w":
        print("write", flush=True)
sys.addaudithook(note)
net = dm.load(sys.argv[1])
for _ in range(100):
    net([0.25, 0.2])
"""


@needs_interpreter
def test_many_small_calls_write_to_the_cache_once_for_each_kernel(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "DOLFINX_MLP_COMPILE": ""}
    writes = run_python("-c", WRITES, SAVED, ranks=2, **settings).stdout.count("write")
    assert 0 < writes == len(list(tmp_path.rglob("*.seconds")))


def test_a_package_in_a_zip_file_and_a_disabled_compiler(tmp_path):
    archive = tmp_path / "package.zip"
    with zipfile.ZipFile(archive, "w") as files:
        for file in (ROOT / "dolfinx_mlp").rglob("*.py"):
            files.write(file, file.relative_to(ROOT))
    code = (
        f"import os, sys; sys.path.insert(0, {str(archive)!r}); del os.sched_yield;"
        "import dolfinx_mlp as dm, dolfinx_mlp.ranks.mpi;"
        "print(dm.load(sys.argv[1])([0.25, 0.2])[0], dm.__file__)"
    )
    value, source = run_python("-c", code, SAVED, DOLFINX_MLP_COMPILE="").stdout.split()
    assert abs(float(value) - 0.05) < 1e-15 and source.startswith(str(archive))
    refused = run_python("-c", EVALUATE, SAVED, check=False, NUMBA_DISABLE_JIT="1")
    assert "DependencyError: NUMBA_DISABLE_JIT is set" in refused.stderr
