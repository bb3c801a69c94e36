"""The errors that a user can mend, and the one warning."""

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
