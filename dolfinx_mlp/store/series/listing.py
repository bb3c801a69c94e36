"""The names of a series' files, and which of them count.

A snapshot counts from the moment that it is renamed to `snapshot-BITS`. One that drops the later
ones is renamed to `cut-BITS` first. While that name exists, no other snapshot counts from its time
on. So one rename changes the old series into the new one.
"""

import os
import re
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.store.checks import expect, reading

# No file's name has a slash, so slashes can part the names in one long text.
SNAPSHOT_NAMES = re.compile(r"/snapshot-([0-9a-f]{16})\.safetensors(?=/)")
CUT_NAMES = re.compile(r"/cut-([0-9a-f]{16})\.safetensors(?=/)")
RUN_NAMES = re.compile(r"/run-([0-9a-f]{16}-[0-9a-f]{16})\.json(?=/)")
DRAFT_NAMES = re.compile(r"/((?:manifest|(?:snapshot|cut)-[0-9a-f]{16})-[0-9a-f]{16}\.draft)(?=/)")
SHARD_TOKENS = re.compile(r"/shard-[0-9]{5,}-([0-9a-f]{16})\.safetensors(?=/)")
RUN_NAME = re.compile(r"[0-9a-f]{16}-[0-9a-f]{16}")


def snapshot_file(folder: Path, time: float) -> Path:
    """The file of a snapshot. Its name spells the time's bits."""
    return folder / f"snapshot-{_bits(time)}.safetensors"


def cut_file(folder: Path, time: float) -> Path:
    """The file of a snapshot while the later ones are being removed."""
    return folder / f"cut-{_bits(time)}.safetensors"


def run_file(folder: Path, run: str) -> Path:
    """The manifest of a run, whose name is the hash of its mesh and that of its layout."""
    return folder / f"run-{run}.json"


def mesh_of_run(run: str) -> str:
    """The hash of a run's mesh."""
    return run.partition("-")[0]


def _bits(time: float) -> str:
    return struct.pack(">d", time).hex()


@dataclass(frozen=True)
class Listing:
    """What a folder held at one moment.

    Attributes:
        stored: The ascending times that have a snapshot's file, whether they count or not.
        cut: The time of a snapshot that drops the later ones, if its save has not finished.
        drafts: The names of the files of saves that have not finished.
        shard_tokens: One for each run that has been written, or begun.
    """

    stored: Array
    cut: float | None
    runs: frozenset[str]
    drafts: tuple[str, ...]
    shard_tokens: frozenset[str]

    @property
    def times(self) -> Array:
        """The ascending times that count."""
        if self.cut is None:
            return self.stored
        return np.append(self.stored[self.stored < self.cut], self.cut)


def list_series(folder: Path) -> Listing:
    """The listing for a writer, who is alone in removing files."""
    with reading(folder):
        return _parse(os.listdir(folder))


def list_settled_series(folder: Path) -> Listing:
    """The listing for a reader. It is not one that was taken while files were being removed.

    A long listing may have neither name of a file that is renamed meanwhile. So it counts only if
    no name has gone from the listing before it, and none of its own from the listing after it.
    """

    def names() -> set[str]:
        return {name for name in os.listdir(folder) if not name.endswith(".draft")}

    with reading(folder):
        before = names()
        present = names()
        while True:
            after = names()
            if before <= present <= after:
                return _parse(list(present))
            before, present = present, after


def _parse(names: list[str]) -> Listing:
    text = f"/{'/'.join(names)}/"
    cuts = _times(CUT_NAMES.findall(text))
    return Listing(
        stored=_times(SNAPSHOT_NAMES.findall(text)),
        cut=float(cuts[0]) if len(cuts) else None,
        runs=frozenset(RUN_NAMES.findall(text)),
        drafts=tuple(DRAFT_NAMES.findall(text)),
        shard_tokens=frozenset(SHARD_TOKENS.findall(text)),
    )


def _times(digits: list[str]) -> Array:
    times = np.frombuffer(bytes.fromhex("".join(digits)), ">f8").astype(np.float64)
    expect(np.isfinite(times).all(), "a snapshot's name is no time")
    return np.sort(times)
