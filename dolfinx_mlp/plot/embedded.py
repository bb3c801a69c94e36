"""A truss or a shell where it lies in space, as many small pieces of one colour each."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_mlp.arrays import Options
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.mesh.kuhn import subcells
from dolfinx_mlp.plot.plane import axis_names
from dolfinx_mlp.plot.quantity import Quantity
from dolfinx_mlp.plot.samples import sample_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

PIECES = 30_000
MAX_DIVISIONS = 48


def draw_embedded(ax: Axes, evaluator: Evaluator, quantity: Quantity, style: Options) -> Collection:
    """Add a collection of lines or polygons to `ax`, and return it."""
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    tables = evaluator.piecewise.tables
    shape = tables.description.shape
    dim = tables.description.dim
    if dim > 3 or (dim == 3) != (ax.name == "3d"):
        raise InputError(
            f"These cells lie in {dim}D. In 2D they need plain axes, and in 3D axes with "
            'projection="3d". Leave out ax to get the right ones.'
        )
    divisions = int(np.clip((PIECES / len(tables.cells)) ** (1 / shape.dim), 1, MAX_DIVISIONS))
    forms = shape.exponents(divisions) / divisions
    corners = subcells(shape, divisions)
    if not shape.is_simplex:
        # A polygon lists its vertices around its rim.
        corners = corners[:, [0, 1, 3, 2]]
    x = tables.mesh.maps.positions(forms)
    colours = quantity.of(sample_cells(evaluator, forms[corners].mean(axis=1))[1]).ravel()
    pieces: Any = x[:, corners].reshape(len(colours), -1, dim)
    limits = [style.pop(name, None) for name in ("vmin", "vmax")]
    if shape.dim == 1:
        lines = LineCollection if dim == 2 else Line3DCollection
        collection = lines(pieces, array=colours, **{"linewidths": 3} | style)
    else:
        collection = Poly3DCollection(pieces, array=colours, **{"antialiased": False} | style)
    collection.set_clim(*limits)
    ax.add_collection(collection, autolim=False)
    low = x.min(axis=(0, 1))
    high = x.max(axis=(0, 1))
    margin = (high - low).max() / 20
    for axis, name in enumerate(axis_names(dim)):
        ax.set(**{f"{name}lim": (low[axis] - margin, high[axis] + margin), f"{name}label": name})
    ax.set_aspect("equal")
    return collection
