"""Call what most programs call, on each common kind of cell, so that its kernels are cached."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_mlp as dm

comm, kinds = MPI.COMM_WORLD, mesh.CellType
domains = [mesh.create_unit_interval(comm, 64)]
domains += [mesh.create_unit_square(comm, 8, 8, k) for k in (kinds.triangle, kinds.quadrilateral)]
domains += [mesh.create_unit_cube(comm, 4, 4, 4, k) for k in (kinds.tetrahedron, kinds.hexahedron)]
for domain in domains:
    dim = domain.topology.dim
    x = np.vstack([np.random.default_rng(0).random((5000, dim)), domain.geometry.x[:, :dim]])
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    net = dm.convert(u)
    net.gradient(x)
    net(1.1 * x, outside="nearest")
    net.probe(x)()
    net.assemble().forward(x[:100])
    domain.geometry.x[:, :dim] **= 1 + domain.geometry.x[:, :1] / 4  # boxes become mapped cells
    dm.convert(u)(x)
