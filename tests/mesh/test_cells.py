"""Bad arrays, and the limits."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.limits import MEMORY_VARIABLE

POINTS, CELLS = dm.kuhn_mesh(2, 2)
GOOD = {"points": POINTS, "cells": CELLS, "values": np.ones((8, 3)), "degree": 1}


def changed(array, index, value):
    array = np.array(array, np.result_type(array, np.asarray(value)))
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cells": changed(CELLS, 5, [0, 1, 2])}, "Cell 5,.*zero volume"),
        ({"cells": changed(CELLS, 5, [4, 4, 2])}, "Cell 5,.*zero volume"),
        ({"points": POINTS + 1e14}, "Cell 0,.*too thin"),
        ({"cells": changed(CELLS, (6, 1), 9)}, "Cell 6 .*out of range"),
        ({"cells": changed(CELLS, (6, 1), -1)}, "Cell 6 .*out of range"),
        ({"cells": changed(CELLS, (6, 1), 2**32 + 1)}, "Cell 6 .*out of range"),
        ({"cells": changed(CELLS, (6, 1), 0.5)}, "integers"),
        ({"points": changed(POINTS, (8, 0), np.nan)}, "Cell 6,.*NaN"),
        ({"points": changed(POINTS, (8, 0), 1e200)}, "Cell 6,.*beyond"),
        ({"values": changed(GOOD["values"], (3, 1), np.inf)}, "Cell 3,.*infinite"),
        ({"values": np.ones(9)}, r"shape \(8, 3"),
        ({"values": lambda x: x[0]}, r"x\[:, 0\]"),
        ({"values": "u"}, "numbers"),
        ({"cells": [[0, 1, 4, 3]]}, "quadrilaterals"),
        ({"cells": CELLS[:0], "values": np.ones((0, 3))}, "no cells"),
        ({"cells": CELLS[0]}, "shape"),
        ({"degree": -1}, "at least 0"),
        ({"degree": 1.5}, "integer"),
        ({"degree": 10**6}, "500001500001 neurons"),
        ({"construction": "half_open"}, "half-open"),
        ({"basis": "best"}, "lattice"),
        ({"skeleton": lambda x, _: x}, "prescribed-skeleton"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(dm.Error, match=cause) as raised:
        dm.from_arrays(**GOOD | change)
    assert isinstance(raised.value, ValueError | TypeError)


def test_the_network_keeps_none_of_the_users_arrays():
    arguments = {name: np.array(value) for name, value in GOOD.items() if name != "degree"}
    net = dm.from_arrays(**arguments, degree=1)
    for array in arguments.values():
        array[:] = 0
    np.testing.assert_allclose(net(POINTS), 1)


def test_dimension_and_mesh_limits():
    with pytest.raises(dm.Error, match="Dimension 30"):
        dm.from_arrays(np.eye(31, 30), [range(31)], [[1.0]], 0)
    with pytest.raises(dm.Error, match="GB"):
        dm.kuhn_mesh(3, 10**4)


@pytest.mark.parametrize("expand", ["layers", "mlp", "narrow", "relu", "forward"])
def test_matrices_past_the_limit_are_refused_with_their_size(monkeypatch, expand):
    net = dm.from_arrays(**GOOD)
    monkeypatch.setenv(MEMORY_VARIABLE, "1000")
    arguments = {"relu": [0.1], "forward": [POINTS]}.get(expand, [])
    with pytest.raises(dm.Error, match=r"neurons would need .* GB.*net\(x\)"):
        getattr(net, expand)(*arguments)
    np.testing.assert_allclose(net(POINTS), 1)
