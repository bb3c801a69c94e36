"""Saves the network of 2·x over FOLDER, and meets a fault on its way: FOLDER FAULT NUMBER [mpi].

With "kill", the last rank is killed at its NUMBER-th call that changes the disk. With "full", its
files cannot grow past NUMBER bytes.
"""

import os
import resource
import signal
import sys

import dolfinx_mlp as dm


def main(folder, fault, number, mpi=None):
    comm = __import__("mpi4py.MPI").MPI.COMM_WORLD if mpi else None
    net = dm.load(f"{folder}-new", comm)
    net.save(f"{folder}-warm-up")
    calls = iter(range(int(number)))

    def dying(call):
        def wrapper(*args, **kwargs):
            if next(calls, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)
            return call(*args, **kwargs)

        return wrapper

    if comm is None or comm.rank == comm.size - 1:
        if fault == "kill":
            os.fsync, os.replace, os.unlink = map(dying, (os.fsync, os.replace, os.unlink))
        else:
            resource.setrlimit(resource.RLIMIT_FSIZE, (int(number), int(number)))
    try:
        net.save(folder)
    except dm.Error as error:
        print(f"refused: {error}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
