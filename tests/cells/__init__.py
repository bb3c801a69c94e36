from mpi4py import MPI  # noqa: F401 - the wheel of DOLFINx needs it loaded first
