"""From the lines of a table to its points."""

import re
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cli.table import columns as choose
from dolfinx_mlp.cli.table.layout import Layout, find_layout
from dolfinx_mlp.cli.table.numbers import is_number, parse
from dolfinx_mlp.cli.table.options import Options
from dolfinx_mlp.cli.table.rows import gather, row_shape
from dolfinx_mlp.cli.table.text import quoted, split
from dolfinx_mlp.column_names import named_axes
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.terminal import progress, say

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|summe|sum|gesamt|mean|average):?", re.IGNORECASE)


class Table(NamedTuple):
    """What a file of points holds.

    Attributes:
        x: The coordinates `(n, columns)`.
        kept: If the user keeps them, the other columns, each with its name first.
        times: `(n,)`, if the options take times and a column has them.
    """

    x: Array
    kept: list[list[str]]
    times: Array | None = None


def read_columns(lines: list[str], options: Options) -> Table:
    """All that the `options` ask for in `lines`."""
    layout = find_layout(lines, options)
    start = min(layout.rows, default=len(lines) + 1)
    first_rows = list(layout.rows.values())
    header = layout.header or [""] * max(map(len, first_rows))
    if options.columns and all(map(str.isdecimal, options.columns)):
        # Numbers count the rows' own fields, whatever the header has.
        header = [""] * max(map(len, [header, *first_rows[:1]]))
    named = (
        choose.columns_asked_for(header, options)
        if options.columns
        else choose.columns_by_name(header, layout.header_line, options)
    )
    columns = named or choose.columns_by_content(header, first_rows, start, options)
    _check_titles(layout, columns)
    time_columns = _time_columns(layout, columns, len(header)) if options.takes_times else []
    wanted = columns + time_columns
    # Each column that is kept starts with its name.
    others = {}
    for column in range(len(header)):
        if options.keep and column not in columns:
            name = layout.header[column] if column < len(layout.header) else ""
            others[column] = [name or f"column_{column + 1}"]
    kept = list(others.values())

    with progress("Reading") as done:
        table = None if kept else _plain_numbers(lines[start - 1 :], layout, options)
        if table is not None and table.shape[1] == len(header):
            table = table[:, wanted]
        else:
            shape = row_shape(layout, header, wanted)
            fields, numbers = gather(lines, start, layout, shape, done, others)
            if numbers:
                _check_last_row(lines[numbers[-1] - 1], numbers[-1], layout)

            def where(index: int) -> str:
                row, place = divmod(index, len(wanted))
                role = " (the time, unless you pass --time)" if place == len(columns) else ""
                return f"Line {numbers[row]}, column {wanted[place] + 1}{role}"

            table = parse(fields, where, options.decimal, layout.may_group_with_points)
            table = table.reshape(-1, len(wanted))
    x = table[:, : len(columns)]
    if not named:
        choose.check_padding(x, start, options)
    if layout.header and not (options.columns or named_axes(header)):
        names = quoted(", ".join(header[column] for column in columns))
        say(f"Taking {names} of line {layout.header_line} as the coordinates, in that order.")
    return Table(x, kept, table[:, -1] if time_columns else None)


def _time_columns(layout: Layout, coordinates: list[int], width: int) -> list[int]:
    columns = choose.time_columns(layout.header, coordinates, layout.header_line)
    if columns and len(layout.header) < width:
        raise InputError(
            f"Line {layout.header_line} names a time, but has fewer fields than the rows. Name "
            "every column, or pass --time to take one time for all points."
        )
    return columns


def _plain_numbers(body: list[str], layout: Layout, options: Options) -> Array | None:
    """A table of nothing but numbers with decimal points, which NumPy reads much faster."""
    if not layout.rows or options.decimal == "," or layout.may_group_with_points:
        return None
    try:
        return np.loadtxt(
            body, delimiter=layout.separator.strip(" ") or None, comments=None, ndmin=2
        )
    except ValueError:
        return None


def _check_last_row(line: str, number: int, layout: Layout) -> None:
    if any(map(_SUMMARY.fullmatch, split(line, layout.separator))):
        raise InputError(
            f"Line {number}, {quoted(line)}, may sum up the others and be no point. Remove it, "
            "or give it another label."
        )


def _check_titles(layout: Layout, columns: list[int]) -> None:
    for line, row in layout.titles.items():
        if max(columns) < len(row) and all(is_number(row[column]) for column in columns):
            raise InputError(
                f"Line {line} may be a title or a point. Start it with # to skip it, or move it "
                f"below the header on line {layout.header_line}."
            )
