"""Converts fixed meshes in every ghost mode, and saves what each gives to FOLDER."""

import pickle
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import GhostMode

import dolfinx_mlp as dm
from dolfinx_mlp.ranks import mpi
from tests.support import fem
from tests.support.meshes import CONSTRUCTIONS, delaunay, shuffled, spiral, with_holes, without

COMM = MPI.COMM_WORLD
GHOST_MODES = [GhostMode.none, GhostMode.shared_facet]


def noisy():
    points, cells = dm.kuhn_mesh(2, 8)
    return points + np.random.default_rng(0).uniform(-1, 1, points.shape) * 2e-15, cells


def from_arrays(mesh):
    return lambda mode: fem.to_dolfinx(mesh, ghost_mode=mode)


CASES = {
    "square": (lambda mode: dolfinx.mesh.create_unit_square(COMM, 7, 7, ghost_mode=mode), ["auto"]),
    "cube": (
        lambda mode: dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, ghost_mode=mode),
        ["auto", "averaged"],
    ),
    "noisy": (from_arrays(noisy()), ["auto"]),
    "delaunay": (from_arrays(delaunay(3, 40)), ["auto"]),
    "l-shape": (from_arrays(without(dm.kuhn_mesh(3, 4), lambda x: x.min(axis=1) > 0.25)), ["auto"]),
    "spiral": (from_arrays(shuffled(spiral(30, 2))), CONSTRUCTIONS),
    "tunnels": (from_arrays(shuffled(with_holes(3, 2))), ["auto", "prescribed-skeleton"]),
    "two cells": (from_arrays(dm.kuhn_mesh(2, 1)), ["half-open"]),
}


def field(x):
    return np.array([np.sin(x[0] + 2 * x[1] + 3 * x[2]), x[0] * x[1]])


def main(folder):
    if COMM.size == 5:  # as on many ranks and with huge messages: relayed, and in pieces
        mpi.RADIX, mpi.MAX_MESSAGE_BYTES = 2, 256
    results = {}
    for name, (make_mesh, constructions) in CASES.items():
        for mode in GHOST_MODES:
            domain = make_mesh(mode)
            u = fem.random_function(domain, ("P", 2, (2,)))
            u.interpolate(field)
            x = np.unique(fem.from_all_ranks(fem.owned_corners(domain)).reshape(-1, 3), axis=0)
            for construction in constructions:
                net = dm.convert(u, construction=construction)
                whole, values = net.assemble(root=0), net(x if COMM.rank == 0 else [])
                if whole is not None:
                    results[name, construction, mode.name] = (whole.layers(), net.widths, x, values)
        if name == "tunnels":
            net.save(folder / "tunnels.mlp")
    if COMM.rank == 0:
        (folder / "results.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
