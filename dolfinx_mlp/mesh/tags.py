"""The numbers and names by which a user chooses cells and facets."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from dolfinx_mlp.arrays import shown
from dolfinx_mlp.errors import InputError, InputTypeError

NO_TAG = -1
MAX_TAG = 2**31 - 1
MOST_TAGS_LISTED = 40

Tag: TypeAlias = int | str | Iterable[int | str]


class TagName(NamedTuple):
    """A name for the tag `number` among the entities of dimension `dim`."""

    name: str
    dim: int
    number: int


def read_tag_names(names: Mapping[str, tuple[int, int]] | None) -> tuple[TagName, ...]:
    """Check a user's `tag_names`."""
    if names is None:
        return ()
    example = 'as in {"inlet": (1, 7)}'
    if not isinstance(names, Mapping):
        raise InputTypeError(f"tag_names must be a dictionary, {example}, not {shown(names)}.")
    checked = []
    for name, pair in names.items():
        is_pair = isinstance(pair, tuple | list | np.ndarray) and np.shape(pair) == (2,)
        if not (isinstance(name, str) and is_pair and all(map(_is_number, pair)) and pair[0] >= 0):
            raise InputTypeError(
                f"tag_names must give each name a dimension and a number, {example}. It has "
                f"{shown(name)}: {shown(pair)}."
            )
        checked.append(TagName(name, int(pair[0]), int(pair[1])))
    return tuple(sorted(checked))


def _is_number(tag: object) -> bool:
    is_integer = isinstance(tag, int | np.integer) and not isinstance(tag, bool)
    return is_integer and abs(int(tag)) <= MAX_TAG  # type: ignore[call-overload]


def _is_pair(tag: object) -> bool:
    return isinstance(tag, tuple) and hasattr(tag, "dim")


class TagSet(NamedTuple):
    """The tags that a mesh has on its cells, or on its facets.

    Attributes:
        kind: "cell" or "facet".
        dim: The dimension of those.
        numbers: Ascending, of all ranks.
        names: Of all dimensions.
    """

    kind: str
    dim: int
    numbers: tuple[int, ...]
    names: tuple[TagName, ...]

    def __str__(self) -> str:
        words = []
        for number in self.numbers:
            own = [
                each.name for each in self.names if (each.dim, each.number) == (self.dim, number)
            ]
            words.append(f"{number} ({', '.join(own)})" if own else str(number))
        if len(words) > MOST_TAGS_LISTED:
            words[MOST_TAGS_LISTED:] = [f"and {len(words) - MOST_TAGS_LISTED:,} more"]
        return ", ".join(words)

    def find(self, tag: Tag) -> tuple[int, ...]:
        """The ascending numbers that a user's `tag` stands for."""
        tags: list[object] = [tag]
        if isinstance(tag, np.ndarray):
            tags = tag.ravel().tolist()
        # Gmsh's pair of a dimension and a number is one tag, and no list of two.
        elif isinstance(tag, Iterable) and not (isinstance(tag, str | bytes) or _is_pair(tag)):
            tags = list(tag)
        if not tags:
            raise InputError(f"The list of {self.kind} tags is empty. {self._choices()}")
        return tuple(sorted({self._number_of(each) for each in tags}))

    def _number_of(self, tag: object) -> int:
        if isinstance(tag, str):
            pairs = [(each.dim, each.number) for each in self.names if each.name == tag]
        elif isinstance(tag, tuple) and _is_pair(tag):
            pairs = [(tag[0], tag[1])]
        elif isinstance(tag, int | np.integer) and not isinstance(tag, bool):
            pairs = [(self.dim, int(tag))]
        else:
            raise InputTypeError(
                f"A tag is a number, a name or a list of those, not {shown(tag)}. {self._choices()}"
            )
        for dim, number in pairs:
            if dim != self.dim:
                raise InputError(
                    f"The tag {tag!r} is of dimension {dim}, and the {self.kind}s have dimension "
                    f"{self.dim}. {self._choices()}"
                )
            if number in self.numbers:
                return number
        raise InputError(f"This mesh has no {self.kind} tag {shown(tag)}. {self._choices()}")

    def _choices(self) -> str:
        if self.numbers:
            return f"Its {self.kind} tags are {self}."
        return (
            f"It has no {self.kind} tags. Pass them to convert(u, tags=...); files of formats 1 "
            "to 3 do not hold any."
        )
