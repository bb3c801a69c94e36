"""Work shared between ranks. Only `mpi` imports mpi4py; one process needs none."""
