"""A wheel of this tree, installed beside DOLFINx and run outside the checkout. All offline."""

import os
import shutil
import subprocess
import sys
import zipfile
from email import message_from_bytes
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

import dolfinx_mlp as dm

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--no-cache-dir"]
MAIN_JOB = """
from mpi4py import MPI
import dolfinx, dolfinx_mlp
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
u.interpolate(lambda x: x[0] * x[1])
dolfinx_mlp.convert(u).save("u.mlp")
print(dolfinx_mlp.__file__)
"""


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    # A build leaves folders behind, so it works on a copy.
    source = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "dolfinx_mlp", source / "dolfinx_mlp")
    for name in ("pyproject.toml", "README.md", "LICENSE", "MANIFEST.in"):
        shutil.copy(ROOT / name, source)
    run(*PIP, "wheel", "--no-index", "--no-deps", "--no-build-isolation", ".", cwd=source)
    (wheel,) = source.glob("*.whl")
    return wheel


def test_the_wheel_holds_the_package_and_its_licence(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names, info = set(archive.namelist()), f"dolfinx_mlp-{dm.__version__}.dist-info"
        metadata = message_from_bytes(archive.read(f"{info}/METADATA"))
    modules = {file.relative_to(ROOT).as_posix() for file in ROOT.glob("dolfinx_mlp/**/*.py")}
    assert {n for n in names if not n.startswith(info)} == modules | {"dolfinx_mlp/py.typed"}
    assert f"{info}/licenses/LICENSE" in names
    required = {r.name for r in map(Requirement, metadata.get_all("Requires-Dist")) if not r.marker}
    assert required == {"numpy", "scipy", "numba", "safetensors"}


def test_pip_would_change_nothing_else_here(wheel):
    report = run(*PIP, "install", "--no-index", "--dry-run", wheel)
    assert "Requirement already satisfied: numpy" in report
    changes = [line for line in report.splitlines() if line.startswith("Would install")]
    assert changes in ([], [f"Would install dolfinx-mlp-{dm.__version__}"])


def test_the_installed_wheel_converts_and_evaluates(wheel, tmp_path):
    site = tmp_path / "site"
    run(*PIP, "install", "--no-index", "--no-deps", "--target", site, wheel)
    reuse_compiled_kernels(site / "dolfinx_mlp")
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": path}}
    assert run(sys.executable, "-c", MAIN_JOB, **outside).startswith(str(site))
    table = run(site / "bin" / "dolfinx-mlp", "eval", "u.mlp", input="0.3,0.7\n", **outside)
    assert np.abs(np.loadtxt([table.split()[1]], delimiter=",") - [0.3, 0.7, 0.21]).max() < 1e-14


def reuse_compiled_kernels(installed):
    """Compiling would take most of the time. Numba knows a source by its time and size."""
    package = ROOT / "dolfinx_mlp"
    for file in package.rglob("*.py"):
        shutil.copystat(file, installed / file.relative_to(package))
    for file in package.rglob("*.nb[ci]"):
        copy = installed / file.relative_to(package)
        copy.parent.mkdir(exist_ok=True)
        shutil.copy(file, copy)
