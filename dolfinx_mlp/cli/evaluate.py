"""The command `eval`."""

import re
import sys

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cli.points import load_points
from dolfinx_mlp.cli.table.options import Options
from dolfinx_mlp.column_names import distinct_names
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.points import off_plane
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.plot.plane import axis_names
from dolfinx_mlp.terminal import escaped, progress, say

CHUNK_NUMBERS = 2**17
ALL_TIMES = "all"


def evaluate(
    network: Network,
    points: str,
    outside: float | str,
    within: float,
    keep: bool,
    columns: list[str] | None,
    separator: str | None,
    decimal: str | None,
    is_time_given: bool,
    at_all_times: bool,
) -> None:
    """Print the values at some points as CSV."""
    piecewise = view_of(network).outline
    description = piecewise.description
    takes_times = len(network.times) > 0 and not is_time_given
    options = Options(description, columns, separator, decimal, keep, takes_times)
    x, kept, times = load_points(points, options)
    leading_names = []
    if at_all_times:
        x, kept, times = _for_each_time(view_of(network).require_series().times, x, kept)
        leading_names = ["t"]
    with progress("Evaluating"):
        values = _values_at(network, x, times, np.nan, within)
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
            own_times = None if times is None else times[missing]
            values[missing] = _values_at(network, x[missing], own_times, outside, 0.0)
    names = []
    for field in piecewise.fields:
        for index in np.ndindex(field.value_shape):
            names.append("_".join([field.name or "u", *map(str, index)]))
    if np.iscomplexobj(values):
        names = [f"{name}_{part}" for name in names for part in ("re", "im")]
        values.imag[np.isnan(values.real)] = np.nan
    table = np.hstack([x, values.view(float)])
    if at_all_times and times is not None:
        table = np.column_stack([times, table])
    _print_table(leading_names + axis_names(x.shape[1]) + names, table, kept)
    if takes_times and times is None:
        report += (
            f" No column is named t or time, so all are at the last time, {network.times[-1]}."
        )
    say(report)


def _values_at(
    network: Network, x: Array, times: Array | None, outside: float | str, within: float
) -> Array:
    """The values `(n, m)` at the points `x`, each at its own of the `times` `(n,)`, if any."""
    size = view_of(network).outline.value_size
    try:
        return network(x, outside, within=within, time=times).reshape(len(x), size)
    except InputError as error:
        if times is None:
            raise
        is_beyond = ~((times >= network.times[0]) & (times <= network.times[-1]))
        if not is_beyond.any():
            raise
        raise InputError(
            f"Point {is_beyond.argmax() + 1}: {error} To ignore the column of times, pass --time."
        ) from error


def _for_each_time(
    times: Array, x: Array, kept: list[list[str]]
) -> tuple[Array, list[list[str]], Array]:
    """All rows at the first time, then all at the second, and so on; and each row's time."""
    check_memory(64 * len(times) * x.size, "The values at all times", "Pass fewer points")
    repeated = [column[:1] + column[1:] * len(times) for column in kept]
    return np.tile(x, (len(times), 1)), repeated, times.repeat(len(x))


def _header(kept: list[str], names: list[str]) -> str:
    """Where a name repeats, a coordinate keeps it before a field, and a field before the `kept`."""
    distinct = distinct_names([_as_text(name) for name in names + kept])
    return ",".join(map(_quoted, distinct[len(names) :] + distinct[: len(names)]))


def _as_text(name: str) -> str:
    """A column's name. A spreadsheet would run one that starts like a formula."""
    name = escaped(name, spared="\t\n")
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _quoted(text: str) -> str:
    needs_quotes = re.search(r'[,;"\t\r\n]', text) or text.startswith("#")
    return '"{}"'.format(text.replace('"', '""')) if needs_quotes else text


def _print_table(names: list[str], table: Array, kept: list[list[str]]) -> None:
    """`repr` gives the shortest digits that read back as the same float."""
    print(_header([column[0] for column in kept], names))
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
