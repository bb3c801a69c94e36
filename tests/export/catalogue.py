"""The saved cases, by name. `save_cases` writes them where DOLFINx is, and the tests read them."""

from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support.meshes import CONSTRUCTIONS, NO_SHARED_MESHES, SHARED

FOLDER = Path(__file__).parents[2] / "build" / "export-cases"

# Each has a mesh, an element, and options for `convert`.
CASES = {
    **{name: ("square", ("Lagrange", 2), {"construction": name}) for name in CONSTRUCTIONS},
    "interval-P3": ("interval", ("Lagrange", 3), {}),
    "holes-P1": ("holes", ("Lagrange", 1), {}),
    "holes-P1-lattice": ("holes", ("Lagrange", 1), {"basis": "lattice"}),
    "holes-P2-signed": ("holes", ("Lagrange", 2), {"basis": "signed"}),
    "holes-P3-paper": ("holes", ("Lagrange", 3), {"basis": "paper"}),
    "square-P6": ("square", ("Lagrange", 6), {}),
    "square-DG0": ("square", ("DG", 0), {}),
    "square-tensor": ("square", ("Lagrange", 1, (2, 2)), {"construction": "averaged"}),
    "square-DG2-mean": ("square", ("DG", 2), {"construction": "prescribed-skeleton"}),
    "square-given": ("square", ("Lagrange", 2, (2,)), {"construction": "prescribed-skeleton"}),
    "square-vector": ("square", ("Lagrange", 2, (2,)), {}),
    "square-complex": ("square", ("Lagrange", 2, (2,)), {}),
    "tunnel-vector": ("tunnel", ("Lagrange", 2, (3,)), {}),
    "cube-Nedelec": ("cube", ("N1curl", 2), {}),
    "cube-RT-mean": ("cube", ("RT", 1), {"construction": "prescribed-skeleton"}),
    "cube-DG1-averaged": ("cube", ("DG", 1), {"construction": "averaged"}),
}
# On other cells. Each has a kind of `tests.support.cells`, an element and a construction.
CELL_CASES = {
    "boxes": ("quadrilaterals", ("Lagrange", 3), "auto"),
    "boxes-mean": ("hexahedra", ("DG", 1), "prescribed-skeleton"),
    "prisms": ("prisms", ("Lagrange", 1), "averaged"),
    "truss": ("truss", ("DG", 2), "auto"),
    "shell": ("shell", ("RT", 2), "auto"),
    "wall": ("wall", ("Lagrange", 2), "averaged"),
    "mapped": ("skewed quadrilaterals", ("RTCF", 2), "auto"),
    "mapped-hexahedra": ("warped hexahedra", ("Lagrange", 2), "auto"),
    "mapped-mean": ("curved triangles", ("N1curl", 1), "averaged"),
    "mapped-zero": ("curved triangles", ("Lagrange", 2), "zero-skeleton"),
    "mapped-shell": ("curved shell", ("RT", 1), "auto"),
}
# Those of `tests.support.spaces` whose meshes are moved. The first have UFL's shape derivatives.
SHAPED = ["P3", "Taylor-Hood", "vector Q3"]
MOVING = [*SHAPED, "N1curl 2", "RTCF 2", "nested", "symmetric", "RT 2", "NCE 2", "P1 on prisms"]
MOVING += ["DG0 on a truss", "P2 on a shell", "P3 on intervals", "Regge", "CR", "RT on a shell"]
# Each has a kind of `tests.support.cells`, and a construction.
SERIES = {"curved": ("curved triangles", "auto"), "mean": ("hexahedra", "averaged")}
PUBLIC = ["naca0012", "columbia-river", "channel-z0", "cylinder-in-box"]


def motion(x):
    return x + 0.04 * np.sin(2 * x[:, ::-1] + 1)


def direction(x):
    return np.cos(x[:, ::-1] + x)


@cache
def load_case(name):
    """The network `net`, and the arrays that `save_cases.references` describes."""
    if name in PUBLIC and not SHARED.is_dir():
        pytest.skip(NO_SHARED_MESHES)
    assert (FOLDER / f"{name}.npz").exists(), "the cases are not saved: run make test-exports"
    with np.load(FOLDER / f"{name}.npz") as file:
        return SimpleNamespace(net=dm.load(FOLDER / f"{name}.mlp"), **file)
