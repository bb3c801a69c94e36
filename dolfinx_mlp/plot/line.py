"""A network along a segment, with its jumps and the mesh's holes left open."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, Options, as_points
from dolfinx_mlp.domain.cells import NO_CELL, labels_at
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.sites import find_sites
from dolfinx_mlp.plot.quantity import Quantity
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tolerances import CROSSING_WIDTH, VISIBLE_JUMP

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAMPLES = 2001
MAX_SAMPLES = 10**6


def draw_line(
    ax: "Axes", evaluator: Evaluator, line: ArrayLike, quantity: Quantity, style: Options
) -> None:
    """Add one line to `ax`, against the distance from the segment's start."""
    tables = evaluator.locator.tables
    partition = Partition(Team(), evaluator.locator, len(tables.planes))
    start, end = _ends(line, tables.description.columns)

    def cells_at(shares: Array) -> Array:
        return labels_at(partition, np.arange(len(tables.cells)), points_at(shares), 0.0)

    def points_at(shares: Array) -> Array:
        return start + shares[:, None] * (end - start)

    # Halving wherever the cell changes finds both sides of every facet, and every hole.
    shares = np.linspace(0, 1, SAMPLES)
    cells = cells_at(shares)
    while len(shares) < MAX_SAMPLES:
        wide = np.flatnonzero((np.diff(cells) != 0) & (np.diff(shares) > CROSSING_WIDTH))
        if not len(wide):
            break
        middles = (shares[wide] + shares[wide + 1]) / 2
        shares = np.insert(shares, wide + 1, middles)
        cells = np.insert(cells, wide + 1, cells_at(middles))
    if (cells == NO_CELL).all():
        raise InputError(
            f"The line from {start.tolist()} to {end.tolist()} misses the mesh. net.bounds says "
            "where that is."
        )

    sites = find_sites(partition, points_at(shares), np.nan, 0.0, in_cells=True)
    y = quantity.of(sites.values(evaluator, gradient=False).reshape(len(shares), -1))
    has_jump = np.abs(np.diff(y)) > VISIBLE_JUMP * np.nanmax(np.abs(y))
    breaks = 1 + np.flatnonzero(has_jump & (np.diff(shares) <= CROSSING_WIDTH))
    distances = shares * np.linalg.norm(end - start)
    ax.plot(np.insert(distances, breaks, np.nan), np.insert(y, breaks, np.nan), **style)
    origin = ", ".join(f"{coordinate:g}" for coordinate in start)
    ax.set(xlabel=f"distance from ({origin})", ylabel=quantity.label)


def _ends(line: ArrayLike, columns: tuple[int, ...]) -> Array:
    refusal = InputError(
        f"line must be two different points with {columns[0]} finite coordinates each, "
        f"not {line!r}."
    )
    try:
        ends = as_points(line, columns)[0]
    except InputError:
        raise refusal from None
    if len(ends) != 2 or not np.isfinite(ends).all() or np.array_equal(*ends):
        raise refusal
    return ends
