"""Writing files so that they outlast a power cut."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dolfinx_mlp.errors import Error, StorageError


def new_token() -> str:
    """Sixteen hexadecimal digits that no other save has."""
    return os.urandom(8).hex()


@contextmanager
def saving_to(folder: Path) -> Iterator[None]:
    """Say what a failure to write means."""
    try:
        yield
    except Error:
        raise
    except OSError as error:
        raise StorageError(
            f"Saving to {folder} failed: {error}. A network that was there is unchanged. "
            "Free some space, or choose a folder that every rank can write to."
        ) from error


def write_synced(file: Path, mode: str, data: bytes) -> None:
    """Write `data` through to the disk."""
    with file.open(mode) as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())


def sync(folder: Path) -> None:
    """Make the names in `folder` outlast a power cut, on systems that can."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def remove(files: Iterable[Path]) -> None:
    """Remove what can be removed. What is left does no harm."""
    for file in files:
        with suppress(OSError):
            file.unlink()
