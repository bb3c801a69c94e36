"""How a table is laid out, from its first lines: the separator, the header and the first row."""

import re
import sys
from dataclasses import dataclass
from itertools import chain, islice

from dolfinx_mlp.cli.table.columns import header_score
from dolfinx_mlp.cli.table.numbers import is_number
from dolfinx_mlp.cli.table.options import Options
from dolfinx_mlp.cli.table.text import COMMENT, quoted, split
from dolfinx_mlp.column_names import ANGLE_UNIT, TIME_UNIT, UNIT
from dolfinx_mlp.errors import InputError

SAMPLE_LINES = 200
# Commas come last, since a file with any other separator may have them inside its numbers.
SEPARATORS = ";\t| ,"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
_LIKE_A_VALUE = re.compile(r"[-+−(\[\"']*[.,]?\d.*|#?n/?a|null|none|#.*[!?]", re.IGNORECASE)
_LIKE_A_UNIT = re.compile(rf"{UNIT}|{TIME_UNIT}|(?i:{ANGLE_UNIT})|-?|units?")

Lines = dict[int, str]


@dataclass(frozen=True)
class Layout:
    """Lines are numbered from 1.

    Attributes:
        header: The columns' names; empty if there are none.
        titles: What stands above a header that names coordinates, by line.
        rows: The first rows of data, by line.
    """

    separator: str
    header: list[str]
    header_line: int
    titles: dict[int, list[str]]
    rows: dict[int, list[str]]

    @property
    def may_group_with_points(self) -> bool:
        """Semicolons and decimal commas come from the countries that write a thousand as 1.000."""
        fields = chain(*self.rows.values())
        return self.separator == ";" or any("," in f and is_number(f) for f in fields)


def find_layout(lines: list[str], options: Options) -> Layout:
    """Look at the first lines that hold something."""
    filled = (
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip('\t ,;|"\xa0') and not COMMENT.match(line)
    )
    sample = dict(islice(filled, SAMPLE_LINES))
    separator = options.separator
    first_line = min(sample, default=0)
    if declared := _DECLARED.fullmatch(sample.get(first_line, "")):
        separator = separator or declared[1]
        del sample[first_line]
    separator = separator or _separator(sample, options)
    rows = {number: _fields(line, separator) for number, line in sample.items()}
    rows = {number: fields for number, fields in rows.items() if fields}

    header_line = _named_header(rows, options)
    start = next((n for n in rows if n > header_line and _is_data(rows[n], header_line)), None)
    start = start or len(lines) + 1
    data = {number: fields for number, fields in rows.items() if number >= start}
    titles = {number: fields for number, fields in rows.items() if number < header_line}
    if header_line:
        return Layout(separator, rows[header_line], header_line, titles, data)
    width = max(map(len, islice(data.values(), 5)), default=0)
    if found := _header_in_comment(lines[: start - 1], separator, width, options):
        return Layout(separator, *found, titles, data)
    if not data:
        raise InputError("It holds no points. Give one on each line, or pass --separator.")
    # Blanks would split any long title into enough names.
    widths = range(width, width + 1 if separator == " " else sys.maxsize)
    above = max((n for n in rows if n < start and len(rows[n]) in widths), default=0)
    return Layout(separator, rows.get(above, []), above, titles, data)


def _fields(line: str, separator: str) -> list[str]:
    return split(line.partition(" # ")[0], separator)


def _separator(sample: Lines, options: Options) -> str:
    """The first under which most lines hold a point; one that also splits a header is better."""
    candidates = SEPARATORS.replace(",", "") if options.decimal == "," else SEPARATORS
    if options.decimal == "," and any('"' in line for line in sample.values()):
        candidates = SEPARATORS

    def merit(separator: str) -> tuple[bool, bool, int]:
        rows = [_fields(line, separator) for line in sample.values()]
        names = max((header_score(row, options) for row in rows), default=0)
        if separator == "\t" and names < options.dim and any(map(_is_several, chain(*rows))):
            return False, False, 0
        # A lone "0,5" is one number only below a header of one name, or at the user's word.
        alone = options.decimal == "," or (names == 1 and len(rows[0]) == 1)
        points = sum(
            sum(map(is_number, row)) >= options.dim and (len(row) > 1 or alone or "," not in row[0])
            for row in rows
        )
        # With no point at all, the most numbers make the best message.
        return points > 0, names >= options.dim, points or sum(map(is_number, chain(*rows)))

    merits = {separator: merit(separator) for separator in candidates}
    best = max(merits.values())
    # A title or a bad row must not tip the balance, so half of the best count is enough.
    return next(s for s, m in merits.items() if m[:2] == best[:2] and 2 * m[2] >= best[2])


def _is_several(field: str) -> bool:
    """Whether blanks split `field` into numbers, as where someone aligned with blanks and tabs."""
    return " " in field and not is_number(field) and all(map(is_number, field.split()))


def _named_header(rows: dict[int, list[str]], options: Options) -> int:
    """The line above the data that names most coordinates, or 0."""
    best = 1
    line = 0
    for number, fields in rows.items():
        score = header_score(fields, options)
        numbers = sum(map(is_number, fields))
        # One x beside numbers may be a point's label.
        if numbers >= options.dim and score < max(options.dim, 2):
            # Past a header this is data. Before one it may be a title, such as "Run,7".
            if line or numbers == len(fields):
                break
        elif score >= best:
            best = score
            line = number
    if not line or best >= options.dim:
        return line
    # A title may hold an x as well, but would not have as many fields as the next line.
    below = next((fields for number, fields in rows.items() if number > line), rows[line])
    return line if len(below) == len(rows[line]) else 0


def _is_data(fields: list[str], header_line: int) -> bool:
    """Below a header only a row of units is not. Elsewhere, anything that resembles a value is."""
    if header_line and not all(map(_LIKE_A_UNIT.fullmatch, fields)):
        return True
    return any(is_number(field) or _LIKE_A_VALUE.fullmatch(field) for field in fields)


def _header_in_comment(
    lines: list[str], separator: str, width: int, options: Options
) -> tuple[list[str], int] | None:
    """NumPy and COMSOL write the header as a comment, and not always with the rows' separator."""
    for number, line in reversed(list(enumerate(lines, 1))):
        if not (mark := COMMENT.match(line)):
            continue
        text = line[mark.end() :]
        # The last reading keeps a unit with its name, as in "x (m)  y (m)".
        readings = [split(text, s) for s in separator + SEPARATORS]
        readings += [re.findall(r"\S+(?: [\[(]\S*[\])])?", text), split(line, separator)]
        named = [fields for fields in readings if header_score(fields, options) >= options.dim]
        for fields in named:
            if len(fields) == width or not width:
                return fields, number
        if not options.columns and any(header_score(f, options) == len(f) > 1 for f in named):
            raise InputError(
                f"Line {number}, {quoted(line)}, names columns, but the rows have {width} fields. "
                f"Choose the coordinates, as in {options.example}."
            )
    return None
