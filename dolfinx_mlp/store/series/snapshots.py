"""The fields' vectors at one time, in one file. Each rank writes its own stretch of each."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from time import time_ns

import numpy as np
from safetensors import safe_open

from dolfinx_mlp.arrays import Array, Json
from dolfinx_mlp.errors import Error
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.checks import expect, from_pairs, read_count, read_real, read_text, reading
from dolfinx_mlp.store.disk import remove, saving_to, sync, write_into
from dolfinx_mlp.store.series.leftovers import write_with_draft
from dolfinx_mlp.store.series.listing import RUN_NAME
from dolfinx_mlp.store.series.times import Save
from dolfinx_mlp.tables.dofs import DofMap
from dolfinx_mlp.tables.fields import Part

# Each piece has a checksum of its own, so that a rank need not read the others' DOFs.
PIECE_BYTES = 2**20
DTYPE_NAMES = {4: "F32", 8: "F64"}


@dataclass(frozen=True)
class Label:
    """What a snapshot says of itself.

    Attributes:
        series: The token of its series.
        run: None in format 2, whose series have one run.
        saved: All its JSON.
    """

    series: str
    time: float
    run: str | None
    saved: Json


def write_snapshot(
    team: Team,
    file: Path,
    series: str,
    time: float,
    given_time: float | None,
    run: str,
    stretches: Sequence[Array],
    parts: Sequence[tuple[Part, ...]],
) -> None:
    """Write a snapshot under another name, and then rename it to `file`. Collective.

    Args:
        given_time: As the user gave it, which may differ from `time` by rounding. None if the
            snapshot is only a copy of an earlier one.
        stretches: For each field, the rows of its vector that follow those of the earlier ranks.
        parts: For each field, its errors.
    """
    folder = file.parent
    tensors = [np.ascontiguousarray(stretch).view(stretch.real.dtype) for stretch in stretches]
    all_pieces = team.gather([_hash_pieces(tensor) for tensor in tensors], 0)
    offsets = [team.offset(tensor.nbytes) for tensor in tensors]

    def start_draft(draft: Path) -> list[int]:
        fields = []
        for place, own_parts in enumerate(parts):
            pieces = [piece for of_rank in all_pieces for piece in of_rank[place]]
            fields.append({"parts": own_parts, "pieces": pieces})
        save = Save(0, time) if given_time is None else Save(time_ns(), given_time)
        label = {"series": series, "time": time, "run": run, "save": save, "fields": fields}
        header, starts = _header(label, tensors)
        with saving_to(folder):
            draft.write_bytes(header)
        return starts

    def write(token: str) -> None:
        draft = file.with_name(f"{file.stem}-{token}.draft")
        try:
            starts = team.from_root(lambda: start_draft(draft))
            places = np.add(starts, offsets).tolist()
            buffers = [tensor.reshape(-1).data for tensor in tensors]
            with team.together(), saving_to(folder):
                write_into(draft, zip(places, buffers, strict=True), is_shared=team.size > 1)
            with team.together(), saving_to(folder):
                if team.rank == 0:
                    draft.replace(file)
                    sync(folder)
        except Exception:
            remove([draft])
            raise

    write_with_draft(team, write)


def _hash_pieces(tensor: Array) -> list[tuple[int, str]]:
    """The rows and the checksum of each piece of a `tensor` `(rows, width)`."""
    step = PIECE_BYTES // (tensor.shape[1] * tensor.itemsize) + 1
    pieces = []
    for start in range(0, len(tensor), step):
        piece = tensor[start : start + step]
        pieces.append((len(piece), hashlib.sha256(piece.data).hexdigest()))
    return pieces


def _header(label: Json, tensors: Sequence[Array]) -> tuple[bytes, list[int]]:
    """The header of a safetensors file, and where each field's tensor starts in that file.

    The library writes only whole tensors, which no rank has.
    """
    text = json.dumps(label, separators=(",", ":"))
    header: Json = {"__metadata__": {"snapshot": text, "sha256": _text_checksum(text)}}
    starts = [0] * len(tensors)
    end = 0
    # With the wider numbers first, all are aligned.
    for place in sorted(range(len(tensors)), key=lambda place: -tensors[place].itemsize):
        tensor = tensors[place]
        row_count = sum(rows for rows, _ in label["fields"][place]["pieces"])
        starts[place] = end
        end += row_count * tensor.shape[1] * tensor.itemsize
        header[f"field{place}"] = {
            "dtype": DTYPE_NAMES[tensor.itemsize],
            "shape": [row_count, tensor.shape[1]],
            "data_offsets": [starts[place], end],
        }
    encoded = json.dumps(header, separators=(",", ":")).encode()
    encoded += b" " * (-len(encoded) % 8)
    whole = len(encoded).to_bytes(8, "little") + encoded
    return whole, [len(whole) + start for start in starts]


def _text_checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def read_label(tensors: safe_open) -> Label:
    """The label of an open snapshot, of either format."""
    metadata = tensors.metadata()
    saved = json.loads(metadata["snapshot"])
    run = None
    if "sha256" in metadata or "token" not in saved:
        is_intact = metadata["sha256"] == _text_checksum(metadata["snapshot"])
        expect(is_intact, "its label fails its checksum")
        run = read_text(saved["run"])
        expect(RUN_NAME.fullmatch(run), "its run's name is invalid")
    return Label(read_text(saved["series"]), read_real(saved["time"]), run, saved)


def label_of(file: Path) -> Label:
    """The label of the snapshot in `file`."""
    with reading(file), safe_open(file, framework="numpy") as tensors:
        return read_label(tensors)


def save_of(file: Path, time: float) -> Save:
    """The call that wrote the snapshot at `time`. Those that do not say count as the earliest."""
    try:
        with reading(file):
            clock, given_time = label_of(file).saved["save"]
            return Save(read_count(clock, highest=2**64), read_real(given_time))
    except Error:
        return Save(0, time)


def read_vector(tensors: safe_open, label: Label, place: int, dof_map: DofMap) -> Array:
    """The rows of the field at `place` that a `dof_map` with ascending numbers has."""
    stored = tensors.get_slice(f"field{place}")
    width = 2 * dof_map.block_size if dof_map.is_complex else dof_map.block_size
    pieces = label.saved["fields"][place]["pieces"]
    ends = np.cumsum([0, *(read_count(rows, 1) for rows, _ in pieces)])
    fits = stored.get_shape() == [dof_map.total_rows, width] and ends[-1] == dof_map.total_rows
    expect(fits, "it has the wrong length")
    expect(stored.get_dtype() in DTYPE_NAMES.values(), "it has the wrong type")

    numbers = dof_map.numbers
    bounds = np.searchsorted(numbers, ends).tolist()
    vector = np.empty((len(numbers), width), np.float32 if stored.get_dtype() == "F32" else float)
    for number, (_, digest) in enumerate(pieces):
        own = slice(bounds[number], bounds[number + 1])
        if own.start == own.stop:
            continue
        piece = stored[int(ends[number]) : int(ends[number + 1])]
        expect(hashlib.sha256(piece.data).hexdigest() == digest, "it fails its checksum")
        expect(np.isfinite(piece).all(), "it has a NaN or infinite DOF")
        if len(piece) > own.stop - own.start:
            piece = piece.take(numbers[own] - ends[number], axis=0)
        vector[own] = piece
    return from_pairs(vector, dof_map.is_complex)
