"""Adding snapshots to a series, from any partition and any numbering of the DOFs.

A restarted run may have other ranks, and with them other numbers and signs of its DOFs. So a cell
finds its stored twin by its coordinates, and the stored DOFs are solved for from its values.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, OccupiedError
from dolfinx_mlp.kernels.groups import group_max, group_sum
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.ranks.team import Route, Team
from dolfinx_mlp.store.load import load_tables
from dolfinx_mlp.store.save import save_tables
from dolfinx_mlp.store.series import series_name
from dolfinx_mlp.store.snapshots import head_of, write_snapshot
from dolfinx_mlp.tables import CellDofs, Description, Tables
from dolfinx_mlp.tables.description import NamedField
from dolfinx_mlp.tables.dofs import apply_matrices, side_by_side
from dolfinx_mlp.tolerances import DETERMINED, DOF_ROUNDING, SENSITIVITY, TABULATION, UNDERFLOW

AS_EXPRESSION = " (as an expression)"


def start_series(
    team: Team,
    tables: Tables,
    dofs: Sequence[CellDofs | None],
    plane_count: int,
    folder: Path,
    time: float,
    space: str,
) -> None:
    """Save `tables`, whose fields have the `dofs`, as the first snapshot. Collective."""
    description, (count, size) = tables.description, (len(tables.cells), tables.values.shape[1])
    fields, parts, first = (
        list(description.fields or [NamedField("", description.value_shape)]),
        [],
        0,
    )
    for i, own in enumerate(dofs):
        width = size * prod(fields[i].value_shape)
        if own is None or team.any(not _determined(own.matrices)):
            indices = team.offset(count * width) + np.arange(count * width).reshape(count, width)
            values = tables.values[:count, :, first : first + width // size].reshape(count, width)
            own = CellDofs(
                indices,
                values,
                np.eye(width)[None],
                np.zeros(count, np.int32),
                team.total(indices.size),
            )
            space += AS_EXPRESSION * ("expression" not in space)
        parts.append(_without_gaps(team, own))
        fields[i] = fields[i]._replace(cell_dofs=own.indices.shape[1], dofs=parts[-1].size)
        first += width // size
    description = replace(description, fields=tuple(fields[: len(description.fields)]))
    stored = replace(tables, description=description, dofs=side_by_side(parts, size))
    save_tables(team, stored, plane_count, folder, time=time, space=space)


def _determined(matrices: Array) -> bool:
    """Whether the lattice values fix the DOFs, which they do not after too low a `degree=`."""
    spectrum = np.linalg.svd(
        matrices[:1] / np.abs(matrices[:1]).max(1, keepdims=True).clip(UNDERFLOW), compute_uv=False
    )
    return matrices.shape[1] >= matrices.shape[2] and bool((spectrum[:, -1] > DETERMINED).all())


def _to_ranges(team: Team, indices: Array, size: int) -> tuple[Route, Array]:
    """The route of `indices` to the ranks that hold their equal ranges, and those that arrive."""
    route = team.route(indices // (size // team.size + 1))
    return route, route.forward(indices)


def _without_gaps(team: Team, dofs: CellDofs) -> CellDofs:
    """A sub-function uses only some of its vector's entries. They keep their order."""
    used, places = np.unique(dofs.indices, return_inverse=True)
    route, arrived = _to_ranges(team, used, dofs.size)
    distinct, ranks = np.unique(arrived, return_inverse=True)
    numbers = route.backward(team.offset(len(distinct)) + ranks)
    return replace(
        dofs, indices=numbers[places].reshape(dofs.indices.shape), size=team.total(len(distinct))
    )


class SeriesWriter:
    """Adds snapshots with the hidden layers of `tables` to the series in `folder`. Collective."""

    def __init__(self, team: Team, tables: Tables, folder: Path, space: str) -> None:
        stored, self.manifest = load_tables(team, folder)
        self._team, self.folder, contents = team, folder, self.manifest[0]
        if contents.time is None or stored.dofs is None:
            raise OccupiedError(
                f"{folder} holds a network that is no series, and starting one would destroy it. "
                "Nothing was changed. Choose another folder, or remove this one."
            )
        theirs = contents.space.removesuffix(AS_EXPRESSION)
        for name, (here, there) in _traits(tables.description, stored.description).items():
            if here != there:
                raise self._refusal(f"its {name} is {there}, and this network's {here}")
        if space and theirs and space != theirs:
            raise self._refusal(f"its space is {theirs}, and this network's {space}")
        self._dofs, self._to_stored, self._order = stored.dofs, *self._match(tables, stored)
        blur = (stored.dead_zones() / np.abs(stored.facets().heights)).max(initial=0)
        self._allowed = DOF_ROUNDING + SENSITIVITY * float(team.allreduce(blur, "max"))
        orthogonal, triangle = np.linalg.qr(stored.dofs.matrices)
        inverses = np.linalg.solve(triangle, orthogonal.swapaxes(1, 2))
        whole = inverses.round()
        self._inverses = np.where((np.abs(inverses - whole) <= TABULATION).all(), whole, inverses)
        used, self._first, places = np.unique(
            stored.dofs.indices, return_index=True, return_inverse=True
        )
        self._to_pieces, arrived = _to_ranges(team, used, stored.dofs.size)
        _, self._kept, self._slots = np.unique(arrived, return_index=True, return_inverse=True)
        self._places = places.reshape(stored.dofs.indices.shape)

    def _refusal(self, fault: str) -> InputError:
        return InputError(
            f"The series in {self.folder} is of another mesh or space: {fault}. Nothing was "
            "changed. Save to another folder."
        )

    def _match(self, tables: Tables, stored: Tables) -> tuple[Route, Array]:
        """The route of each cell to its stored twin, and the order in which they must be taken."""
        team, count, width = (
            self._team,
            len(tables.cells),
            tables.cells.shape[1] * tables.points.shape[1],
        )
        corners = [part.points[part.cells].reshape(-1, width) for part in (tables, stored)]
        twins, homes = (
            Rendezvous(team, np.concatenate(corners)),
            np.full((count + len(stored.cells), 2), -1.0),
        )
        homes[count:, 0], homes[count:, 1] = team.rank, np.arange(len(stored.cells))
        balance = twins.reduce(np.where(homes[:, :1] < 0, 1.0, -1.0), group_sum)
        if team.any(balance.any()) or twins.total != self.manifest[0].cells:
            raise self._refusal("its cells are not this network's")
        ranks, places = twins.reduce(homes, group_max)[:count].astype(np.int64).T
        route = team.route(ranks)
        order = np.argsort(route.forward(places))
        if tables.nodes is not None and stored.nodes is not None:
            moves = np.abs(route.forward(tables.nodes)[order] - stored.nodes).max(axis=(1, 2))
            if team.any((moves > stored.dead_zones()[:, 0]).any()):
                raise self._refusal("its cells are curved in another way")
        return route, order

    def add(self, tables: Tables, time: float) -> None:
        """Save `tables` as the snapshot at `time`, in place of any that is there."""
        team, dofs = self._team, self._dofs
        if tables.values.dtype.kind == "c" and dofs.values.dtype.kind != "c":
            raise self._refusal("its values are real, and this network's complex")
        values = self._to_stored.forward(tables.values[: len(tables.cells)]).take(
            self._order, axis=0
        )
        values = values.reshape(len(values), dofs.matrices.shape[1]).astype(
            dofs.values.dtype, copy=False
        )
        solved = apply_matrices(self._inverses, dofs.kinds, values).take(self._first)
        piece = self._to_pieces.forward(solved)[self._kept]
        again = self._to_pieces.backward(piece[self._slots]).take(self._places)
        misses = np.abs(apply_matrices(dofs.matrices, dofs.kinds, again) - values)
        miss, largest = team.allreduce([a.max(initial=0) for a in (misses, np.abs(values))], "max")
        if miss > self._allowed * largest:
            raise self._refusal(
                f"no function of its space is within {miss / largest:.0e} of this one"
            )
        label = {
            "series": series_name(self.manifest),
            "time": time,
            "error": tables.description.error,
        }
        write_snapshot(team, head_of(self.folder, time), piece, label)


def _traits(here: Description, there: Description) -> dict[str, tuple[object, object]]:
    names = (
        "dim",
        "cell_type",
        "codim",
        "geometry_degree",
        "degree",
        "value_shape",
        "construction",
        "powers",
    )
    traits = {name.replace("_", " "): (getattr(here, name), getattr(there, name)) for name in names}
    fields = [[field[:2] for field in description.fields] for description in (here, there)]
    return traits | {"list of fields": (fields[0], fields[1])}
