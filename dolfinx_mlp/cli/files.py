"""The commands that write a file: `plot` and `export`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dolfinx_mlp.errors import InputError, StorageError
from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.plot import save_picture
from dolfinx_mlp.terminal import progress


def plot(network: Network, output: Path, **options: Any) -> None:
    """Draw a curve in 1D, a field in 2D or a slice in 3D."""
    with progress("Drawing"), _replacing(output) as draft:
        save_picture(view_of(network).evaluator, draft, **options)


def export(network: Network, output: Path, routed: bool, dtype: str) -> None:
    """Write an ONNX model, or the layers' matrices."""
    kind = output.suffix.lower()
    if kind not in (".onnx", ".npz"):
        raise InputError(f"The name {output.name} must end in .onnx or .npz.")
    if kind == ".npz" and dtype != "float64":
        raise InputError("The matrices' gates need float64. For float32, export to .onnx.")
    with progress("Exporting"):
        if kind == ".onnx":
            network.to_onnx(output, routed=routed, dtype=dtype)
        else:
            _save_layers(network, output)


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
