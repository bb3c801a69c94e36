"""Watertight layers on boxes, and as the sum of the ranks' parts."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import grid, nodes_of, sheared
from tests.support.meshes import near_faces
from tests.support.witness import multiplied_out, relative_error, same_hidden_layers


@pytest.mark.parametrize(
    "cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism"]
)
def test_the_parts_sum_to_the_function_in_the_shell(cell, common_folder):
    alone, shared = (grid(cell, 3, sheared, hole=True, comm=c) for c in (MPI.COMM_SELF, fem.COMM))
    serial, net = (
        dm.convert(
            3 + ufl.SpatialCoordinate(d)[0] * ufl.SpatialCoordinate(d)[1], construction="watertight"
        )
        for d in (alone, shared)
    )
    corners = nodes_of(alone)[..., : net.dim]
    mesh = corners.reshape(-1, net.dim), np.arange(corners[..., 0].size).reshape(len(corners), -1)
    x = near_faces(mesh, 3000, np.random.default_rng(0))
    expected = 3 + x[:, 0] * x[:, 1]
    assert relative_error(fem.COMM.allreduce(multiplied_out(net.local, x)), expected) < 1e-10
    net.save(common_folder)
    layers = dm.load(common_folder).layers()
    assert net.widths == serial.widths == layers.W20.shape[::-1]
    assert same_hidden_layers(layers, serial.assemble().layers())
    u = fem.random_function(shared, ("DG", 1))
    report = dm.verify(dm.convert(u, construction="watertight"), u)
    assert report and not report.shell
