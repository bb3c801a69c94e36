"""An export finds every point of its curved cells, or is refused."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.export.catalogue import load_case
from tests.export.frameworks import all_frameworks, in_torch, torch_derivatives
from tests.support.witness import relative_error

HARD = ["thin triangle", "winding", "bent", "collapsed", "quarter point", "helix"]
HARD += [f"layer of {cells}" for cells in ("triangles", "quadrilaterals", "tetrahedra")]
ORDINARY = ["warped prisms", "curved intervals", "cubic quadrilaterals", "curved tetrahedra"]
ORDINARY += ["curved hexahedra", "curved beam", "warped shell"]


@pytest.mark.parametrize("name", HARD)
def test_hard_cells(name):
    case = load_case(f"{name}-auto")
    assert relative_error(in_torch(case.net["x"], True)(case.x), case.x) < 1e-11


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_cells(name):
    case = load_case(name)
    assert relative_error(in_torch(case.net, True)(case.x), case.x) < 1e-12


@all_frameworks
@pytest.mark.parametrize("name", ["bent-auto", "layer of triangles-averaged"])
def test_pieces_in_each_framework(name, export):
    case = load_case(name)
    assert relative_error(export(case.net, True)(case.x), case.net(case.x)) < 1e-7


def test_derivatives_and_float32_in_pieces():
    case = load_case("bent-auto")
    gradients = torch_derivatives(case.net.to_torch(), case.x, second=False)[0]
    assert relative_error(gradients, case.net.gradient(case.x)) < 1e-10
    single = in_torch(case.net["x"], True, dtype="float32")(case.x.astype(np.float32))
    assert relative_error(single, case.x) < 1e-5


def test_a_cell_that_is_singular_along_an_edge_is_refused():
    with pytest.raises(dm.Error, match=r"The cell at \(0.25, 0.5, 0.5\).*straighten"):
        load_case("wedge-auto").net.to_torch()
