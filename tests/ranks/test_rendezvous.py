"""What a billion cells on ten thousand ranks would ask of the exchange."""

from tests.support.processes import run_python

SCRIPT = """
from mpi4py import MPI
import numpy as np
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.ranks import mpi
from dolfinx_mlp.ranks.rendezvous import Rendezvous

mpi.RADIX = 2
team, peers = mpi.team_of(MPI.COMM_WORLD), set()
swap, offset = team.swap, team.offset
team.swap = lambda out, into: peers.update(peer for peer, _ in out) or swap(out, into)
arrived = team.route(np.arange(team.size)).forward(100 * team.rank + np.arange(team.size))
assert sorted(arrived) == [100 * rank + team.rank for rank in range(team.size)]
assert len(peers - {team.rank}) == 3

assert team.offset(2**40) == team.rank * 2**40 and team.total(2**40) == team.size * 2**40
team.offset = lambda count: 2**40 + offset(count)
keys = np.array([[0], [1 + team.rank], [0]])
groups = Rendezvous(team, keys)
counts = groups.reduce(np.ones((3, 1)), group_sum)
assert counts.ravel().tolist() == [2 * team.size, 1, 2 * team.size]
numbers = np.concatenate(team.gather(groups.numbers[groups.leads], None))
assert sorted(numbers) == list(range(2**40, 2**40 + team.size + 1))
"""


def test_few_peers_and_numbers_past_32_bits():
    run_python("-m", "mpi4py", "-c", SCRIPT, ranks=7)
