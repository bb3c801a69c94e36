"""From DOLFINx to cells and lattice values. No other folder imports dolfinx, ufl or basix."""
