"""Saving a network as a snapshot: starting a series, or adding to one."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.store.load import shared_manifest
from dolfinx_mlp.store.manifest import MANIFEST, as_folder
from dolfinx_mlp.store.series import as_time
from dolfinx_mlp.store.series_writer import SeriesWriter, start_series
from dolfinx_mlp.tables import CellDofs
from dolfinx_mlp.tables.factored import checked_dofs
from dolfinx_mlp.tables.fields import FieldOf

if TYPE_CHECKING:
    from dolfinx_mlp.network.base import BaseNetwork


def add_snapshot(net: BaseNetwork, path: str | PathLike[str], time: Any, plane_count: int) -> None:
    """Save `net` for `time` in the series `path`. Collective."""
    team, origin, tables = net._team, net._origin, net._tables
    with team.together():
        folder, time = as_folder(path).absolute(), as_time(time)
        if tables.description.rule.has_face_values:
            raise InputError(
                'A series holds DOFs, and the faces of "prescribed-skeleton" have values of their '
                'own. Use construction="averaged" for the mean on the skeleton.'
            )
    team.check_same((str(path), time), "path and time")
    is_plain = all(isinstance(step, FieldOf) for step in net._steps)
    space = "" if is_plain else "expression"
    if is_plain and origin.conversion:
        reader: Any = origin.conversion.reader
        space = (reader.readers[net.names[0]] if net._steps else reader).space
    if team.broadcast((folder / MANIFEST).is_file()):
        manifest = shared_manifest(team, folder)
        if net._writer is None or (net._writer.folder, net._writer.manifest) != (folder, manifest):
            net._writer = SeriesWriter(team, tables, folder, space)
        return net._writer.add(tables, time)
    parts = [FieldOf(name)(tables) for name in net.names] or [tables]
    dofs: list[CellDofs | None] = [part.dofs for part in parts]
    with team.together():
        for i, live in enumerate(origin.live_dofs(tables) if is_plain else []):
            dofs[i] = checked_dofs(parts[i], live.on_cells()) if live else None
    return start_series(team, tables, dofs, plane_count, folder, time, space)
