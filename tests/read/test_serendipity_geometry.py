"""Meshes of 8-node quadrilaterals and 20-node hexahedra, whose edges' DOFs are no point values."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import DIMS, sheared
from tests.support.curved import reference_points
from tests.support.witness import relative_error

EQUISPACED = {
    "lagrange_variant": basix.LagrangeVariant.equispaced,
    "dpc_variant": basix.DPCVariant.simplex_equispaced,
}


def curved(x):
    return 3 + x + 0.2 * np.roll(x, 1, axis=1) ** 2


@pytest.mark.parametrize("move", [sheared, curved])
@pytest.mark.parametrize(
    ("cell", "order"), [("quadrilateral", 2), ("quadrilateral", 3), ("hexahedron", 2)]
)
def test_serendipity_geometry(cell, order, move):
    element = basix.ufl.element("serendipity", cell, order, shape=(DIMS[cell],), **EQUISPACED)
    own = element.basix_element
    nodes = own.interpolation_matrix @ move(own.points)
    cells = np.arange(own.dim, dtype=np.int64)[None]
    domain = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=nodes, e=ufl.Mesh(element))
    u = fem.random_function(domain, ("Lagrange", 2))
    net = dm.convert(u)

    reference = reference_points(cell, 20)
    basis = u.function_space.element.basix_element.tabulate(0, reference)[0, ..., 0]
    expected = basis @ u.x.array[u.function_space.dofmap.list[0]]
    assert net.has_layers == (move is sheared)
    assert relative_error(net(move(reference)), expected) < 1e-12
    raised = net.to_function(dolfinx.fem.functionspace(domain, ("Lagrange", 3)))
    assert relative_error(dm.convert(raised)(move(reference)), expected) < 1e-11
