"""Finding equal rows of an array, and reducing over the groups that they form."""

from collections.abc import Sequence

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import inlined, kernel, prefetch

# Sorting one index takes about as long as passing over this many flags.
SORTING_COST = 16


def as_keys(rows: Array) -> Array:
    """Rows of 64-bit numbers `(n, w)` as integers that are equal when the numbers are."""
    rows = rows + 0 if rows.dtype.kind == "f" else rows  # adding zero turns -0.0 into 0.0
    return np.ascontiguousarray(rows).view(np.int64)


@inlined
def mix(state: np.uint64, word: np.int64) -> np.uint64:
    """Fold `word` into a hash, with the finalizer of Steele, Lea and Flood's SplitMix64."""
    bits = (state ^ np.uint64(word)) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def hash_rows(keys: Array, salt: int) -> Array:
    """A uint64 hash `(n,)` of each row of `keys` `(n, w)`."""
    hashes = np.empty(len(keys), np.uint64)
    for row in range(len(keys)):
        state = np.uint64(salt)
        for column in range(keys.shape[1]):
            state = mix(state, keys[row, column])
        hashes[row] = state
    return hashes


def label_rows(rows: Array) -> tuple[Array, Array]:
    """Number the distinct rows of `rows` `(n, w)` as they first appear, in linear time.

    Returns:
        Each row's label `(n,)`, and the first row with each label.
    """
    keys = as_keys(rows)
    table = np.zeros(1 << int(1.5 * len(keys) + 1).bit_length(), np.int32)
    labels = np.empty(len(keys), np.int32)
    first = np.empty(len(keys), np.int32)
    count = _label(keys, hash_rows(keys, 0).view(np.int64), table, labels, first)
    return labels, first[:count].copy()


@kernel
def _label(keys: Array, hashes: Array, table: Array, labels: Array, first: Array) -> int:
    """Look each row up in a hash `table`, whose slots hold a label plus one, or zero."""
    last_slot = len(table) - 1
    count = 0
    for row in range(len(keys)):
        prefetch(table, hashes[min(row + 16, len(keys) - 1)] & last_slot)
        slot = hashes[row] & last_slot
        while table[slot]:
            other = first[table[slot] - 1]
            same = True
            for column in range(keys.shape[1]):
                same &= keys[row, column] == keys[other, column]
            if same:
                break
            slot = (slot + 1) & last_slot
        if not table[slot]:
            first[count] = row
            count += 1
            table[slot] = count
        labels[row] = table[slot] - 1
    return count


def compact(indices: Array, size: int) -> tuple[Array, Array]:
    """The entries of `range(size)` that `indices` uses, and `indices` renumbered into them."""
    if indices.size * SORTING_COST < size:
        used, places = np.unique(indices, return_inverse=True)
        return used, places.reshape(indices.shape).astype(np.int32)
    used = np.zeros(size, bool)
    used[indices] = True
    if used.all():
        return np.arange(size), np.asarray(indices, np.int32)
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[indices]


def join_numbered(numbers: Sequence[Array], indices: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Merge tables whose rows have `numbers`, and into each of which some `indices` point.

    Returns:
        The distinct numbers, ascending; a row with each, among those of all tables, one after the
        other; and all the indices, as places among the distinct numbers.
    """
    stacked = np.concatenate(numbers)
    distinct, kept, new_rows = np.unique(stacked, return_index=True, return_inverse=True)
    new_rows = new_rows.astype(np.int32)
    renumbered = []
    start = 0
    for own_numbers, own_indices in zip(numbers, indices, strict=True):
        renumbered.append(new_rows[start:].take(own_indices))
        start += len(own_numbers)
    return distinct, kept, np.concatenate(renumbered)


def runs(starts: Array, sizes: Array) -> Array:
    """The ranges that begin at `starts` `(n,)` and have `sizes` `(n,)`, one after the other."""
    return np.repeat(starts - sizes.cumsum() + sizes, sizes) + np.arange(sizes.sum())


@inlined
def row_precedes(left: Array, i: int, right: Array, j: int) -> bool:
    """Whether `left[i]` comes before `right[j]` in lexicographic order."""
    column = 0
    while column < left.shape[1] - 1 and left[i, column] == right[j, column]:
        column += 1
    return left[i, column] < right[j, column]


def group_order(labels: Array, count: int) -> tuple[Array, Array]:
    """The stable order `(n,)` that sorts `labels`, and how many `(count,)` there are of each."""
    places, sizes = group_places(labels, count)
    return place_rows(np.arange(len(labels))[:, None], places)[:, 0], sizes


def group_places(labels: Array, count: int) -> tuple[Array, Array]:
    """As `group_order`, with each row's place `(n,)` in that order."""
    places = np.empty(len(labels), np.int64)
    sizes = np.zeros(count, np.int64)
    _find_places(labels, sizes, np.zeros(count, np.int64), places)
    return places, sizes


@kernel
def _find_places(labels: Array, sizes: Array, next_places: Array, places: Array) -> None:
    for row in range(len(labels)):
        sizes[np.uint64(labels[row])] += 1
    for label in range(1, len(sizes)):
        next_places[label] = next_places[label - 1] + sizes[label - 1]
    for row in range(len(labels)):
        places[row] = next_places[np.uint64(labels[row])]
        next_places[np.uint64(labels[row])] += 1


def place_rows(rows: Array, places: Array) -> Array:
    """`rows` `(n, w)` moved to their `places`. Taking those places moves them back."""
    moved = np.empty(rows.shape, rows.dtype)
    _place_rows(rows, places, moved)
    return moved


@kernel
def _place_rows(rows: Array, places: Array, moved: Array) -> None:
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            moved[np.uint64(places[row]), column] = rows[row, column]


@kernel
def group_max(labels: Array, count: int, rows: Array) -> Array:
    """The columnwise maximum `(count, w)` of the `rows` `(n, w)` with each label."""
    result = np.full((count, rows.shape[1]), -np.inf)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            result[labels[row], column] = max(result[labels[row], column], rows[row, column])
    return result


@kernel
def group_sum(labels: Array, count: int, rows: Array) -> Array:
    """The sum `(count, w)` of the `rows` `(n, w)` with each label."""
    result = np.zeros((count, rows.shape[1]), rows.dtype)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            result[labels[row], column] += rows[row, column]
    return result


@kernel
def group_first(labels: Array, count: int, rows: Array) -> Array:
    """The lexicographically first `(count, w)` of the `rows` with each label; inf if none."""
    result = np.full((count, rows.shape[1]), np.inf)
    for row in range(len(rows)):
        if row_precedes(rows, row, result, labels[row]):
            for column in range(rows.shape[1]):
                result[labels[row], column] = rows[row, column]
    return result


def group_argmin(labels: Array, count: int, scores: Array) -> Array:
    """For each label that occurs, the first of its entries with the lowest of `scores` `(n,)`."""
    ranked = np.column_stack([scores, np.arange(len(scores), dtype=float)])
    best = group_first(labels, count, ranked)[:, 1]
    return best[np.isfinite(best)].astype(np.int64)
