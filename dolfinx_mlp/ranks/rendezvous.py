"""Equal keys meet on the rank that their hash names, wherever they come from."""

from collections.abc import Callable

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import as_keys, hash_rows, label_rows
from dolfinx_mlp.kernels.jit import kernel
from dolfinx_mlp.ranks.team import Team

# One of the reductions in `groups`: (labels, count, rows) -> one row for each label.
Reduction = Callable[[Array, int, Array], Array]


# The answer to a key is its number, with these flags below it.
LEADS = 1
IS_SHARED = 2
FLAG_BITS = 2


class Rendezvous:
    """Groups of items with equal keys `(items, w)`, across ranks. Its calls are collective.

    Attributes:
        labels: `(items,)`, each item's group among the `count` that this rank has.
        first: `(count,)`, the first local item of each group.
        numbers: `(count,)`, each group's global number, below `total`.
        leads: `(count,)`, true on exactly one of the ranks that have the group.
    """

    def __init__(self, team: Team, keys: Array) -> None:
        self.labels, self.first = label_rows(keys)
        self.count = len(self.first)
        self.total = self.count
        self.numbers = np.arange(self.count)
        self.leads = np.ones(self.count, bool)
        self._alone = team.size == 1
        if self._alone:
            return
        distinct = as_keys(keys.take(self.first, axis=0))
        owners = _owners(hash_rows(distinct, 1), team.size)
        route = team.route(owners)
        slots, first_arrival = label_rows(route.forward(distinct))
        replies = route.backward(_replies(slots, first_arrival, team.offset(len(first_arrival))))
        self.total = team.total(len(first_arrival))
        self.numbers = replies >> FLAG_BITS
        self.leads = replies & LEADS != 0
        # Most groups are on one rank only, and never travel again.
        self._shared = np.flatnonzero(replies & IS_SHARED)
        self._route = team.route(owners[self._shared])
        self._slots, self._owned = label_rows(self._route.forward(self.numbers[self._shared, None]))

    def merge(self, partial: Array, reduction: Reduction) -> Array:
        """Finish in place a reduction `(count, w)` that covers this rank's items alone."""
        if not self._alone:
            arrived = self._route.forward(partial[self._shared])
            whole = reduction(self._slots, len(self._owned), arrived)
            partial[self._shared] = self._route.backward(whole[self._slots])
        return partial

    def reduce(self, rows: Array, reduction: Reduction) -> Array:
        """For each item, the reduction `(items, w)` of `rows` `(items, w)` over its whole group."""
        partial = reduction(self.labels, self.count, np.ascontiguousarray(rows))
        return self.merge(partial, reduction).take(self.labels, axis=0)


@kernel
def _owners(hashes: Array, ranks: int) -> Array:
    owners = np.empty(len(hashes), np.int32)
    for row in range(len(hashes)):
        owners[row] = np.int64(hashes[row] >> np.uint64(32)) * ranks >> 32
    return owners


@kernel
def _replies(slots: Array, first_arrival: Array, first_number: int) -> Array:
    """One word answers each key: its number, whether it is shared, and whether it leads."""
    replies = np.empty(len(slots), np.int64)
    for row in range(len(slots)):
        first = first_arrival[slots[row]]
        reply = (first_number + slots[row]) << FLAG_BITS
        if first == row:
            replies[row] = reply | LEADS
        else:
            replies[row] = reply | IS_SHARED
            replies[first] = reply | IS_SHARED | LEADS
    return replies
