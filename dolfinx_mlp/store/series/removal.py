"""Removing the snapshots that a user has asked to drop, and the runs that only they had."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from dolfinx_mlp.errors import Error
from dolfinx_mlp.released.melded_series import pieces_of
from dolfinx_mlp.store.disk import remove, sync
from dolfinx_mlp.store.manifest import read_manifest
from dolfinx_mlp.store.series.header import Header
from dolfinx_mlp.store.series.listing import cut_file, list_series, run_file, snapshot_file
from dolfinx_mlp.store.series.snapshots import label_of


def finish_cut(folder: Path, header: Header) -> None:
    """Remove the snapshots that a cut hides, and then give it a snapshot's usual name."""
    listing = list_series(folder)
    if listing.cut is None:
        return
    for time in listing.stored[listing.stored >= listing.cut].tolist():
        file = snapshot_file(folder, time)
        pieces = pieces_of(file)
        file.unlink(missing_ok=True)
        remove(pieces)
    sync(folder)
    cut_file(folder, listing.cut).replace(snapshot_file(folder, listing.cut))
    sync(folder)

    if len(listing.runs) > 1:
        # A damaged snapshot may belong to any run, so then all stay.
        with suppress(Error):
            labels = [label_of(snapshot_file(folder, time)) for time in listing.times.tolist()]
            used = {label.run or header.melded_run for label in labels}
            _remove_runs(folder, listing.runs - used)


def _remove_runs(folder: Path, runs: Iterable[str]) -> None:
    for run in runs:
        manifest = read_manifest(run_file(folder, run))
        with suppress(OSError):
            # A run that is listed must be whole, so its manifest goes first.
            manifest.file.unlink()
            sync(folder)
            remove(folder / shard.file for shard in manifest.shards)
