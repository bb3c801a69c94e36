"""Threads for kernels that release the GIL."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

from dolfinx_mlp.terminal import PATIENCE_SECONDS, progress

T = TypeVar("T")

# Below this many points a thread costs more to start than it saves.
POINTS_PER_THREAD = 2**14
# More pieces than threads, so that one slow core does not hold up the rest.
PIECES_PER_THREAD = 8
# A call on this many points may take long enough for a terminal to show its progress.
LONG_CALL = 2**22
# How MPICH, Open MPI, MVAPICH, Cray's launcher and Slurm tell the ranks on this node.
LOCAL_RANK_VARIABLES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def ranks_on_node() -> int:
    """As the launcher says. Asking MPI would start it."""
    ranks = next((os.environ[name] for name in LOCAL_RANK_VARIABLES if name in os.environ), "1")
    # Slurm writes lists such as "4(x2),3".
    first = ranks.replace("(", ",").split(",")[0]
    return int(first) if first.isdigit() else 1


def thread_count() -> int:
    """Numba's thread setting, but no more than this rank's share of the node's cores."""
    ranks = ranks_on_node()
    if ranks <= 1:
        return _numba_threads()
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    # A rank that is bound to cores of its own may use them all; otherwise the ranks share.
    bound = allowed * ranks <= cores and _launcher_binds(allowed)
    return max(1, min(_numba_threads(), allowed if bound else allowed // ranks))


def _numba_threads() -> int:
    # `get_num_threads` would start Numba's runtime, which fixes multiprocessing's start method and
    # may not survive a fork. `set_num_threads` starts it too, so until then the default holds.
    try:
        numba.threading_layer()
    except ValueError:
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


def _launcher_binds(allowed: int) -> bool:
    try:
        return len(os.sched_getaffinity(os.getppid())) > allowed
    except (AttributeError, OSError):
        return False


def in_pieces(
    work: Callable[[slice], T],
    count: int,
    cost: int = 1,
    pieces_per_thread: int = PIECES_PER_THREAD,
) -> list[T]:
    """The results of `work` on consecutive slices of `count` items, each worth `cost` points."""
    useful_threads = min(count * cost // POINTS_PER_THREAD, count // PIECES_PER_THREAD)
    threads = min(thread_count(), useful_threads) if useful_threads >= 2 else 1
    is_long = count * cost >= LONG_CALL
    if threads == 1 and not is_long:
        return [work(slice(0, count))]

    # A long call has enough pieces for its progress to be seen.
    pieces = min(max(threads * pieces_per_thread, count * cost // LONG_CALL * 4), count)
    slices = [slice(i * count // pieces, (i + 1) * count // pieces) for i in range(pieces)]
    finished = []

    def counted(piece: slice) -> T:
        result = work(piece)
        finished.append(piece)
        done(len(finished) / pieces)
        return result

    with progress("Evaluating", is_long, PATIENCE_SECONDS) as done:
        return _on_threads(counted, slices, threads) if threads > 1 else list(map(counted, slices))


def _on_threads(work: Callable[[slice], T], slices: list[slice], threads: int) -> list[T]:
    # A pool that outlived the call would be dead in a forked data loader.
    pool = ThreadPoolExecutor(threads - 1)
    try:
        futures = [pool.submit(work, piece) for piece in slices]
        # The caller, which has a core already, takes pieces from the other end.
        own = {}
        for i in reversed(range(len(slices))):
            if futures[i].cancel():
                own[i] = work(slices[i])
        return [own[i] if i in own else future.result() for i, future in enumerate(futures)]
    finally:
        pool.shutdown(cancel_futures=True)
