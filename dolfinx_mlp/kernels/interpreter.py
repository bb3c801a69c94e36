"""A kernel's own source run by Python, while that is quicker than compiling it.

Kernels use IEEE arithmetic as written, so both ways give the same bits. The seconds spent are kept
beside the cache, and a kernel is compiled once they would pass what compiling costs.
"""

import atexit
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from inspect import iscode
from pathlib import Path
from time import perf_counter
from types import CodeType, FunctionType

import numpy as np

from dolfinx_mlp.terminal import is_first_rank

# Before version 2, NumPy makes a float of an unsigned integer plus a Python one.
IS_POSSIBLE = int(np.__version__.partition(".")[0]) >= 2
# Python's version of each intrinsic that has one.
STAND_INS: dict[object, Callable[..., object]] = {}
FAILED = object()


class Interpreter:
    """Runs one version of `function`, and keeps the account in the file `ledger`, if any."""

    def __init__(self, function: FunctionType, ledger: Path | None) -> None:
        self._function = function
        self.seconds = 0.0
        if ledger is None:
            return
        with suppress(OSError, ValueError):
            self.seconds = float(ledger.read_text())
        # The folder may be on a file system that thousands of ranks share.
        if is_first_rank():
            atexit.register(self._write_down, ledger)

    def _write_down(self, ledger: Path) -> None:
        if self.seconds:
            with suppress(OSError):
                ledger.write_text(repr(self.seconds))

    def __call__(self, *arguments: object) -> object:
        """The result; or FAILED, with the arguments as they were, where Python raises."""
        start = perf_counter()
        kept = [(array, array.copy()) for array in arrays_in(arguments) if array.flags.writeable]
        try:
            with np.errstate(all="ignore"):
                return _plain(self._function)(*arguments)
        except (ArithmeticError, ValueError):
            # Python has no integer for a NaN, and compiled code takes any.
            for array, copy in kept:
                array[...] = copy
            return FAILED
        finally:
            self.seconds += perf_counter() - start


def arrays_in(arguments: tuple) -> Iterator[np.ndarray]:
    """The arrays among `arguments`, those in tuples too."""
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from arrays_in(argument)
        elif isinstance(argument, np.ndarray):
            yield argument


def names_in(code: CodeType) -> set[str]:
    """The global names and attributes that `code` uses."""
    return set(code.co_names).union(*map(names_in, filter(iscode, code.co_consts)))


@cache
def _plain(function: FunctionType) -> FunctionType:
    """`function`, calling Python's versions of all that is compiled."""
    scope = dict(function.__globals__)
    for name in names_in(function.__code__) & scope.keys():
        if hasattr(scope[name], "py_func"):
            scope[name] = _plain(scope[name].py_func)
        elif callable(scope[name]):
            scope[name] = STAND_INS.get(scope[name], scope[name])
    return FunctionType(function.__code__, scope)
