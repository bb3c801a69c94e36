"""A team on an MPI communicator."""

import os
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import count
from math import prod
from typing import Literal, cast
from weakref import WeakSet

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import Error, InputTypeError
from dolfinx_mlp.kernels.groups import group_places, place_rows
from dolfinx_mlp.ranks.team import Route, T, Team

# A rank talks to fewer than this many others per hop, so messages grow as ranks·log(ranks).
RADIX = 128
# MPI before version 4 counts in 32 bits.
MAX_MESSAGE_BYTES = 2**30
COMM_SELF = MPI.COMM_SELF

# Windows has no sched_yield, and there a sleep of no time does the same.
_give_way = getattr(os, "sched_yield", partial(time.sleep, 0))
_teams: WeakSet["MpiTeam"] = WeakSet()
_serials = count()


def team_of(comm: object) -> Team:
    """The team on `comm`. Collective the first time, then kept until `comm` is freed."""
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputTypeError(f"comm must be an mpi4py communicator with this rank, not {comm!r}.")
    team = cast(Team | None, comm.Get_attr(_team_key()))
    if team is None:
        team = _shared_team(comm) if comm.size > 1 else Team()
        comm.Set_attr(_team_key(), team)
    return team


def world_team() -> Team:
    """The team of all ranks that the launcher has started. Collective."""
    return team_of(MPI.COMM_WORLD)


def communicator_of(team: Team) -> MPI.Intracomm:
    """A communicator of the team's ranks."""
    return team.comm if isinstance(team, MpiTeam) else MPI.COMM_SELF


def are_congruent(one: MPI.Comm, other: MPI.Comm) -> bool:
    """Whether two communicators have the same ranks in the same order."""
    return MPI.Comm.Compare(one, other) in (MPI.IDENT, MPI.CONGRUENT)


def _shared_team(comm: MPI.Intracomm) -> "MpiTeam":
    """Each mesh has a communicator of its own, and MPI has too few for a team on each."""
    alike = [team for team in _teams if are_congruent(comm, team.comm)]
    team = max(alike, key=lambda team: team.serial, default=None)
    # The largest serial and minus the least show whether all ranks have found the same team.
    serials = np.array([1, -1]) * (team.serial if team else -1)
    _wait([comm.Iallreduce(MPI.IN_PLACE, serials, MPI.MAX)])
    return team if team and serials[0] == -serials[1] else MpiTeam(comm)


@cache
def _team_key() -> int:
    return MPI.Comm.Create_keyval()


def _wait(requests: list[MPI.Request]) -> None:
    # MPI's own wait spins, which starves the awaited rank where ranks outnumber cores.
    while not MPI.Request.Testall(requests):
        _give_way()


class MpiTeam(Team):
    """Ranks that talk on a duplicate of the user's communicator, apart from the user's messages."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()
        self.rank = comm.rank
        self.size = comm.size
        self.bytes_routed = 0
        self.bytes_sent = 0
        self.serial = self.broadcast(next(_serials))
        _teams.add(self)

    def __del__(self, finalized: Callable[[], bool] = MPI.Is_finalized) -> None:
        if not finalized():
            self.comm.Free()

    def allreduce(self, values: ArrayLike, how: Literal["min", "max", "sum"]) -> Array:
        mine = np.array(values, order="C")
        result = np.empty_like(mine)
        operation = {"min": MPI.MIN, "max": MPI.MAX, "sum": MPI.SUM}[how]
        _wait([self.comm.Iallreduce(mine, result, operation)])
        return result

    def least(self, item: T) -> T:
        return self.comm.allreduce(item, MPI.MIN)

    def offset(self, count: int) -> int:
        mine = np.array([count], np.int64)
        before = np.zeros(1, np.int64)
        _wait([self.comm.Iexscan(mine, before)])
        return int(before[0]) if self.rank else 0

    def broadcast(self, item: T, root: int = 0) -> T:
        return pkl5.Intracomm(self.comm).bcast(item, root)

    def gather(self, item: T, root: int | None) -> list[T]:
        items = pkl5.Intracomm(self.comm).gather(item, root or 0)
        return (self.broadcast(items) if root is None else items) or []

    def route(self, destinations: Array) -> Route:
        return _RelayRoute(self, destinations) if self.size > 1 else Route()

    @contextmanager
    def together(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        first = int(self.allreduce(self.size if failure is None else self.rank, "min"))
        if first < self.size:
            shared = self.broadcast(_portable(failure), first)
            raise failure if self.rank == first else shared  # type: ignore[misc]

    def swap(self, outgoing: list[tuple[int, Array]], incoming: list[tuple[int, Array]]) -> None:
        """Send and fill contiguous arrays, each paired with its peer's rank."""
        requests: list[MPI.Request] = []
        for post, messages in ((self.comm.Irecv, incoming), (self.comm.Isend, outgoing)):
            for peer, array in messages:
                data = array.reshape(-1).view(np.uint8)
                requests += [
                    post([data[start : start + MAX_MESSAGE_BYTES], MPI.BYTE], peer, 0)
                    for start in range(0, len(data), MAX_MESSAGE_BYTES)
                ]
        self.bytes_routed += sum(array.nbytes for _, array in outgoing)
        self.bytes_sent += sum(array.nbytes for peer, array in outgoing if peer != self.rank)
        _wait(requests)


def _portable(error: Exception | None) -> Exception | None:
    """`error`, or a stand-in if it would not survive the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return Error(f"{type(error).__name__}: {error}")


class _Hop:
    """Moves each row forward by `stride` times its digit."""

    def __init__(self, team: MpiTeam, digits: Array, stride: int) -> None:
        steps = range(0, min(team.size, RADIX * stride), stride)
        self._team = team
        self._targets = [(team.rank + step) % team.size for step in steps]
        self._sources = [(team.rank - step) % team.size for step in steps]
        self._places, self._sent = group_places(digits, len(steps))
        ones = np.ones(len(steps), np.int64)
        self._received = self._move(self._sent, self._targets, ones, self._sources, ones)

    def _move(
        self, rows: Array, targets: list[int], sent: Array, sources: list[int], received: Array
    ) -> Array:
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        if prod(rows.shape[1:]):
            self._team.swap(
                list(zip(targets, np.split(rows, sent.cumsum()[:-1]), strict=True)),
                list(zip(sources, np.split(arrived, received.cumsum()[:-1]), strict=True)),
            )
        return arrived

    def forward(self, rows: Array) -> Array:
        flat = np.require(rows, requirements=["C", "W"]).reshape(len(rows), prod(rows.shape[1:]))
        rows = place_rows(flat, self._places).reshape(rows.shape)
        return self._move(rows, self._targets, self._sent, self._sources, self._received)

    def backward(self, replies: Array) -> Array:
        replies = np.ascontiguousarray(replies)
        arrived = self._move(replies, self._sources, self._received, self._targets, self._sent)
        return arrived.take(self._places, axis=0, mode="clip")


class _RelayRoute(Route):
    """Bruck's exchange: one hop for each digit of the distance from sender to receiver."""

    def __init__(self, team: MpiTeam, destinations: Array) -> None:
        self._hops = []
        distances = destinations.astype(np.int32) - team.rank
        stride = 1
        distances += (distances >> 31) & team.size  # modulo, without a division
        while stride < team.size:
            digits = distances if team.size <= RADIX else distances // stride % RADIX
            hop = _Hop(team, digits, stride)
            self._hops.append(hop)
            stride *= RADIX
            if stride < team.size:
                distances = hop.forward(distances)

    def forward(self, rows: Array) -> Array:
        for hop in self._hops:
            rows = hop.forward(rows)
        return rows

    def backward(self, replies: Array) -> Array:
        for hop in reversed(self._hops):
            replies = hop.backward(replies)
        return replies
