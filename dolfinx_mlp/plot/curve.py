"""A network of one variable as a line, drawn cell by cell so that jumps and gaps stay open."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_mlp.arrays import Options
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.plot.quantity import Quantity
from dolfinx_mlp.plot.samples import sample_cells
from dolfinx_mlp.tolerances import INVISIBLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAMPLES_PER_CELL = 200
MAX_SAMPLES = 10**6


def draw_curve(ax: Axes, evaluator: Evaluator, quantity: Quantity, style: Options) -> None:
    """Add one line to `ax`."""
    ends = evaluator.piecewise.tables.points[evaluator.piecewise.tables.cells, 0]
    order = np.argsort(ends[:, 0])
    t = np.linspace(0, 1, np.clip(MAX_SAMPLES // len(order), 2, SAMPLES_PER_CELL))
    x, values = sample_cells(evaluator, np.column_stack([1 - t, t]))
    x = x[order, :, 0]
    y = quantity.of(values[order])
    x[:, [0, -1]] = ends[order]
    jumps = np.abs(y[1:, 0] - y[:-1, -1]) > INVISIBLE * np.abs(y).max()
    breaks = len(t) * (1 + np.flatnonzero(jumps | (x[1:, 0] != x[:-1, -1])))
    ax.plot(np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan), **style)
    ax.set(xlabel="x", ylabel=quantity.label)
