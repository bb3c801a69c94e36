"""The errors that a user can mend, and the one warning."""

import sys
import warnings
from importlib import import_module


class Error(Exception):
    """Base of every error whose message names a cause and a way out."""


class InputError(Error, ValueError):
    """An argument has a wrong value or shape, or cannot be represented exactly."""


class InputTypeError(Error, TypeError):
    """An argument is the wrong kind of object."""


class UnknownNameError(InputError, KeyError):
    """A network has no field of that name."""

    def __str__(self) -> str:
        return str(self.args[0])


class UnknownPartError(UnknownNameError, IndexError):
    """A network has no part of that number."""


class SizeError(Error, MemoryError, ValueError):
    """The result would pass a stated limit. Nothing has been allocated."""


class FormatError(Error, ValueError):
    """A saved network is damaged, or newer than this release."""


class StorageError(Error, OSError):
    """A file could not be read or written."""


class NotFoundError(StorageError, FileNotFoundError):
    """A file or folder does not exist."""


class OccupiedError(StorageError, FileExistsError):
    """A path holds something that saving would destroy."""


class DependencyError(Error, ImportError):
    """An optional package is not installed."""


class AccuracyWarning(UserWarning):
    """The multiplied-out layers will lose more than half their digits."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and point to the user's own line that called the package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def require(extra: str, purpose: str, *modules: str) -> None:
    """Import `modules` in order, or say that `purpose` needs the package's `extra`."""
    for module in modules:
        try:
            import_module(module)
        except ImportError as error:
            raise DependencyError(
                f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
                f'Install it, or the extra dolfinx-mlp[{extra}]: pip install ".[{extra}]" in a '
                "clone of dolfinx-mlp."
            ) from error
