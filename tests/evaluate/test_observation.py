"""The matrix of a probe has the basis functions' values, and is built without their matrices."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.tables.dofs import DofMap
from tests.support.cells import bent, grid, nodes_of, sheared
from tests.support.curved import mapped_forward
from tests.support.witness import relative_error

CASES = {
    "Q7": ("hexahedron", bent, lambda cell: basix.ufl.element("Lagrange", cell, 7)),
    "edges and faces": ("tetrahedron", sheared, lambda cell: basix.ufl.element("N1curl", cell, 3)),
    "mapped Piola": ("quadrilateral", bent, lambda cell: basix.ufl.element("RTCF", cell, 3)),
    "blocked": ("triangle", sheared, lambda cell: basix.ufl.element("P", cell, 5, shape=(2,))),
}


@pytest.mark.parametrize("name", CASES)
def test_a_probe_needs_no_matrix_for_a_cell(name, rng, monkeypatch):
    cell, move, element = CASES[name]
    domain = grid(cell, 2, move)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, element(cell)))
    net = dm.convert(u)
    reference = rng.uniform(0.05, 0.3, (3, domain.topology.dim))
    x = mapped_forward(domain, reference)
    probe = net.probe(x)

    monkeypatch.delattr(DofMap, "multiplied_out")
    u.x.array[:] = rng.normal(size=len(u.x.array))
    cells = np.arange(len(nodes_of(domain)), dtype=np.int32).repeat(len(reference))
    padded = np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    expected = u.eval(padded, cells)
    assert relative_error(probe(u).reshape(expected.shape), expected) < 1e-10
