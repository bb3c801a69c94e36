"""Writing files so that they outlast a power cut, on a disk that several hosts may share."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dolfinx_mlp.errors import Error, StorageError

# Windows lacks this flag.
WRITE_THROUGH = getattr(os, "O_DSYNC", 0)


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


def write_into(file: Path, writes: Iterable[tuple[int, memoryview]], is_shared: bool) -> None:
    """Write each buffer at its offset in a `file` that exists, through to the disk.

    Linux's NFS client widens a buffered write to whole pages, and so puts zeros over what another
    host writes beside it. With O_DSYNC it sends only the bytes that were written.
    """

    def opener(name: str, flags: int) -> int:
        return os.open(name, (flags | WRITE_THROUGH) if is_shared else flags)

    with open(file, "r+b", opener=opener) as stream:
        for offset, data in writes:
            stream.seek(offset)
            stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())
        # This host's cached pages still have zeros in place of the others' bytes.
        if is_shared and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def look_again(folder: Path) -> None:
    """Make this host forget that it has found `folder`, or a name in it, to be missing.

    An NFS client remembers that for up to a minute. But it asks its server before it makes a
    folder, and whenever it opens one.
    """
    for each in [*reversed(folder.parents), folder]:
        if each.is_dir():
            continue
        with suppress(FileExistsError):
            each.mkdir()
            # So it really was missing, and this host has a disk of its own.
            each.rmdir()
    with suppress(PermissionError):
        os.scandir(folder).close()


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


def replace_file(file: Path, data: bytes) -> None:
    """Write a manifest of any kind under another name, and then rename it to `file`."""
    draft = file.with_name(f"manifest-{new_token()}.draft")
    try:
        write_synced(draft, "xb", data)
        draft.replace(file)
    finally:
        remove([draft])
    sync(file.parent)
