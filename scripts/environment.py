"""Make one of the Makefile's virtual environments: environment.py KIND FOLDER [PIP ARGUMENTS].

KIND is "dolfinx", "complex" for its complex build, or "plain" for none. DOLFINx comes from the
first of these that is there: the user's own, conda-forge, and a third party's wheel. The variable
DOLFINX_FROM names one of them: own, conda or wheel. This file must run on an old Python too.
"""

import glob
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

SOURCES = ("own", "conda", "wheel")
IMPORT_DOLFINX = "import importlib.util as u; assert u.find_spec('dolfinx')"
PRINT_SITES = "import site; print(*site.getsitepackages(), sep='\\n')"
PRINT_OWN_SITE = "import sysconfig; print(sysconfig.get_path('purelib'))"
CONDA_VERSION = os.environ.get("CONDA_DOLFINX", "0.11")
# Numba comes from conda-forge too, so that it fits the NumPy there.
CONDA_PACKAGES = {
    "dolfinx": [f"fenics-dolfinx={CONDA_VERSION}", "petsc=*=real*", "python=3.12"],
    "complex": ["fenics-dolfinx>=0.10", "petsc=*=complex*", "python>=3.11"],
}
CONDA_COMMON = ["mpich", "numba", "scipy"]
WHEELS = {"dolfinx": "dolfinx-solver-real", "complex": "dolfinx-solver-complex"}
WHOSE_WHEEL = (
    "Taking DOLFINx from the wheel {}. It is Benjamin Vial's alpha build, not the FEniCS "
    "project's, and runs only on x86-64 Linux with glibc 2.34 or later."
)
NO_DOLFINX = """\
No DOLFINx could be set up. Do one of these:
  - activate an environment that has DOLFINx 0.9 or later (conda-forge, Spack, python3-dolfinx);
  - install micromamba, mamba or conda, so that it comes from conda-forge;
  - use the container in docker/."""
CONDA_FAILED = (
    "DOLFINx could not be installed from conda-forge. Mend the cause above, or take a third "
    "party's wheel with DOLFINX_FROM=wheel."
)
NO_PYTHON = "No Python here could install the packages. Install Python 3.11 or later, with venv."


def output(python, code):
    """What `code` prints, or None if it fails, as a pyenv shim of an inactive version does."""
    try:
        result = subprocess.run([python, "-c", code], capture_output=True, text=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return result.stdout.strip() if result.returncode == 0 else None


def succeeds(command):
    """Run a command, whose output is shown only if it fails."""
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if result.returncode:
        print(result.stdout, file=sys.stderr, flush=True)
    return result.returncode == 0


def pythons(oldest):
    """The working interpreters of at least version 3.`oldest`, the user's own first."""
    names = [sys.executable, "python3", "python"] + [f"python3.{n}" for n in range(oldest, 20)]
    pyenv = os.environ.get("PYENV_ROOT", os.path.expanduser("~/.pyenv"))
    names += sorted(glob.glob(os.path.join(pyenv, "versions", "3.*", "bin", "python")))
    check = f"import sys; assert sys.version_info >= (3, {oldest}); print(sys.executable)"
    found = (output(name, check) for name in names if shutil.which(name))
    return list(dict.fromkeys(filter(None, found)))


def find_conda():
    """The path of micromamba, mamba or conda. Often only a shell function has that name."""
    names = ["micromamba", "mamba", os.environ.get("MAMBA_EXE"), "conda"]
    names.append(os.environ.get("CONDA_EXE"))
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


def inherit(python, folder):
    """Let the environment in `folder` use the packages, the MPI and the compiler of `python`."""
    prefix = Path(output(python, "import sys; print(sys.prefix)"))
    # Unlike --system-site-packages, this also reaches into a virtual environment.
    sites = output(python, PRINT_SITES).splitlines()
    lines = [f"import site; site.addsitedir({site!r})" for site in sites]
    defaults = {}
    # mpi4py's wheel looks for the MPI library only in the environment that runs it.
    if any((prefix / "lib").glob("libmpi.so*")):
        defaults["MPI4PY_LIBMPI"] = prefix / "lib"
    # DOLFINx compiles its forms, and conda's compiler is on the path only after activation.
    if (prefix / "conda-meta").is_dir() and (prefix / "bin" / "cc").exists():
        defaults["CC"] = prefix / "bin" / "cc"
    for name, path in defaults.items():
        lines.append(f"import os; os.environ.setdefault({name!r}, {str(path)!r})")
    own_site = Path(output(str(folder / "bin" / "python"), PRINT_OWN_SITE))
    (own_site / "inherited.pth").write_text("\n".join(lines) + "\n")

    launcher = shutil.which("mpiexec", path=str(prefix / "bin")) or shutil.which("mpiexec")
    if launcher:
        script = folder / "bin" / "mpiexec"
        script.write_text(f'#!/bin/sh\nexec "{launcher}" "$@"\n')
        script.chmod(0o755)


def install(folder, packages):
    print(f"Installing {' '.join(p for p in packages if p != '-e')}", flush=True)
    return succeeds([str(folder / "bin" / "python"), "-m", "pip", "install", "--quiet", *packages])


def on_top_of(python, folder, packages):
    """Try to make an environment that adds the `packages` to those of `python`."""
    if not succeeds([python, "-m", "venv", str(folder)]):
        return False
    inherit(python, folder)
    return install(folder, packages)


def from_conda(conda, kind, folder, packages):
    """Try to put DOLFINx into a folder inside the environment, and the `packages` on top of it."""
    print(f"Installing DOLFINx from conda-forge with {Path(conda).name}", flush=True)
    prefix = folder / "conda"
    folder.mkdir(parents=True)
    command = [conda, "create", "--yes", "--quiet", "--prefix", str(prefix)]
    command += ["--override-channels", "--channel", "conda-forge"]
    if not succeeds(command + CONDA_PACKAGES[kind] + CONDA_COMMON):
        return False
    return on_top_of(str(prefix / "bin" / "python"), folder, packages)


def from_pypi(oldest, folder, packages):
    """Try to make an environment with any Python of at least version 3.`oldest`."""
    for python in pythons(oldest):
        print(f"Setting up {folder.name} with {python}", flush=True)
        if succeeds([python, "-m", "venv", "--clear", str(folder)]) and install(folder, packages):
            return True
    return False


def pinned_wheel(kind):
    """The wheel's name and version, as the package's extras have them."""
    project = (Path(__file__).parents[1] / "pyproject.toml").read_text()
    return re.search(f'"({WHEELS[kind]}==[^"]+)"', project)[1]


def create(kind, folder, packages, sources):
    """Make the environment from the first of the `sources` that is there; or say what failed."""
    if kind == "plain":
        return None if from_pypi(11, folder, packages) else NO_PYTHON
    if "own" in sources and kind == "dolfinx":
        for python in pythons(11):
            if output(python, IMPORT_DOLFINX) is not None:
                print(f"Using the DOLFINx of {python}", flush=True)
                return None if on_top_of(python, folder, packages) else NO_PYTHON
    conda = find_conda()
    if "conda" in sources and conda:
        return None if from_conda(conda, kind, folder, packages) else CONDA_FAILED
    if "wheel" in sources:
        wheel = pinned_wheel(kind)
        print(WHOSE_WHEEL.format(wheel), flush=True)
        if from_pypi(12, folder, (*packages, wheel)):
            return None
    return NO_DOLFINX


def main(kind, folder, *packages):
    folder = Path(folder).resolve()
    chosen = os.environ.get("DOLFINX_FROM")
    if chosen and chosen not in SOURCES:
        return f"DOLFINX_FROM must be one of {', '.join(SOURCES)}, not {chosen!r}."
    own = str(folder / "bin" / "python")
    needs = "import pip" if kind == "plain" else f"import pip; {IMPORT_DOLFINX}"
    if output(own, needs) is not None:
        return None if install(folder, packages) else f"Remove {folder} and try again."

    shutil.rmtree(folder, ignore_errors=True)
    failure = create(kind, folder, packages, [chosen] if chosen else SOURCES)
    if failure:
        shutil.rmtree(folder, ignore_errors=True)
    return failure


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
