"""A truss or a shell where it lies in space, as many small pieces of one colour each."""

from typing import Any

import numpy as np

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.mesh.kuhn import subcells
from dolfinx_mlp.plot.plane import axis_names
from dolfinx_mlp.plot.quantity import Quantity
from dolfinx_mlp.plot.samples import sample_cells

PIECES = 30_000
MAX_DIVISIONS = 48


def draw_embedded(ax: Any, evaluator: Evaluator, quantity: Quantity, style: dict[str, Any]) -> Any:
    """Add a collection of lines or polygons to `ax`, and return it."""
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    tables = evaluator.piecewise.tables
    shape, dim = tables.description.shape, tables.description.dim
    if dim > 3 or (dim == 3) != (ax.name == "3d"):
        raise InputError(
            f"These cells lie in {dim}D. In 2D they need plain axes, and in 3D axes with "
            'projection="3d". Leave out ax to get the right ones.'
        )
    divisions = int(np.clip((PIECES / len(tables.cells)) ** (1 / shape.dim), 1, MAX_DIVISIONS))
    forms = shape.exponents(divisions) / divisions
    corners = subcells(shape, divisions)[:, slice(None) if shape.is_simplex else [0, 1, 3, 2]]
    x = tables.maps().positions(forms)
    colours = quantity.of(sample_cells(evaluator, forms[corners].mean(axis=1))[1]).ravel()
    pieces: Any = x[:, corners].reshape(len(colours), -1, dim)
    if shape.dim == 1:
        kind, defaults = LineCollection if dim == 2 else Line3DCollection, {"linewidths": 3}
    else:
        kind, defaults = Poly3DCollection, {"antialiased": False}
    limits = [style.pop(name, None) for name in ("vmin", "vmax")]
    collection = kind(pieces, array=colours, **defaults | style)
    collection.set_clim(*limits)
    ax.add_collection(collection, autolim=False)
    low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
    margin = (high - low).max() / 20
    for name, span in zip(
        axis_names(dim), zip(low - margin, high + margin, strict=True), strict=True
    ):
        ax.set(**{f"{name}lim": span, f"{name}label": name})
    ax.set_aspect("equal")
    return collection
