"""Adding snapshots to a series. Nothing is solved for, and no cells are matched."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import PathName
from dolfinx_mlp.errors import Error, FormatError, InputError, OccupiedError, StorageError, warn
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.released.melded_series import open_melded_series, pieces_of
from dolfinx_mlp.store.disk import new_token, remove, replace_file, saving_to, sync, write_synced
from dolfinx_mlp.store.folder import claim, draft_of, holds_series, see_on_all_ranks
from dolfinx_mlp.store.load import load_share
from dolfinx_mlp.store.manifest import MANIFEST, shared_folder
from dolfinx_mlp.store.save import own_shard, write_network
from dolfinx_mlp.store.series.header import Header, Traits, misfit, read_header, traits_of
from dolfinx_mlp.store.series.leftovers import remove_leftovers, write_with_draft
from dolfinx_mlp.store.series.listing import (
    Listing,
    cut_file,
    list_series,
    mesh_of_run,
    run_file,
    snapshot_file,
)
from dolfinx_mlp.store.series.removal import finish_cut
from dolfinx_mlp.store.series.runs import Run
from dolfinx_mlp.store.series.snapshots import label_of, save_of, write_snapshot
from dolfinx_mlp.store.series.times import Save, Time, TimeLike, as_time, find_replaced
from dolfinx_mlp.tables import Piecewise

# A program may save each field, and each derivative, as a series of its own.
KEPT_SERIES = 16


class Survey(NamedTuple):
    """What a writer must know of a folder before it adds a snapshot.

    Attributes:
        time: The saved time that the user means, or else the `given_time`.
        last_time: Of the snapshots that are there, if any are.
    """

    header: Header
    listing: Listing
    time: float
    given_time: float
    is_saved: bool
    last_time: float | None


class SeriesWriter:
    """Saves networks that share their hidden layers, and keeps their runs from step to step."""

    def __init__(self, team: Team, plane_count: int) -> None:
        self._team = team
        self._plane_count = plane_count
        # By the tokens of their series.
        self._runs: dict[str, Run] = {}

    def add(
        self,
        piecewise: Piecewise,
        path: PathName,
        given_time: TimeLike | None,
        drop_later: bool,
        new_mesh: bool,
    ) -> None:
        """Save `piecewise` as a snapshot of the series in `path`, or start one. Collective."""
        team = self._team
        folder = shared_folder(team, path)
        with team.together():
            time = as_time(given_time)
            if piecewise.description.rule.has_face_values:
                raise InputError(
                    'A series holds DOFs, and the faces of "prescribed-skeleton" have values of '
                    'their own. Use construction="averaged" for the mean on the skeleton.'
                )
        team.check_same((time, drop_later, new_mesh), "time, drop_later and new_mesh")

        traits = traits_of(piecewise.description, piecewise.fields)
        survey = team.from_root(lambda: _survey(folder, traits, time))
        header = survey.header
        see_on_all_ranks(team, folder)
        fault = misfit(header.traits, traits, new_mesh)
        if fault:
            raise _refusal(folder, fault, "Save to another folder")
        run = self._run_for(piecewise, header)

        runs = survey.listing.runs
        melded = open_melded_series(team, folder, header)
        if melded is not None:
            runs = frozenset([melded.run])
        is_known_mesh = mesh_of_run(run.name) in map(mesh_of_run, runs)
        if not (is_known_mesh or new_mesh or survey.last_time is None):
            way_out = "If the mesh has moved or was made anew, pass new_mesh=True"
            raise _refusal(folder, "its cells are not this network's", way_out)

        has_later = survey.last_time is not None and survey.time < survey.last_time
        if has_later and not (survey.is_saved or drop_later):
            # Warnings may be errors on some ranks alone.
            with team.together():
                warn(
                    f"The series in {folder} already goes on to time {survey.last_time!r}, and the "
                    f"snapshots after {survey.time!r} stay in it. If this run has gone back and "
                    "replaces them, pass drop_later=True."
                )

        if melded is not None:
            header = melded.upgrade(team, folder, header)
        if run.name not in runs and is_known_mesh:
            self._renumber(folder, run, runs, survey)
        if run.name not in runs:
            write_with_draft(team, lambda token: self._write_run(folder, run, token))
        self._write_snapshot(folder, header, survey, run, piecewise, has_later and drop_later)
        if team.rank == 0:
            remove_leftovers(folder, survey.listing)

    def _run_for(self, piecewise: Piecewise, header: Header) -> Run:
        are_complex = [field.is_complex for field in header.traits.fields]
        run = self._runs.pop(header.token, None)
        if self._team.any(run is None or not run.serves(piecewise, are_complex)):
            run = Run(self._team, piecewise, are_complex)
        assert run is not None
        self._runs[header.token] = run
        for old in list(self._runs)[:-KEPT_SERIES]:
            self._runs.pop(old, None)
        return run

    def _renumber(self, folder: Path, run: Run, runs: frozenset[str], survey: Survey) -> None:
        """Number a new `run` as one that has its mesh: the last snapshot's, if that is such."""
        team = self._team
        last_run = team.from_root(lambda: _run_at(folder, survey.last_time))
        alike = [name for name in sorted(runs) if mesh_of_run(name) == mesh_of_run(run.name)]
        for name in sorted(alike, key=lambda name: name != last_run):
            # A run that is damaged must not keep this one from being saved.
            with suppress(FormatError, StorageError):
                run.renumber(team, load_share(team, run_file(folder, name))[0].tables.mesh)
                return

    def _write_run(self, folder: Path, run: Run, token: str) -> None:
        team = self._team
        shard = own_shard(team, folder, token)
        try:
            with team.together(), saving_to(folder):
                if team.rank == 0:
                    draft_of(shard).touch()
            write_network(team, run.blank, self._plane_count, shard, run_file(folder, run.name))
        except Exception:
            # NFS may report a rename as failed that it has done.
            if not team.from_root(run_file(folder, run.name).exists):
                remove([shard, draft_of(shard)])
                raise
        team.from_root(lambda: sync(folder))

    def _write_snapshot(
        self,
        folder: Path,
        header: Header,
        survey: Survey,
        run: Run,
        piecewise: Piecewise,
        is_cut: bool,
    ) -> None:
        team = self._team
        time = survey.time
        file = cut_file(folder, time) if is_cut else snapshot_file(folder, time)
        replaced = pieces_of(file) if team.rank == 0 and survey.is_saved else []
        parts = [field.parts for field in piecewise.fields]
        stretches = run.stretches_of(piecewise)
        write_snapshot(
            team, file, header.token, time, survey.given_time, run.name, stretches, parts
        )
        remove(replaced)
        if is_cut:
            with team.together(), saving_to(folder):
                if team.rank == 0:
                    finish_cut(folder, header)


def _run_at(folder: Path, time: float | None) -> str | None:
    """The run of the snapshot at `time`, if that can be read."""
    try:
        return None if time is None else label_of(snapshot_file(folder, time)).run
    except Error:
        return None


def _refusal(folder: Path, fault: str, way_out: str) -> InputError:
    return InputError(
        f"The series in {folder} is of another mesh or space: {fault}. Nothing was changed. "
        f"{way_out}."
    )


def _survey(folder: Path, traits: Traits, time: Time) -> Survey:
    """Start a series with the `traits` if there is none, and finish what a killed writer left."""
    with saving_to(folder):
        if not (folder / MANIFEST).is_file():
            _start(folder, traits)
        header = read_header(folder)
        listing = list_series(folder)
        if listing.cut is not None:
            finish_cut(folder, header)
            listing = list_series(folder)
        times = listing.times
        if header.first_time is not None:
            times = np.union1d(times, [header.first_time])
        if not len(times) and header.traits != traits:
            header = replace(header, traits=traits)
            replace_file(folder / MANIFEST, header.text().encode())

    def save_at(place: int) -> Save:
        saved = float(times[place])
        return save_of(snapshot_file(folder, saved), saved)

    place = find_replaced(times, time, save_at)
    return Survey(
        header=header,
        listing=listing,
        time=time.value if place is None else float(times[place]),
        given_time=time.value,
        is_saved=place is not None,
        last_time=float(times[-1]) if len(times) else None,
    )


def _start(folder: Path, traits: Traits) -> None:
    """Write the manifest of a new series, unless another writer is quicker."""
    try:
        claim(folder)
    except OccupiedError:
        if holds_series(folder):
            return
        raise
    draft = folder / f"manifest-{new_token()}.draft"
    try:
        write_synced(draft, "xb", Header(new_token(), traits).text().encode())
        # Unlike a rename, a link leaves a manifest that is there.
        os.link(draft, folder / MANIFEST)
    except OSError:
        # Some file systems have no links.
        if not (folder / MANIFEST).exists():
            replace_file(folder / MANIFEST, Header(new_token(), traits).text().encode())
    finally:
        remove([draft])
    sync(folder)
