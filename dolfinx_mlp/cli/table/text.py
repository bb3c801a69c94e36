"""From bytes to lines, and from lines to fields."""

import codecs
import csv
import re
from collections.abc import Iterable
from typing import Any

from dolfinx_mlp.errors import InputError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook, .npz or zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
}
# A spreadsheet's errors, such as #N/A, #DIV/0! and #####, are values and not comments.
COMMENT = re.compile(r"\s*(?:#(?!N/?[AVD]\b|[A-Z/0]+[!?]|#{2,}[,;\t]\s*[-\d#])#*|%|//|!|```)")
_BINARY = re.compile(r"[\x01-\x08]")
_BLANKS_AFTER_QUOTE = re.compile(r'" +(?=[,;|\t\n])')


def decode(data: bytes) -> list[str]:
    """The lines of `data`, without their ends."""
    for start, kind in OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"It is {kind}. Save the points as CSV or .npy.")
    text = _characters(data)
    if _BINARY.search(text, 0, 4096):
        raise InputError("It is binary, and not text. Save the points as CSV or .npy.")
    # Marks also stand inside files that were joined; Ctrl-Z ends a file from DOS.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    # Fixed-width exports pad with NUL.
    text = text.replace("\0", " ")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _BLANKS_AFTER_QUOTE.sub('"', text + "\n").split("\n")


def _characters(data: bytes) -> str:
    marked = [name for name in WIDE_ENCODINGS if data.startswith("\ufeff".encode(name))]
    name = marked[0] if marked else max(WIDE_ENCODINGS, key=lambda n: _ascii_count(data, n))
    # Without a mark, wide text shows in that most of it reads as ASCII.
    if marked or 2 * _ascii_count(data, name) > _ascii_count(data, "ascii"):
        try:
            return data.decode(name)
        except UnicodeDecodeError:
            raise InputError(
                f"It is binary, or damaged {name.upper()} text. Save the points as CSV or .npy."
            ) from None
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Code pages agree on digits and separators, so which one this is changes no number.
        return data.decode("cp1252", errors="replace")


def _ascii_count(data: bytes, encoding: str) -> int:
    return sum("\t" <= c <= "~" for c in data[:4096].decode(encoding, errors="ignore"))


def reader(lines: Iterable[str], separator: str, strict: bool = True) -> Any:
    """A `csv.reader`. The separator " " stands for any run of blanks and tabs."""
    if separator == " ":
        lines = map(" ".join, map(str.split, lines))
    lines = map("{}\n".format, lines)  # a quoted field keeps its line breaks
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def split(line: str, separator: str) -> list[str]:
    """The trimmed fields of one line, up to the last that holds something."""
    try:
        return trimmed(next(reader([line], separator, strict=False), []))
    except csv.Error:  # too long for a field, which the reading of the rows will report
        return [line]


def trimmed(row: list[str]) -> list[str]:
    """`row` without blanks around its fields, and without empty fields at its end."""
    fields = [field.strip() for field in row]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def quoted(text: str) -> str:
    """A piece of the file, short enough for a message."""
    return repr(text if len(text) <= 50 else text[:47] + "...")
