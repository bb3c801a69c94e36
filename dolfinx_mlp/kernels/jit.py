"""How kernels are compiled and cached.

Kernels that loop over coordinates take `axes`, a tuple of `dim` entries. A tuple's length is part
of its type, so each dimension gets code of its own with those loops unrolled.
"""

import hashlib
import os
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from inspect import getfile, isclass, isfunction
from pathlib import Path
from threading import Lock
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from dolfinx_mlp.kernels.interpreter import (
    FAILED,
    IS_POSSIBLE,
    STAND_INS,
    Interpreter,
    arrays_in,
    names_in,
)
from dolfinx_mlp.terminal import say_once

# Set to anything, it has every kernel compiled at its first call.
COMPILE_VARIABLE = "DOLFINX_MLP_COMPILE"
NOTICE = "Compiling kernels for this kind of mesh. It takes some seconds, once per installation."
# About the rows of its longest array that Python takes a plain kernel through while Numba would
# compile it, and the seconds of that.
ROWS, SECONDS = 40_000, 0.5

_PACKAGE = __name__.partition(".")[0]
_COMPILING = Lock()
_njit = partial(numba.njit, nogil=True, no_cfunc_wrapper=True, error_model="numpy")


class Kernel:
    """A compiled function that Python calls. Its code is cached on disk where that is possible.

    Numba watches only a kernel's own file, and numbers a function's cached versions without a lock.
    So each version is a function of its own here, named after all that its code depends on: then
    no upgrade, full disk or second process can leave other code under that name.

    Args:
        work: From the arguments to the time that interpreting takes, as a share of compiling.
        seconds: About what compiling takes.
    """

    def __init__(self, function: Any, work: Callable[..., float], seconds: float) -> None:
        update_wrapper(self, function)
        self._function, self._work, self._seconds = function, work, seconds
        self._compile, self._interpreter = cache(self._build), cache(self._find_interpreter)
        self._versions: dict[tuple[type, ...], list[Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        # Numba would cast a scalar to fit, so versions are first told apart by Python's types.
        versions = self._versions.setdefault(tuple(map(type, arguments)), [])
        for version in versions:
            try:
                result = version(*arguments)
            except TypeError:
                continue
            if version is not versions[0]:  # a refusal is slow, so the last fit is tried first
                versions[:] = dict.fromkeys([version, *versions])
            return result
        signature = tuple(map(numba.typeof, arguments))
        if (interpreter := self._interpreter(signature)) is not None:
            may_interpret = IS_POSSIBLE and not os.environ.get(COMPILE_VARIABLE)
            share = interpreter.seconds / self._seconds + self._work(*arguments)
            if may_interpret and share < 1 and (result := interpreter(*arguments)) is not FAILED:
                return result
            say_once(NOTICE)
        with _COMPILING:  # threads meet a new version together
            version = self._compile(signature)
            versions[:] = dict.fromkeys([version, *versions])
        self.stats = version.stats
        return version(*arguments)

    def unchecked(self, *arguments: Any) -> Callable[..., Any] | None:
        """The code for these types if it has been loaded. Its caller must keep to them."""
        signature = tuple(map(numba.typeof, arguments))
        versions = self._versions.get(tuple(map(type, arguments)), ())
        return next((v.get_overload(signature) for v in versions if signature in v.overloads), None)

    def _stamped(self, signature: tuple[Any, ...]) -> FunctionType:
        source = self._function
        fields = [getattr(kind, "fields", ()) for kind in signature]
        stamp = _digest(_fingerprint(source), str(signature), fields, _machine())
        function = FunctionType(source.__code__, source.__globals__, source.__name__)
        function.__qualname__ += f"_{stamp}"
        return function

    def _find_interpreter(self, signature: tuple[Any, ...]) -> Interpreter | None:
        """None if the cache has this version."""
        function = self._stamped(signature)
        try:
            folder = Path(_njit(cache=True)(function).stats.cache_path)
        except Exception:  # no folder can be written
            return Interpreter(self._function, None)
        if any(folder.glob(f"*.{function.__qualname__}-*.nbc")):
            return None
        return Interpreter(self._function, folder / f"{function.__qualname__}.seconds")

    def _build(self, signature: tuple[Any, ...]) -> Any:
        try:
            return _njit(signature, cache=True)(self._stamped(signature))
        except Exception:  # no folder can be written, the disk is full, or a file is damaged
            return _njit(signature)(self._stamped(signature))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with IEEE arithmetic as written, so that all ranks get the same bits."""
    return Kernel(function, lambda *a: max(map(len, arrays_in(a))) / ROWS, SECONDS)


def large_kernel(work: Callable[..., float], seconds: float) -> Callable[..., Any]:
    """As `kernel`, for one that says what it costs. See `Kernel`."""
    return partial(Kernel, work=work, seconds=seconds)


def compiled_kernel(function: Callable[..., Any]) -> Any:
    """As `kernel`, for one that Python never interprets."""
    return Kernel(function, lambda *_: 1, SECONDS)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile into each calling kernel."""
    return _njit(forceinline=True, no_cpython_wrapper=True)(function)


def axes_of(dim: int) -> tuple[int, ...]:
    """The `axes` argument of a kernel."""
    return tuple(range(dim))


def _digest(*items: Any) -> str:
    return hashlib.blake2b(repr(items).encode(), digest_size=8).hexdigest()


@cache
def _fingerprint(kernel: FunctionType) -> str:
    """A hash of the files of all that a function names, in turn, and of their constants."""
    files = {str(file) for file in Path(__file__).parent.glob("*.py")}
    constants, functions = [], [kernel]
    for function in functions:
        files.add(function.__code__.co_filename)
        for name in sorted(names_in(function.__code__) & function.__globals__.keys()):
            value = function.__globals__[name]
            source = getattr(value, "__wrapped__", value)
            if isinstance(value, int | float | tuple):
                constants.append(value)
            elif not str(getattr(source, "__module__", "")).startswith(_PACKAGE):
                continue
            elif isclass(source):
                files.add(getfile(source))
            elif isfunction(source) and source not in functions:
                functions.append(source)
    return _digest(sorted(map(_file_digest, files)), constants)


@cache
def _file_digest(path: str) -> str:
    return _digest(Path(path).read_bytes())


@cache
def _machine() -> tuple[Any, ...]:
    processor = (binding.get_host_cpu_name(), numba.config.CPU_NAME, numba.config.CPU_FEATURES)
    return numba.__version__, *processor, binding.get_host_cpu_features().flatten()


def address_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """For an intrinsic whose arguments start with an array and a flat position in it."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], numba.intp)])


@intrinsic
def prefetch(typing_context: Any, array: Any, position: Any) -> Any:
    """Start loading the entry at flat `position` of a C-ordered array. It never faults."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entry = address_of(context, builder, signature, arguments)
        address = builder.bitcast(entry, cgutils.voidptr_t)
        word = cgutils.int32_t
        function_type = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        for_reading, keep_in_all_caches, of_data = word(0), word(3), word(1)
        builder.call(function, [address, for_reading, keep_in_all_caches, of_data])

    return numba.void(array, position), generate


STAND_INS[prefetch] = lambda array, position: None
