"""Reading the rows of a table. Only those of another shape are looked at one by one."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, compress, islice, repeat
from operator import attrgetter, itemgetter

import numpy as np

from dolfinx_mlp.cli.table.layout import Layout
from dolfinx_mlp.cli.table.numbers import is_number
from dolfinx_mlp.cli.table.text import COMMENT, quoted, reader, split, trimmed
from dolfinx_mlp.errors import InputError

# Few enough that the garbage collector never walks many rows at once.
CHUNK_ROWS = 512


@dataclass(frozen=True)
class RowShape:
    """A row has from `fewest` to `most` fields, as line `model` does."""

    columns: list[int]
    fewest: int
    most: int
    model: int


def row_shape(layout: Layout, header: list[str], columns: list[int]) -> RowShape:
    """Rows may leave out labels at their end. A missing number may have shifted the others."""
    rows = [row for row in layout.rows.values() if len(row) <= len(header)]
    numeric = [column for row in rows for column, field in enumerate(row) if is_number(field)]
    fewest = len(header) if layout.separator == " " else max(columns + numeric) + 1
    longest = max(layout.rows, key=lambda number: len(layout.rows[number]), default=0)
    return RowShape(columns, fewest, len(header), layout.header_line or longest)


def gather(
    lines: list[str],
    start: int,
    layout: Layout,
    shape: RowShape,
    done: Callable[[float], None],
    others: dict[int, list[str]],
) -> tuple[list[str], list[int]]:
    """The coordinates' fields, row after row, and the line on which each row ends.

    The fields in the columns `others` are added to their lists.
    """
    body = _without_comments(lines, layout, shape)[start - 1 :]
    rows = reader(body, layout.separator)
    numbered = zip(rows, map(attrgetter("line_num"), repeat(rows)), strict=False)
    fields: list[str] = []
    numbers: list[int] = []
    while True:
        chunk: list[tuple[list[str], int]] = []
        before = rows.line_num
        try:
            chunk.extend(islice(numbered, CHUNK_ROWS))
        except csv.Error as error:
            raise InputError(
                f"Line {start + (chunk[-1][1] if chunk else before)} is not CSV ({error}). "
                "Close its quotes, and double those inside a field."
            ) from None
        if not chunk:
            return fields, numbers
        found, ends = zip(*chunk, strict=True)
        kept = list(found)
        line_numbers = (np.array(ends) + start - 1).tolist()
        if not _all_regular(kept, layout, shape):
            kept = list(map(_regular, kept, line_numbers, repeat(layout), repeat(shape)))
            line_numbers = list(compress(line_numbers, kept))
            kept = list(filter(None, kept))
        picked = (map(itemgetter(column), kept) for column in shape.columns)
        fields += chain.from_iterable(zip(*picked, strict=True))
        numbers += line_numbers
        for column, texts in others.items():
            texts += map(itemgetter(column), kept)
        done(rows.line_num / len(body))


def _without_comments(lines: list[str], layout: Layout, shape: RowShape) -> list[str]:
    """They go before the CSV reader sees them, since their quotes need not be closed."""
    lines = lines.copy()
    for index in np.flatnonzero(list(map(bool, map(COMMENT.match, lines)))):
        line = lines[index]
        lines[index] = ""
        if 0 in shape.columns or index < layout.header_line or not re.match(r"\s*#\w", line):
            continue
        row = split(line, layout.separator)
        if shape.fewest <= len(row) <= shape.most and is_number(row[shape.columns[0]]):
            raise InputError(
                f"Line {index + 1}, {quoted(line)}, may be a comment or a point whose label starts "
                "with #. Put a blank after the # to skip it, or quote the label to keep it."
            )
    return lines


def _all_regular(rows: list[list[str]], layout: Layout, shape: RowShape) -> bool:
    if set(map(len, rows)) != {shape.most}:
        return False
    firsts = set(map(str.strip, map(itemgetter(shape.columns[0]), rows)))
    has_remark = "#" in "".join(map(itemgetter(-1), rows))
    return not has_remark and firsts.isdisjoint(["", *layout.header])


def _regular(row: list[str], line: int, layout: Layout, shape: RowShape) -> list[str]:
    """`row` with all its columns, or nothing if it is empty or repeats the header."""
    fields = trimmed(row)
    if not fields or fields == layout.header:
        return []
    count = len(row)
    remark = re.compile(r"(?:^|\s)#(?:\s|$)" if len(fields) > 1 else r"\s#\s")
    for column, field in list(enumerate(fields))[max(shape.columns) :]:
        if match := remark.search(field):
            fields = trimmed([*fields[:column], field[: match.start()]])
            break
    if count < shape.fewest or len(fields) > shape.most:
        noun = "field" if count == 1 else "fields"
        raise InputError(
            f"Line {line}, {quoted(layout.separator.join(row))}, has {count} {noun} and line "
            f"{shape.model} has {shape.most}. Mend it, start it with # to skip it, or pass "
            "--separator or --columns."
        )
    return fields + [""] * (shape.most - len(fields))
