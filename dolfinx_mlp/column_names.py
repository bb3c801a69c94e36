"""Which names of columns stand for coordinates, in a file or a data frame."""

import re
import unicodedata
from collections import defaultdict

UNIT = r"(?:\[[^\]]*\]|\([^)]*\)|[kcdmµμun]?m|ft|in|met(?:er|re)s?)"
_WORD = r"(?:points?|coord(?:inate)?s?|pos(?:ition)?|loc(?:ation)?)"
_NAME = re.compile(
    rf"(?:(?:{_WORD}[ _.:-]*)?(?P<letter>[xyz])(?:[ _.-]*{_WORD})?"
    rf"|(?P<stem>[xy]|{_WORD})[ _.:\[]*(?P<number>\d)\]?)"
    rf"(?:[ _/,]*(?=[\[(]){UNIT}|[ _/,]+(?:in )?{UNIT})?:?"
)


def name_key(name: str) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("' ").split())


def named_axes(header: list[str]) -> list[list[tuple[int, int]]]:
    """For each scheme of names in `header`, such as x, y or x0, x1, its axes and columns."""
    schemes = defaultdict(list)
    for column, name in enumerate(header):
        if match := _NAME.fullmatch(name_key(name)):
            axis = "xyz".index(match["letter"]) if match["letter"] else int(match["number"])
            schemes[match["stem"]].append((axis, column))
    # Beside y1, x1 and x2 are two points' abscissae, and not the axes of one point.
    if schemes.pop("y", None):
        schemes.pop("x", None)
    for stem, axes in schemes.items():
        if stem and min(axes)[0] == 1 and stem != "points":
            axes[:] = [(axis - 1, column) for axis, column in axes]
    return [sorted(axes) for axes in schemes.values()]


def coordinate_columns(header: list[str], dim: int, most: int) -> list[int] | None:
    """The columns of from `dim` to `most` coordinates, if `header` names each just once."""
    whole = [axes for axes in named_axes(header) if len(axes) >= dim]
    if len(whole) != 1:
        return None
    axes = [axis for axis, _ in whole[0]]
    return [column for _, column in whole[0]] if axes == list(range(most))[: len(axes)] else None
