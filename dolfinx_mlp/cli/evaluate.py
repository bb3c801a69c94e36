"""The command `eval`."""

import re
import sys

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cli.points import load_points
from dolfinx_mlp.cli.table.options import Options
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.points import off_plane
from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.plot.plane import axis_names
from dolfinx_mlp.terminal import progress, say

CHUNK_NUMBERS = 2**17


def evaluate(
    network: Network,
    points: str,
    outside: float | str,
    within: float,
    keep: bool,
    columns: list[str] | None,
    separator: str | None,
    decimal: str | None,
) -> None:
    """Print the values at some points as CSV."""
    piecewise = view_of(network).piecewise
    description = piecewise.description
    x, kept = load_points(points, Options(description, columns, separator, decimal, keep))
    with progress("Evaluating"):
        values = network(x, within=within).reshape(len(x), piecewise.value_size)
        # A network's weights are finite, so NaN marks exactly the points outside.
        missing = np.flatnonzero(np.isnan(values[:, 0]))
        report = f"{len(missing)} of {len(x)} points are outside the mesh."
        if beside := off_plane(x[missing], description).sum():
            padding = " or ".join(axis_names(x.shape[1])[description.dim :])
            report += (
                f" {beside} lie beside it by their {padding}; if that is no coordinate, leave it "
                "out with --columns."
            )
        if len(missing):
            if outside == "raise":
                raise InputError(
                    f"{report} The first is point {missing[0] + 1}, at {x[missing[0]].tolist()}. "
                    "Pass --outside nearest or a number to accept them."
                )
            values[missing] = network(x[missing], outside).reshape(len(missing), -1)
    names = []
    for field in piecewise.fields:
        for index in np.ndindex(field.value_shape):
            names.append("_".join([field.name or "u", *map(str, index)]))
    if np.iscomplexobj(values):
        names = [f"{name}_{part}" for name in names for part in ("re", "im")]
        values.imag[np.isnan(values.real)] = np.nan
    _print_table(axis_names(x.shape[1]) + names, np.hstack([x, values.view(float)]), kept)
    say(report)


def _as_text(name: str) -> str:
    """A column's name. A spreadsheet would run one that starts like a formula."""
    return _quoted("'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name)


def _quoted(text: str) -> str:
    needs_quotes = re.search(r'[,;"\t\r\n]', text) or text.startswith("#")
    return '"{}"'.format(text.replace('"', '""')) if needs_quotes else text


def _print_table(names: list[str], table: Array, kept: list[list[str]]) -> None:
    """`repr` gives the shortest digits that read back as the same float."""
    print(",".join(map(_as_text, [column[0] for column in kept] + names)))
    row = ",".join(["%s"] * len(kept) + ["%r"] * len(names)) + "\n"
    step = CHUNK_NUMBERS // len(names) + 1
    with progress("Writing", shown=not sys.stdout.isatty()) as done:
        for start in range(0, len(table), step):
            chunk = table[start : start + step]
            if kept:
                texts = [
                    list(map(_quoted, column[1 + start : 1 + start + step])) for column in kept
                ]
                chunk = np.hstack([np.array(texts, object).T, chunk.astype(object)])
            sys.stdout.write(row * len(chunk) % tuple(chunk.ravel().tolist()))
            done((start + len(chunk)) / len(table))
    sys.stdout.flush()
