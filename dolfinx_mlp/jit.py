"""How kernels are compiled.

Kernels that loop over coordinates take `axes`, a tuple of `dim` entries. A tuple's length is part
of its type, so each dimension gets code of its own with those loops unrolled.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from inspect import isfunction
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic

# `_QuickCache` relies on internals, so a release that it was not tested with gets Numba's own.
NEWEST_KNOWN_NUMBA = (0, 68)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with IEEE arithmetic as written, so that all ranks get the same bits."""
    return _compile(function)


def fused_kernel(function: Callable[..., Any]) -> Any:
    """Compile with fused multiply-adds allowed."""
    return _compile(function, fastmath={"contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile into each calling kernel."""
    return _compile(function, inline="always")


def axes_of(dim: int) -> tuple[int, ...]:
    """The `axes` argument of a kernel."""
    return tuple(range(dim))


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Numba watches only a kernel's own file. Its cache is named after the function, so a name
    # that carries the imported kernels' checksum is not served stale code after an upgrade.
    sources = (getattr(other, "__wrapped__", None) for other in function.__globals__.values())
    imported = {
        f"{_checksum(source.__code__.co_filename)}{source.__qualname__}"
        for source in sources
        if isfunction(source) and source.__module__ != function.__module__
    }
    stamp = zlib.crc32("".join(sorted(imported)).encode(), _checksum(__file__))
    function.__qualname__ += f"_{stamp:08x}"
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # no folder can be written: compile in memory
        if numba.version_info.short <= NEWEST_KNOWN_NUMBA:
            dispatcher._cache = _QuickCache(function)
        else:
            dispatcher.enable_caching()
    return dispatcher


class _QuickCache(FunctionCache):
    """Numba's cache, less its import of the whole compiler, which is a third of a warm start."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk only costs the next process a compilation
            super().save_overload(signature, data)


@cache
def _checksum(source: str) -> int:
    return zlib.crc32(Path(source).read_bytes())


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
