"""Which names of columns stand for coordinates and times, in a file or a data frame."""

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
TIME_UNIT = r"(?:[mµμun]?s|sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?|a|yrs?|years?)"
ANGLE_UNIT = r"(?:°|deg(?:rees?)?)[ _]?(?:[en]|east|north)?"
# With any other unit, a t may be a temperature or a thickness.
_TIME = re.compile(
    rf"(?:time(?:[ _/,]*(?:\[[^\]]*\]|\([^)]*\)))?|(?:t|time)"
    rf"(?:[ _/,]*[\[(]{TIME_UNIT}[\])]|[ _/,]+(?:in )?{TIME_UNIT})):?"
)
_EAST = re.compile(r"longitude|easting|(?<![a-z])(?:lon|long|lng)(?![a-z])|^east(?![a-z])")
_NORTH = re.compile(r"latitude|northing|(?<![a-z])lat(?![a-z])|^north(?![a-z])")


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


def east_and_north(header: list[str]) -> list[int]:
    """The columns of a map's x and y, such as longitude and latitude; none unless each is once."""
    keys = list(map(name_key, header))
    east = _columns_called(_EAST, keys)
    north = _columns_called(_NORTH, keys)
    return east + north if len(east) == len(north) == 1 and east != north else []


def _columns_called(pattern: re.Pattern[str], keys: list[str]) -> list[int]:
    """A plain "lat" goes before a "lat_error", in which the word is only a part."""
    plain = []
    partial = []
    for column, key in enumerate(keys):
        if pattern.fullmatch(re.sub(rf"[ _/,]*(?:{ANGLE_UNIT}|{UNIT})$", "", key)):
            plain.append(column)
        elif pattern.search(key):
            partial.append(column)
    return plain or partial


def east_first(header: list[str], columns: list[int]) -> list[int]:
    """The coordinates' `columns`, with those of `east_and_north` before the others."""
    places = east_and_north([header[column] for column in columns])
    first = [columns[place] for place in places]
    return first + [column for column in columns if column not in first]


def is_time(name: str) -> bool:
    """Whether a column's name says that it holds times. A bare T is usually a temperature."""
    return name.strip("' :") == "t" or bool(_TIME.fullmatch(name_key(name)))


def distinct_names(names: list[str]) -> list[str]:
    """`names`, where each repeat has as many underscores after it as make it new."""
    taken = set(names)
    distinct: dict[str, None] = {}
    for name in names:
        if name in distinct:
            while name in taken:
                name += "_"
            taken.add(name)
        distinct[name] = None
    return list(distinct)
