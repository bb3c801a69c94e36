"""A model of Linux's NFS client, with a mount for each rank, and saves and loads on it: FOLDER.

It has the two traits that a local disk lacks. A buffered write is widened to whole pages of the
rank's own cache. And a name that was missing stays missing for that rank, until the rank makes it
or opens its folder.
"""

import builtins
import errno
import fcntl
import io
import os
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.store import load
from dolfinx_mlp.store.series import reader

COMM = MPI.COMM_WORLD
PAGE = 4096


class CachedFile(io.RawIOBase):
    """A file that all ranks have open. All of them write before any syncs, the worst order."""

    def __init__(self, real):
        self.real = real
        self.pages = {}
        self.place = 0
        self.size = os.fstat(real.fileno()).st_size

    def fileno(self):
        return self.real.fileno()

    def seek(self, place):
        self.place = place

    def write(self, data):
        data = bytes(data)
        end = self.place + len(data)
        if fcntl.fcntl(self.fileno(), fcntl.F_GETFL) & os.O_DSYNC:
            os.pwrite(self.fileno(), data, self.place)
        else:
            for place, byte in enumerate(data, self.place):
                self.page(place // PAGE)[place % PAGE] = byte
        self.place = end
        self.size = max(self.size, end)
        return len(data)

    def page(self, number):
        if number not in self.pages:
            on_server = os.pread(self.fileno(), PAGE, number * PAGE)
            self.pages[number] = bytearray(on_server.ljust(PAGE, b"\0"))
        return self.pages[number]

    def close(self):
        if self.closed:
            return
        for rank in range(COMM.size):
            COMM.barrier()
            for number, page in self.pages.items() if rank == COMM.rank else ():
                os.pwrite(self.fileno(), page[: self.size - number * PAGE], number * PAGE)
        self.real.close()
        super().close()


class Mount:
    """This rank's view of `root`. With `own_disk`, the ranks after the first see that instead."""

    def __init__(self, patch, root, own_disk=None):
        self.root = root
        self.own_disk = own_disk if COMM.rank else None
        self.missing = set()
        self.shared_files = 0
        for module, name in [(os, "stat"), (load, "safe_open"), (reader, "safe_open")]:
            patch.setattr(module, name, self.wrapped(getattr(module, name), self.look_up))
        for name in ("scandir", "listdir"):
            patch.setattr(os, name, self.wrapped(getattr(os, name), self.open_folder))
        for name in ("mkdir", "rmdir", "unlink"):
            patch.setattr(os, name, self.wrapped(getattr(os, name), self.ask_server))
        patch.setattr(os, "replace", self.forgetting_target(os.replace))
        patch.setattr(os, "link", self.forgetting_target(os.link))
        patch.setattr(io, "open", self.wrapped(io.open, self.open_file))
        patch.setattr(builtins, "open", io.open)

    def wrapped(self, call, model):
        def wrapper(path, *args, **options):
            if isinstance(path, int) or not Path(path).is_relative_to(self.root):
                return call(path, *args, **options)
            path = Path(path)
            if self.own_disk:
                return call(self.own_disk / path.relative_to(self.root), *args, **options)
            if self.missing.intersection(path.parents):
                raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))
            return model(call, path, *args, **options)

        return wrapper

    def forgetting_target(self, call):
        def wrapper(source, target):
            self.missing.discard(Path(target))
            return call(source, target)

        return wrapper

    def look_up(self, call, path, *args, **options):
        if path in self.missing:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))
        try:
            return call(path, *args, **options)
        except FileNotFoundError:
            self.missing.add(path)
            raise

    def ask_server(self, call, path, *args, **options):
        self.missing.discard(path)
        return call(path, *args, **options)

    def open_folder(self, call, path):
        result = self.look_up(call, path)
        self.missing = {name for name in self.missing if name.parent != path}
        return result

    def open_file(self, call, path, mode="r", *args, **options):
        if "r" not in mode:
            return self.ask_server(call, path, mode, *args, **options)
        stream = self.look_up(call, path, mode, *args, **options)
        if "+" not in mode or not path.name.startswith(("snapshot", "cut")):
            return stream
        self.shared_files += 1
        return CachedFile(stream)


def shared_pages(mount, net, x):
    for time in range(3):
        net.save(mount.root / "series", time=time, drop_later=True)
    net.save(mount.root / "series", time=1, drop_later=True)
    assert mount.shared_files == 4
    for time in range(2):
        found = dm.load(mount.root / "series", COMM).at(time)(x)
        np.testing.assert_allclose(found, 1 + x[:, 0], rtol=1e-14)


def missing_names(mount, net, x):
    folders = {name: mount.root / name / "u.mlp" for name in ("plain", "series", "by one rank")}
    for folder in folders.values():
        assert not folder.parent.exists() and not folder.exists()
    COMM.barrier()
    net.save(folders["plain"])
    net.save(folders["series"], time=0)
    assert not (folders["series"] / "snapshot-3ff0000000000000.safetensors").exists()
    net.save(folders["series"], time=1)
    whole = net.assemble(root=0)
    if whole:
        whole.save(folders["by one rank"])
    for folder in folders.values():
        np.testing.assert_allclose(dm.load(folder, COMM)(x), 1 + x[:, 0], rtol=1e-14)


def own_disks(mount, net, x):
    """Ranks that do not share the folder must say so, whether they have one of its name or not."""
    if mount.own_disk:
        (mount.own_disk / "on both").mkdir()
    for name in ("on one", "on both"):
        for options in ({}, {"time": 0}):
            with pytest.raises(dm.Error, match=r"all ranks share|every rank can write"):
                net.save(mount.root / name, **options)
    if mount.own_disk:
        assert list(mount.own_disk.rglob("*")) == [mount.own_disk / "on both"]


def main(folder):
    if COMM.rank == 0:
        dm.from_arrays(*dm.kuhn_mesh(2, 24), lambda x: 1 + x[:, 0], 1).save(folder / "source")
        for name in ("shared_pages", "missing_names", "own_disks", "other disk"):
            (folder / name).mkdir()
    net = dm.load(folder / "source", COMM)
    x = dm.kuhn_mesh(2, 48)[0]
    for case in (shared_pages, missing_names, own_disks):
        with pytest.MonkeyPatch.context() as patch:
            own_disk = folder / "other disk" if case is own_disks else None
            try:
                case(Mount(patch, folder / case.__name__, own_disk), net, x)
            except dm.Error as error:
                outcome = str(error)
            else:
                outcome = "passed"
        if COMM.rank == 0:
            print(f"{case.__name__}: {outcome}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
