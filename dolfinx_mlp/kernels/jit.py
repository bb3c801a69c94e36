"""How kernels are compiled and cached.

Kernels that loop over coordinates take `axes`, a tuple of `dim` entries. A tuple's length is part
of its type, so each dimension gets code of its own with those loops unrolled.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, update_wrapper
from pathlib import Path
from threading import Lock, local
from types import FunctionType
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from dolfinx_mlp.errors import DependencyError
from dolfinx_mlp.kernels.fingerprint import digest, fingerprint
from dolfinx_mlp.kernels.interpreter import (
    FAILED,
    IS_POSSIBLE,
    STAND_INS,
    Interpreter,
    arrays_in,
)
from dolfinx_mlp.terminal import say_once

# Set to anything, it has every kernel compiled at its first call.
COMPILE_VARIABLE = "DOLFINX_MLP_COMPILE"
NOTICE = (
    "Compiling kernels for this kind of mesh. It takes some seconds, once per installation. "
    "The command dolfinx-mlp compile does so ahead of a job."
)
COMPILE_SECONDS = 0.5
# Interpreting this many rows of a kernel's longest array takes as long as compiling.
BREAK_EVEN_ROWS = 40_000

# What an intrinsic returns: its types, and a function that emits its instructions.
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]
ArgumentTypes: TypeAlias = tuple[Type, ...]

_COMPILING = Lock()
_this_thread = local()
_njit = partial(numba.njit, nogil=True, no_cfunc_wrapper=True, error_model="numpy")
_cache_folders: dict[Path, Path | None] = {}


class Kernel:
    """A compiled function that Python calls. Its code is cached on disk where that is possible.

    Numba watches only a kernel's own file, and numbers a function's cached versions without a lock.
    So each version is a function of its own here, named after all that its code depends on. Then no
    upgrade, full disk or second process can leave other code under that name.

    Args:
        work: From the arguments to the time that interpreting takes, as a share of compiling.
        seconds: About what compiling takes.
    """

    def __init__(self, function: Any, work: Callable[..., float], seconds: float) -> None:
        update_wrapper(self, function)
        self._function = function
        self._work = work
        self._seconds = seconds
        self._compiled: dict[ArgumentTypes, Dispatcher] = {}
        self._interpreters: dict[ArgumentTypes, Interpreter | None] = {}
        self._versions: dict[tuple[object, ...], list[Dispatcher]] = {}

    def __call__(self, *arguments: object) -> Any:
        # Numba would cast a scalar to fit, and is slow to refuse an array of another dtype. So
        # versions are first told apart here.
        kinds = tuple(map(_kind_of, arguments))
        versions = self._versions.setdefault(kinds, [])
        for version in versions:
            try:
                result = version(*arguments)
            except TypeError:
                continue
            # A refusal is slow, so the version that fitted last is tried first.
            if version is not versions[0]:
                versions[:] = dict.fromkeys([version, *versions])
            return result

        if numba.config.DISABLE_JIT:
            raise DependencyError(
                "NUMBA_DISABLE_JIT is set, and dolfinx-mlp has kernels that only Numba can run. "
                "Unset that variable."
            )
        types = tuple(map(numba.typeof, arguments))
        if types not in self._interpreters:
            self._interpreters[types] = self._find_interpreter(types)
        interpreter = self._interpreters[types]
        if interpreter is not None:
            result = self._interpret(interpreter, arguments)
            if result is not FAILED:
                return result
            say_once(NOTICE)

        # Threads may meet a new version together.
        with _alone():
            if types not in self._compiled:
                self._compiled[types] = _typing_only_alone(self._build(types))
            version = self._compiled[types]
            versions[:] = dict.fromkeys([version, *versions])
            self.stats = version.stats
            return version(*arguments)

    def _interpret(self, interpreter: Interpreter, arguments: tuple[object, ...]) -> object:
        """The result, or FAILED if it is time to compile."""
        if not IS_POSSIBLE or os.environ.get(COMPILE_VARIABLE):
            return FAILED
        share = interpreter.seconds / self._seconds + self._work(*arguments)
        return interpreter(*arguments) if share < 1 else FAILED

    def unchecked(self, *arguments: object) -> Callable[..., Any] | None:
        """The code for these types if it has been loaded. Its caller must keep to them."""
        types = tuple(map(numba.typeof, arguments))
        version = self._compiled.get(types)
        return None if version is None else version.get_overload(types)

    def _stamped(self, types: ArgumentTypes) -> FunctionType:
        source = self._function
        fields = [getattr(kind, "fields", ()) for kind in types]
        function = FunctionType(source.__code__, source.__globals__, source.__name__)
        function.__qualname__ += f"_{digest(fingerprint(source), str(types), fields)}"
        return function

    def _find_interpreter(self, types: ArgumentTypes) -> Interpreter | None:
        """None if the cache has this version."""
        function = self._stamped(types)
        folder = _cache_folder(function) if fingerprint(self._function) else None
        if folder is None:
            return Interpreter(self._function, None)
        if any(folder.glob(f"*.{function.__qualname__}-*.nbc")):
            return None
        return Interpreter(self._function, folder / f"{function.__qualname__}.seconds")

    def _build(self, types: ArgumentTypes) -> Dispatcher:
        if fingerprint(self._function):
            # It fails if no folder can be written, the disk is full, or a file is damaged.
            with suppress(Exception):
                return _njit(types, cache=True)(self._stamped(types))
        return _njit(types)(self._stamped(types))


@contextmanager
def _alone() -> Iterator[None]:
    """Only one thread at a time is in such a block."""
    with _COMPILING:
        _this_thread.is_alone = True
        try:
            yield
        finally:
            _this_thread.is_alone = False


def _typing_only_alone(version: Dispatcher) -> Dispatcher:
    """Let a `version` refuse arguments of a kind that is new to Numba, unless it runs `_alone`.

    Numba looks up an argument in a table, asks Python for its type if it is missing, and enters
    that. If two threads enter one kind, a Numba with assertions, such as Debian's, aborts.
    """
    find_type = version.typeof_pyval

    def find_type_alone(argument: object) -> Type:
        if not getattr(_this_thread, "is_alone", False):
            raise TypeError
        return find_type(argument)

    version.typeof_pyval = find_type_alone  # type: ignore[method-assign, assignment]
    return version


def _kind_of(argument: object) -> object:
    """What is quick to tell of an argument's type. The lengths of plain tuples are part of it."""
    if type(argument) is tuple:
        return tuple([len(entry) if type(entry) is tuple else None for entry in argument])
    return getattr(argument, "dtype", type(argument))


def _cache_folder(function: FunctionType) -> Path | None:
    """Where Numba caches a function; None if no folder can be written. Asking it writes a file."""
    source_folder = Path(function.__code__.co_filename).parent
    if source_folder not in _cache_folders:
        _cache_folders[source_folder] = None
        with suppress(Exception):
            _cache_folders[source_folder] = Path(_njit(cache=True)(function).stats.cache_path)
    return _cache_folders[source_folder]


def kernel(function: Callable[..., object]) -> Kernel:
    """Compile with IEEE arithmetic as written, so that all ranks get the same bits."""
    return Kernel(function, _work_by_rows, COMPILE_SECONDS)


def _work_by_rows(*arguments: object) -> float:
    return max(map(len, arrays_in(arguments))) / BREAK_EVEN_ROWS


def large_kernel(
    work: Callable[..., float], seconds: float
) -> Callable[[Callable[..., object]], Kernel]:
    """As `kernel`, for one that says what it costs. See `Kernel`."""
    return partial(Kernel, work=work, seconds=seconds)


def compiled_kernel(function: Callable[..., object]) -> Kernel:
    """As `kernel`, for one that Python never interprets."""
    return Kernel(function, lambda *_: 1, COMPILE_SECONDS)


def inlined(function: Callable[..., object]) -> Dispatcher:
    """Compile into each calling kernel."""
    return _njit(forceinline=True, no_cpython_wrapper=True)(function)


def axes_of(dim: int) -> tuple[int, ...]:
    """The `axes` argument of a kernel."""
    return tuple(range(dim))


def address_of(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
) -> ir.Value:
    """For an intrinsic whose arguments start with an array and a flat position in it."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], numba.intp)])


@intrinsic
def prefetch(typing_context: Context, array: Type, position: Type) -> Intrinsic:
    """Start loading the entry at flat `position` of a C-ordered array. It never faults."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> None:
        entry = address_of(context, builder, signature, arguments)
        address = builder.bitcast(entry, cgutils.voidptr_t)
        word = cgutils.int32_t
        function_type = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        for_reading = word(0)
        keep_in_all_caches = word(3)
        of_data = word(1)
        builder.call(function, [address, for_reading, keep_in_all_caches, of_data])

    return numba.void(array, position), generate


STAND_INS[prefetch] = lambda array, position: None
