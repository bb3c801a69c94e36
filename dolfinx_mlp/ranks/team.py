"""What the rest of the package asks of a group of ranks, answered here for one process."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError

T = TypeVar("T")


class Route:
    """A way from each row of an array to a chosen rank, and back. Its calls are collective."""

    def forward(self, rows: Array) -> Array:
        """Send `rows` `(sent, ...)`; return those `(arrived, ...)` that came here."""
        return rows

    def backward(self, replies: Array) -> Array:
        """Answer each row that arrived; return the answers `(sent, ...)` in the sender's order."""
        return replies


class Team:
    """A team of one. `MpiTeam` overrides each call with a collective one."""

    rank = 0
    size = 1

    def allreduce(self, values: ArrayLike, how: Literal["min", "max", "sum"]) -> Array:
        """Combine a small array entry by entry."""
        return np.asarray(values)

    def least(self, item: T) -> T:
        """The least of the ranks' small, comparable items."""
        return item

    def offset(self, count: int) -> int:
        """The sum of `count` over the ranks before this one."""
        return 0

    def broadcast(self, item: T, root: int = 0) -> T:
        """The root's `item`."""
        return item

    def gather(self, item: T, root: int | None) -> list[T]:
        """Every rank's `item` on `root` and nothing elsewhere; on all ranks if `root` is None."""
        return [item]

    def route(self, destinations: Array) -> Route:
        """Plan to send row `i` to rank `destinations[i]`."""
        return Route()

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks what the block raises on any. The block must not communicate."""
        yield

    def any(self, flag: object) -> bool:
        """Whether `flag` holds on some rank."""
        return bool(self.allreduce(int(bool(flag)), "max"))

    def all(self, flag: object) -> bool:
        """Whether `flag` holds on every rank."""
        return not self.any(not flag)

    def total(self, count: int | np.integer) -> int:
        """The sum of `count` over the ranks."""
        return int(self.allreduce(int(count), "sum"))

    def from_root(self, work: Callable[[], T]) -> T:
        """The result of `work` on rank 0, which alone does it. What it raises is raised on all."""
        with self.together():
            results = [work()] if self.rank == 0 else []
        return self.broadcast(results)[0]

    def check_same(self, item: object, what: str) -> None:
        """Refuse an argument that differs between ranks, which would leave some waiting."""
        first = self.broadcast(item)
        with self.together():
            if item != first:
                raise InputError(
                    f"{what} must be the same on every rank, but rank 0 has {first} "
                    f"and rank {self.rank} has {item}."
                )


def larger(one: Team, other: Team) -> Team:
    """Of the teams of two meshes, one of which may be whole on each rank, that with all ranks."""
    return max(one, other, key=lambda team: team.size)
