"""Make one of the Makefile's virtual environments: environment.py KIND FOLDER [PIP ARGUMENTS].

KIND is "dolfinx", which takes an importable DOLFINx before the PyPI wheel; "complex", which always
takes the complex wheel; or "plain", without DOLFINx. This file must run on an old Python too.
"""

import glob
import os
import shutil
import subprocess
import sys
from pathlib import Path

IMPORT_DOLFINX = "import importlib.util as u; assert u.find_spec('dolfinx')"
PRINT_SITES = "import site; print(*site.getsitepackages(), sep='\\n')"
PRINT_OWN_SITE = "import sysconfig; print(sysconfig.get_path('purelib'))"
NO_DOLFINX = """\
No DOLFINx is importable, and no Python here can install its PyPI wheel. Do one of these:
  - activate an environment that has DOLFINx 0.9 or later (conda-forge, Spack, python3-dolfinx);
  - install Python 3.12 or later with its venv module, on Linux;
  - use the container in docker/."""
NO_PYTHON = "No Python here could install the packages. Install Python 3.11 or later, with venv."


def output(python, code):
    """What `code` prints, or None if it fails, as a pyenv shim of an inactive version does."""
    try:
        result = subprocess.run([python, "-c", code], capture_output=True, text=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return result.stdout.strip() if result.returncode == 0 else None


def pythons(oldest):
    """The working interpreters of at least version 3.`oldest`, the user's own first."""
    names = [sys.executable, "python3", "python"] + [f"python3.{n}" for n in range(oldest, 20)]
    pyenv = os.environ.get("PYENV_ROOT", os.path.expanduser("~/.pyenv"))
    names += sorted(glob.glob(os.path.join(pyenv, "versions", "3.*", "bin", "python")))
    check = f"import sys; assert sys.version_info >= (3, {oldest}); print(sys.executable)"
    found = (output(name, check) for name in names if shutil.which(name))
    return list(dict.fromkeys(filter(None, found)))


def create(python, folder, packages, inherit=False):
    """Try to make the environment; with `inherit` it sees the packages of `python`."""
    shutil.rmtree(folder, ignore_errors=True)
    if subprocess.call([python, "-m", "venv", str(folder)]):
        return False
    if inherit:
        own = str(folder / "bin" / "python")
        # Unlike --system-site-packages, this also reaches into a virtual environment.
        sites = output(python, PRINT_SITES).splitlines()
        lines = "".join(f"import site; site.addsitedir({site!r})\n" for site in sites)
        # mpi4py's wheel looks for the MPI library only in the environment that runs it.
        libraries = Path(output(python, "import sys; print(sys.prefix)")) / "lib"
        if any(libraries.glob("libmpi.so*")):
            lines += f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(libraries)!r})\n"
        (Path(output(own, PRINT_OWN_SITE)) / "inherited.pth").write_text(lines)
        launcher = Path(python).with_name("mpiexec")
        if launcher.exists():
            script = folder / "bin" / "mpiexec"
            script.write_text(f'#!/bin/sh\nexec "{launcher}" "$@"\n')
            script.chmod(0o755)
    return install(folder, packages)


def install(folder, packages):
    """pip's output is shown only if it fails."""
    print(f"Installing {' '.join(p for p in packages if p != '-e')}", flush=True)
    pip = [str(folder / "bin" / "python"), "-m", "pip", "install", "--quiet", *packages]
    result = subprocess.run(pip, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if result.returncode:
        print(result.stdout, file=sys.stderr, flush=True)
    return result.returncode == 0


def main(kind, folder, *packages):
    folder = Path(folder).resolve()
    wheel = {
        "dolfinx": ("dolfinx-solver-real",),
        "complex": ("dolfinx-solver-complex",),
        "plain": (),
    }
    own = str(folder / "bin" / "python")
    if output(own, "import pip") is not None:
        lacking = wheel[kind] if output(own, IMPORT_DOLFINX) is None else ()
        return 0 if install(folder, packages + lacking) else f"Remove {folder} and try again."
    candidates = pythons(11)
    if kind == "dolfinx":
        for python in candidates:
            if output(python, IMPORT_DOLFINX) is not None:
                print(f"Using the DOLFINx of {python}", flush=True)
                return 0 if create(python, folder, packages, inherit=True) else NO_PYTHON
    if kind != "plain":
        recent = pythons(12)
        candidates = [python for python in candidates if python in recent]
    for python in candidates:
        print(f"Setting up {folder.name} with {python}", flush=True)
        if create(python, folder, packages + wheel[kind]):
            return 0
    shutil.rmtree(folder, ignore_errors=True)
    return NO_PYTHON if kind == "plain" else NO_DOLFINX


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
