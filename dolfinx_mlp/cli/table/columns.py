"""Which columns hold the coordinates, and which the times."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cli.table.numbers import is_number
from dolfinx_mlp.cli.table.options import Options
from dolfinx_mlp.cli.table.text import quoted
from dolfinx_mlp.column_names import (
    coordinate_columns,
    east_and_north,
    east_first,
    is_time,
    name_key,
    named_axes,
)
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.points import off_plane


def header_score(fields: list[str], options: Options) -> int:
    """How many of the wanted coordinates `fields` names."""
    wanted = {name_key(name) for name in options.columns or [] if not name.isdecimal()}
    if wanted:
        return len(wanted & set(map(name_key, fields)))
    if 1 < options.dim <= len(fields) and east_and_north(fields):
        return options.dim
    return max(map(len, named_axes(fields)), default=0)


def columns_asked_for(header: list[str], options: Options) -> list[int]:
    """The columns that the user gave by name or number."""
    keys = list(map(name_key, header))
    columns = []
    for name in options.columns or []:
        # Unlike int, float reads any number of digits.
        if name.isdecimal() and 1 <= float(name) <= len(header):
            columns.append(int(name) - 1)
        elif name and header.count(name) == 1:
            columns.append(header.index(name))
        elif name and keys.count(name_key(name)) == 1:
            columns.append(keys.index(name_key(name)))
        else:
            among = f" among {quoted(', '.join(header))}" if any(header) else ""
            raise InputError(
                f"There is not exactly one column {name!r}{among}. "
                f"Give --columns numbers from 1 to {len(header)}."
            )
    if not options.dim <= len(columns) <= options.most:
        raise InputError(
            f"--columns gives {len(columns)}, and the network takes {options.dim} coordinates."
        )
    return columns


def columns_by_name(header: list[str], line: int, options: Options) -> list[int] | None:
    """The columns that `header` calls coordinates, or None if it calls none so."""
    if not named_axes(header):
        on_map = east_and_north(header)
        return on_map if len(on_map) == options.dim else None
    columns = coordinate_columns(header, options.dim, options.most)
    if columns is not None:
        return columns
    raise InputError(
        f"Line {line}, {quoted(', '.join(header))}, does not name each of the network's "
        f"{options.dim} coordinates once. Choose them by name or number, as in {options.example}."
    )


def time_columns(header: list[str], coordinates: list[int], line: int) -> list[int]:
    """The one column beside the `coordinates` that `header` calls the time, or none."""
    columns = [
        column for column, name in enumerate(header) if is_time(name) and column not in coordinates
    ]
    if len(columns) > 1:
        names = quoted(", ".join(header[column] for column in columns))
        raise InputError(
            f"Line {line} has several columns of times, {names}. Rename all but one, or pass "
            "--time to take one time for all points."
        )
    return columns


def columns_by_content(
    header: list[str], rows: list[list[str]], line: int, options: Options
) -> list[int]:
    """All columns of the first `rows` but those of labels and times, if that leaves no choice."""

    def is_label(field: str) -> bool:
        return not field or (field[0].isalpha() and not is_number(field))

    columns = [
        column
        for column in range(max(map(len, rows)))
        if not all(is_label(row[column]) for row in rows if column < len(row))
    ]
    if options.takes_times:
        times = [column for column, name in enumerate(header) if is_time(name)]
        columns = [column for column in columns if column not in times]
    if len(columns) < options.dim:
        raise InputError(
            f"Line {line} has numbers in {len(columns)} of its columns, and the network takes "
            f"{options.dim} coordinates. Give one point on each line, or pass --separator."
        )
    if len(columns) not in (options.dim, options.most):
        raise _unnamed(len(columns), line, options)
    # A row that is longer than the header is refused when it is read.
    return east_first(header, columns) if max(columns) < len(header) else columns


def check_padding(x: Array, line: int, options: Options) -> None:
    """Refuse unnamed columns of `x` `(n, columns)` that may be ids or values, and not padding."""
    if x.shape[1] > options.dim:
        are_ids = len(x) > 1 and (x[:, 0] % 1 == 0).all() and (np.diff(x[:, 0]) > 0).all()
        if are_ids or off_plane(x, options.description).any():
            raise _unnamed(x.shape[1], line, options)


def _unnamed(count: int, line: int, options: Options) -> InputError:
    return InputError(
        f"Line {line} has {count} columns of numbers, and no header says which {options.dim} to "
        f"take as coordinates. Choose them, as in {options.example}, or pass --decimal comma if "
        "commas mark decimals."
    )
