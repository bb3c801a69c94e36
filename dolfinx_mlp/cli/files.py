"""The commands that write a file: `plot` and `export`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dolfinx_mlp.errors import InputError, StorageError, require
from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.plot import save_picture
from dolfinx_mlp.terminal import progress


def plot(network: Network, output: Path, **options: Any) -> None:
    """Draw a curve in 1D, a field in 2D or a slice in 3D."""
    with progress("Drawing"), _replacing(output) as draft:
        save_picture(view_of(network).evaluator, draft, **options)


def export(network: Network, output: Path, routed: bool, dtype: str, outside: float) -> None:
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
    with progress("Exporting") as done:
        if kind == ".onnx":
            network.to_onnx(output, routed=routed, dtype=dtype, outside=outside)
        elif kind == ".npz":
            _save_layers(network, output)
        elif kind == ".vtu":
            _save_grid(network, output)
        else:
            _save_collection(network, output, done)


def _save_grid(network: Network, path: Path) -> None:
    grid = network.to_pyvista()
    from dolfinx_mlp.export.vtk.files import write_grid

    with _replacing(path) as draft:
        write_grid(grid, draft)


def _save_collection(network: Network, path: Path, done: Callable[[float], None]) -> None:
    """Each time's file goes into a folder beside `path`, and only one is held at a time."""
    require("vtk", "A .pvd file", "pyvista")
    from dolfinx_mlp.export.vtk.files import write_collection

    folder = path.with_name(f"{path.stem}-vtu")
    times = network.times.tolist()
    files = {}
    with _replacing(path) as draft:
        folder.mkdir(exist_ok=True)
        for number, time in enumerate(times or [0.0]):
            file = folder / f"{number:06}.vtu"
            _save_grid(network.at(time) if times else network, file)
            files[time] = file.relative_to(path.parent)
            done((number + 1) / max(len(times), 1))
        write_collection(files, draft)


def _save_layers(network: Network, path: Path) -> None:
    arrays = dict(vars(network.layers()))
    for name in ("W20", "W21"):
        matrix = arrays.pop(name)
        for part in ("data", "indices", "indptr", "shape"):
            arrays[f"{name}_{part}"] = getattr(matrix, part)
    with _replacing(path) as draft, draft.open("wb") as stream:
        shape = np.array(network.value_shape, int)
        np.savez(stream, value_shape=shape, construction=network.construction, **arrays)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A file to write to, which takes the place of `path` only once it is whole."""
    try:
        with TemporaryDirectory(prefix=".dolfinx-mlp-", dir=path.parent) as folder:
            draft = Path(folder) / path.name
            yield draft
            draft.replace(path)
    except OSError as error:
        raise StorageError(f"{path} cannot be written: {error.strerror or error}.") from error
