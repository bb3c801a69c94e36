"""Flags, numbers and names that users pass. A bad one on one rank is an error on all."""

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import bent, grid


@pytest.fixture(scope="module")
def u():
    return fem.random_function(grid("quadrilateral", 2, bent), ("P", 1))


def test_a_flag_is_a_truth_value(u, common_folder):
    net = dm.convert(u)
    facets = np.arange(1, dtype=np.int32)
    tags = dolfinx.mesh.meshtags(u.function_space.mesh, 1, facets[:0], facets[:0])
    wrong = tags if fem.COMM.rank == 0 else True
    for name, call in [
        ("boundary", lambda: net.quadrature(1, wrong)),
        ("dofs", lambda: net.assemble(dofs=wrong)),
        ("dofs", lambda: net.save(common_folder, dofs=wrong)),
        ("drop_later", lambda: net.save(common_folder, time=0, drop_later=wrong)),
        ("new_mesh", lambda: net.save(common_folder, time=0, new_mesh=wrong)),
    ]:
        with pytest.raises(dm.Error, match=f"{name} must be True or False"):
            call()


@pytest.mark.parametrize("number", [10**6, 10**18, 10**400], ids=["1e6", "1e18", "1e400"])
def test_a_huge_number_is_refused(u, number):
    net = dm.convert(u)
    own = number if fem.COMM.rank == 0 else 0
    for call in [
        lambda: dm.convert(ufl.sin(u), degree=number),
        lambda: dm.convert({"u": u}, degree={"u": number}),
        lambda: net.quadrature(own),
        lambda: net.assemble(root=own),
    ]:
        with pytest.raises(dm.Error, match=r"limit|root must be a rank"):
            call()


@pytest.mark.parametrize("tolerance", [1e-300, 5e-324])
def test_a_tolerance_that_no_memory_reaches_is_refused(u, tolerance):
    with pytest.raises(dm.Error, match="Raise the tolerance"):
        dm.convert(u).assemble().grad().straighten(tolerance)


def test_a_report_escapes_a_field_s_name(u):
    fields = {"a\x1b[2J": u}
    assert r"a\x1b[2J vertices" in repr(dm.verify(dm.convert(fields), fields))
