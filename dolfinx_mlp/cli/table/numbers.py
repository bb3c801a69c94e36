"""From fields to floats. One decimal mark holds for the whole file."""

import re
from collections.abc import Callable

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cli.table.text import quoted
from dolfinx_mlp.errors import InputError

# Typeset and full-width signs, and the blanks and apostrophes that group digits.
_PLAIN = str.maketrans("−–－＋．\xa0\u202f\u2009’０１２３４５６７８９", "---+.   '0123456789")
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+|\d{1,3}(?:[.,' ]\d{3})+)(?:\.\d*|,\d+)?|[.,]\d+)(?:[ed][+-]?\d+)?"
    r"|[+-]?(?:nan|inf|infinity)",
    re.IGNORECASE,
)
# Spreadsheets keep a number as text with ="0.5" or '0.5.
_AS_TEXT = re.compile(r"""^(?:="(.*)"|'(.*?)'?)$""", re.MULTILINE)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_NAMES = {".": "point", ",": "comma"}

Where = Callable[[int], str]


def is_number(field: str) -> bool:
    """Whether `field` is a number under either decimal mark."""
    return bool(_NUMBER.fullmatch(_plain(field)))


def parse(fields: list[str], where: Where, decimal: str | None, wary: bool) -> Array:
    """The values `(n,)` of `fields`.

    Args:
        where: Names the place of a field in the file.
        wary: Whether 1.000 may be a thousand even if no field has a comma.
    """
    # All fields are lines of one string, so that each step is one pass in C.
    text = "\n".join(map(str.strip, fields))
    if text.count("\n") >= len(fields) > 0:
        raise _no_number(fields, next(i for i, f in enumerate(fields) if "\n" in f.strip()), where)
    text = _plain(text)
    mark = decimal or _decimal_mark(text, where, wary)
    for grouping in {".", ",", "'", " "} - {mark}:
        if grouping in text:
            pattern = rf"^[+-]?[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+(?=[{mark}]\d*$|$)"
            text = re.sub(pattern, lambda m: re.sub("[.,' ]", "", m[0]), text, flags=re.MULTILINE)
    # Python would take a point that is left over, and an underscore, as part of a number.
    text = text.replace("_", "?")
    text = text.replace(".", "?").replace(",", ".") if mark == "," else text
    remaining = iter(text.split("\n"))
    try:
        return np.fromiter(map(float, remaining), float, len(fields))
    except ValueError:
        raise _no_number(fields, len(fields) - 1 - len(list(remaining)), where, mark) from None


def _plain(text: str) -> str:
    text = text if text.isascii() else text.translate(_PLAIN)
    if "=" in text or "'" in text:
        text = _AS_TEXT.sub(r"\1\2", text)
    return _FORTRAN_EXPONENT.sub("e", text) if "d" in text or "D" in text else text


def _decimal_mark(text: str, where: Where, wary: bool) -> str:
    def find(pattern: str) -> re.Match[str] | None:
        return re.search(f"^[+-]?{pattern}$", text, re.MULTILINE)

    def place(match: re.Match[str]) -> str:
        return f"{where(text.count(chr(10), 0, match.start()))} has {quoted(match[0])}"

    marks = [mark for mark in _NAMES if mark in text]
    if "," not in marks and not wary:
        return "."
    # A proof is a number that shows the decimal mark. A doubt is one like 1,234, which does not.
    proofs = {}
    doubts = {}
    for mark in marks:
        other = "," if mark == "." else "."
        thousand = rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}"
        if proof := find(rf"(?!{thousand}$)[\d{other}' ]*[{mark}]\d*(?:[eE][+-]?\d+)?"):
            proofs[mark] = proof
        elif proof := find(rf"\d+[{mark}]\d{{3}}(?:[.,]\d+)+"):
            proofs.setdefault(other, proof)
        elif doubt := find(thousand):
            doubts[mark] = doubt
    if len(proofs) == 2:
        raise InputError(
            f"{place(proofs['.'])} and {place(proofs[',']).lower()}, so the decimal marks are "
            "mixed. Write all numbers with the same one."
        )
    for mark, doubt in doubts.items():
        if mark not in proofs:
            raise InputError(
                f"{place(doubt)}, whose {_NAMES[mark]} may mark decimals or thousands. "
                "Pass --decimal point or --decimal comma."
            )
    return next(iter(proofs), ".")


def _no_number(fields: list[str], index: int, where: Where, mark: str = ".") -> InputError:
    field = fields[index].strip()
    if not field:
        return InputError(f"{where(index)} is empty. Fill it in, write nan, or remove the row.")
    under = f" with a decimal {_NAMES[mark]}" if is_number(field) else ""
    return InputError(
        f"{where(index)} has {quoted(field)}, which is no number{under}. Mend it, start the line "
        "with # to skip it, or choose other --columns."
    )
