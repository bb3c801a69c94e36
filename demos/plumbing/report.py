"""Printing once, and checks that stop all ranks together."""

import sys

from mpi4py import MPI

import numpy as np

COMM = MPI.COMM_WORLD


def say(text):
    """Print on the first rank alone."""
    if COMM.rank == 0:
        print(text, flush=True)


def stop(reason):
    """Print the first rank's `reason` as one line, and exit with status 1. Collective."""
    if COMM.rank == 0:
        print("error:", *str(reason).split(), file=sys.stderr, flush=True)
    # mpiexec may kill the first rank as soon as another one fails.
    COMM.barrier()
    sys.exit(1)


def largest(values):
    """The largest magnitude in all ranks' `values`, or NaN if there is one. Collective."""
    return np.max(COMM.allgather(np.max(np.abs(values), initial=0)))


def check(label, differences, limit):
    """Print the largest of all ranks' `differences`; stop if it is above `limit`. Collective."""
    figure = largest(differences)
    say(f"{label + ':':<56} {figure:.1e}  (limit {limit:.1e})")
    if not figure <= limit:
        stop(f"{label} is {figure:.1e}, and should be at most {limit:.1e}.")
