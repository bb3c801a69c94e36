"""The command `dolfinx-mlp`. It works on saved networks, and needs neither DOLFINx nor MPI."""
