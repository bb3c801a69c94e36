"""A name for all that a kernel's compiled code depends on."""

import hashlib
import os
from functools import cache
from inspect import getfile, isclass, isfunction
from pathlib import Path
from types import FunctionType

import numba
from llvmlite import binding

from dolfinx_mlp.kernels.interpreter import names_in

PACKAGE_NAME = __name__.partition(".")[0]
KERNELS_FOLDER = Path(__file__).parent


def _state(file: str | Path) -> tuple[int, int, int]:
    status = os.stat(file)
    return status.st_ino, status.st_size, status.st_mtime_ns


def _states_of_sources() -> dict[str, tuple[int, int, int]]:
    states = {}
    for folder, subfolders, names in os.walk(KERNELS_FOLDER.parent):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        for name in names:
            if name.endswith(".py"):
                file = os.path.join(folder, name)
                states[file] = _state(file)
    return states


# The files may be replaced while this process runs, and it then still has the old code.
_STATES_AT_IMPORT = _states_of_sources()


def digest(*items: object) -> str:
    """Sixteen digits that tell some plain values from all others."""
    return hashlib.blake2b(repr(items).encode(), digest_size=8).hexdigest()


@cache
def fingerprint(kernel: FunctionType) -> str | None:
    """A hash of the files of all that a function names, in turn, and of their constants.

    It is None if those files are not the ones that were imported, or are in a zip file.
    """
    files = {file for file in _STATES_AT_IMPORT if Path(file).parent == KERNELS_FOLDER}
    constants = []
    functions = [kernel]
    for function in functions:
        files.add(function.__code__.co_filename)
        for name in sorted(names_in(function.__code__) & function.__globals__.keys()):
            value = function.__globals__[name]
            source = getattr(value, "__wrapped__", value)
            if isinstance(value, int | float | tuple):
                constants.append(value)
            elif not str(getattr(source, "__module__", "")).startswith(PACKAGE_NAME):
                continue
            elif isclass(source):
                files.add(getfile(source))
            elif isfunction(source) and source not in functions:
                functions.append(source)

    digests = [_file_digest(file) for file in files]
    if None in digests:
        return None
    return digest(sorted(map(str, digests)), constants, _machine())


@cache
def _file_digest(file: str) -> str | None:
    try:
        source = Path(file).read_bytes()
        return digest(source) if _state(file) == _STATES_AT_IMPORT.get(file) else None
    except OSError:
        return None


@cache
def _machine() -> tuple[object, ...]:
    processor = (binding.get_host_cpu_name(), numba.config.CPU_NAME, numba.config.CPU_FEATURES)
    return numba.__version__, *processor, binding.get_host_cpu_features().flatten()
