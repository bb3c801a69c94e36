"""The commands that write a file: `plot` and `export`."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Options
from dolfinx_mlp.errors import InputError, StorageError, require
from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.weights import MLP, SECOND_LAYERS, Layers
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.plot import save_picture
from dolfinx_mlp.terminal import progress, say

DRAFT_PREFIX = ".dolfinx-mlp-"
NUMBERED_GRID = re.compile(r"[0-9]{6,}\.vtu")


def plot(network: Network, output: Path, **options: Any) -> None:
    """Draw a curve in 1D, a field in 2D or a slice in 3D."""
    with progress("Drawing"), _replacing(output) as draft:
        save_picture(view_of(network).evaluator, draft, **options)


def export(
    network: Network, output: Path, routed: bool, dtype: str, outside: float, compress: float | None
) -> None:
    """Write an ONNX model, a file for ParaView, or the layers' matrices."""
    kind = output.suffix.lower()
    if kind not in (".onnx", ".npz", ".vtu", ".pvd"):
        raise InputError(f"The name {output.name} must end in .onnx or .npz, or in .vtu or .pvd.")
    if kind == ".npz" and dtype != "float64":
        raise InputError("The matrices are right only in float64. For float32, export to .onnx.")
    has_onnx_options = not np.isnan(outside) or (
        kind != ".npz" and (dtype != "float64" or not routed)
    )
    if kind != ".onnx" and has_onnx_options:
        raise InputError("--outside, --dtype and --no-routed are for .onnx files. Leave them out.")
    if compress is not None:
        if kind not in (".onnx", ".npz") or dtype != "float64" or not np.isnan(outside):
            raise InputError(
                "--compress writes a perceptron in float64, whose values outside the mesh mean "
                "nothing. Name a .onnx or .npz file, and leave out --dtype and --outside."
            )
        _save_compressed(network, output, compress)
        return
    with progress("Exporting") as done:
        if kind == ".onnx":
            network.to_onnx(output, routed=routed, dtype=dtype, outside=outside)
        elif kind == ".npz":
            _save_weights(network.layers(), network, output)
        elif kind == ".vtu":
            _save_grid(network, output)
        else:
            _save_collection(network, output, done)


def _save_grid(network: Network, path: Path) -> None:
    grid = network.to_pyvista(connected=True)
    from dolfinx_mlp.export.vtk.files import write_grid

    with _replacing(path) as draft:
        write_grid(grid, draft)


def _save_collection(network: Network, path: Path, done: Callable[[float], None]) -> None:
    """Each time's file goes into a folder beside `path`, and only one is held at a time.

    An earlier export is not touched until all the new files are whole.
    """
    require("vtk", "A .pvd file", "pyvista")
    from dolfinx_mlp.export.vtk.files import write_collection, write_grid

    folder = path.with_name(f"{path.stem}-vtu")
    times = network.times.tolist()
    files = {}
    with _drafts_for(path) as beside_path:
        folder.mkdir(exist_ok=True)
        # The folder may be a link to another disk, to which no file can be renamed.
        with TemporaryDirectory(prefix=DRAFT_PREFIX, dir=folder) as scratch:
            drafts = Path(scratch)
            arrivals = []
            for number, time in enumerate(times or [0.0]):
                name = f"{number:06}.vtu"
                snapshot = network.at(time) if times else network
                write_grid(snapshot.to_pyvista(connected=True), drafts / name)
                arrivals.append((drafts / name, folder / name))
                files[time] = Path(folder.name, name)
                done((number + 1) / max(len(times), 1))
            write_collection(files, beside_path / "new.pvd")
            arrivals.append((beside_path / "new.pvd", path))

            # The list goes first and comes last, so that it never names files of two exports.
            departures = [(path, beside_path / "old.pvd")] if path.is_file() else []
            for file in folder.iterdir():
                if NUMBERED_GRID.fullmatch(file.name) and file.is_file():
                    departures.append((file, drafts / f"old-{file.name}"))
            _move_all_or_none(departures + arrivals)


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    with ExitStack() as undo:
        for source, target in moves:
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()


def _save_compressed(network: Network, path: Path, tolerance: float) -> None:
    is_onnx = path.suffix.lower() == ".onnx"
    if is_onnx:
        require("onnx", "A .onnx file", "onnx")
    small = network.compress(tolerance)
    if is_onnx:
        small.to_onnx(path)
    else:
        _save_weights(small, network, path, construction="compressed", error=small.error)
    say(
        f"The perceptron has {len(small.b1):,} and {len(small.b2):,} neurons. In the mesh, its "
        f"error is at most {small.error:.3g} of the largest value."
    )


def _save_weights(weights: Layers | MLP, network: Network, path: Path, **facts: object) -> None:
    arrays: Options = {"construction": network.construction, **vars(weights), **facts}
    for name in set(SECOND_LAYERS) & set(arrays):
        matrix = arrays.pop(name)
        for part in ("data", "indices", "indptr", "shape"):
            arrays[f"{name}_{part}"] = getattr(matrix, part)
    with _replacing(path) as draft, draft.open("wb") as stream:
        shape = np.array(network.value_shape, int)
        np.savez(stream, value_shape=shape, **arrays)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A file to write to, which takes the place of `path` only once it is whole."""
    with _drafts_for(path) as folder:
        draft = folder / path.name
        yield draft
        draft.replace(path)


@contextmanager
def _drafts_for(path: Path) -> Iterator[Path]:
    """A folder beside `path` while the block runs. A failure to write is told as that of `path`."""
    try:
        with TemporaryDirectory(prefix=DRAFT_PREFIX, dir=path.parent) as folder:
            yield Path(folder)
    except OSError as error:
        raise StorageError(f"{path} cannot be written: {error.strerror or error}.") from error
