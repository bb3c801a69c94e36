"""Points from a file or standard input. The content tells the format, and not the name."""

import io
import sys
from pathlib import Path

import numpy as np

from dolfinx_mlp.arrays import as_points
from dolfinx_mlp.cli.table.columns import columns_asked_for
from dolfinx_mlp.cli.table.options import Options
from dolfinx_mlp.cli.table.read import Table, read_columns
from dolfinx_mlp.cli.table.text import decode
from dolfinx_mlp.errors import InputError, InputTypeError, StorageError
from dolfinx_mlp.evaluate.points import rounding_of
from dolfinx_mlp.terminal import say


def load_points(source: str, options: Options) -> Table:
    """The points in `source`, which is "-" for standard input."""
    name = "Standard input" if source == "-" else source
    try:
        data = _standard_input() if source == "-" else Path(source).read_bytes()
        is_array = data.startswith(np.lib.format.MAGIC_PREFIX)
        table = _read_array(data, options) if is_array else read_columns(decode(data), options)
        x = table.x
        # The type says how exact a point is, so it must last.
        dtype = x.dtype
        if x.ndim == 2 and options.dim < x.shape[1] < options.most:
            padding = options.description.padding
            x = np.hstack([x, np.tile(padding[x.shape[1] - options.dim :], (len(x), 1))])
        points = as_points(x, options.description.columns)[0]
        is_coarse = dtype in (np.float16, np.float32)
        return table._replace(x=points.astype(dtype) if is_coarse else points)
    except OSError as error:
        raise StorageError(f"{name} cannot be read: {error.strerror or error}.") from error
    except (InputError, InputTypeError) as error:
        raise InputError(f"{name}: {error}") from error


def _standard_input() -> bytes:
    if sys.stdin is None:
        raise InputError("It is closed. Name a file of points.")
    if sys.stdin.isatty():
        say("Type one point on each line, then Ctrl-D.")
    return sys.stdin.buffer.read()


def _read_array(data: bytes, options: Options) -> Table:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds
        raise InputError(
            f"It is no .npy file of plain numbers ({error}). Save a float array with numpy.save."
        ) from error
    if options.columns and array.ndim:
        columns = columns_asked_for([""] * array.shape[-1], options)
        kept = []
        for column in range(array.shape[-1]):
            if options.keep and column not in columns:
                numbers = array[..., column].ravel().tolist()
                kept.append([f"column_{column + 1}", *map(repr, numbers)])
        return Table(array[..., columns], kept)
    points = as_points(array, options.description.columns)[0]
    return Table(points.astype(array.dtype) if rounding_of(array.dtype) else points, [])
