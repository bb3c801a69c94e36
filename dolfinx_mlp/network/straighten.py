"""A function on mapped cells, approximated on straight simplices that subdivide them."""

from dataclasses import replace
from math import ceil, comb
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.conforming import OverlapError
from dolfinx_mlp.construct.hidden_layers import build_hidden_layers
from dolfinx_mlp.construct.regions import Request
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.locate.mapped import THOROUGH, MappedIndex
from dolfinx_mlp.mesh.cells import read_cells
from dolfinx_mlp.mesh.faces import lattice_names
from dolfinx_mlp.mesh.kuhn import subcells
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tables.description import NamedField
from dolfinx_mlp.tables.merge import canonical

# The highest degree whose layers need no signed basis.
MAX_PIECE_DEGREE = 5
# The samples miss the very worst point, and beside a curved facet two pieces' errors add up.
SAFETY = 2
CHUNK_POINTS = 2**17
# What converting holds at its peak for each piece, besides the values.
BYTES_PER_PIECE = 1200


def check_tolerance(tolerance: Any) -> None:
    """Refuse a tolerance that means nothing."""
    if isinstance(tolerance, bool) or not (isinstance(tolerance, Real) and float(tolerance) > 0):
        raise InputError(f"tolerance must be a positive number, such as 1e-3, not {tolerance!r}.")


def straighten(evaluator: Evaluator, tolerance: float) -> Tables:
    """Divide every cell's edges equally, ever more finely, until the error is small enough."""
    tables = evaluator.tables
    description, shape, count = tables.description, tables.description.shape, len(tables.cells)
    if not count:
        raise InputError("This network has no cells. Straighten the whole one, from assemble().")
    # Curved facets move by the square of the pieces' size, whatever their degree.
    straight_facets = description.geometry_degree == 1 and description.dim == 2
    degree = description.degree + 2 * straight_facets
    degree = min(degree, MAX_PIECE_DEGREE) if description.degree or description.powers else 0
    order, divisions = degree + 1 if straight_facets else 2, 1
    numbers = comb(shape.dim + degree, degree) * description.value_size
    while True:
        per_cell = (
            len(shape.simplices(np.arange(len(shape.at_vertices))[None])) * divisions**shape.dim
        )
        needed = count * per_cell * (BYTES_PER_PIECE + 3 * numbers * tables.values.itemsize)
        what = f"A tolerance of {tolerance:g}, with about {count * per_cell:,} straight cells,"
        check_memory(needed, what, "Raise the tolerance")
        pieces = _Pieces(evaluator, divisions, degree)
        if SAFETY * pieces.error <= tolerance:
            break
        growth = (SAFETY * pieces.error / tolerance) ** (1 / order) if pieces.error < np.inf else 2
        # The first errors do not fall at the full rate yet, and may overstate what is needed.
        divisions = ceil(divisions * (min(growth, 2) if divisions < 2 else 1.05 * growth))
    cells = read_cells(pieces.points, pieces.cells)
    request = Request(degree, description.value_shape, description.construction, "auto", None)
    try:
        hidden = build_hidden_layers(Team(), cells, request)
    except OverlapError:
        hidden = build_hidden_layers(Team(), cells, request._replace(construction="averaged"))
    result = hidden.fill(hidden.ordering.apply(pieces.values), description.error + pieces.error)
    kept: dict[str, Any] = {"levels": description.levels, "flatness": description.flatness}
    kept["fields"] = tuple(NamedField(*field[:2]) for field in description.fields)
    return canonical(replace(result, description=replace(result.description, **kept)))


class _Pieces:
    """Straight simplices `cells` among `points`, with the function's `values` and their `error`."""

    def __init__(self, evaluator: Evaluator, divisions: int, degree: int) -> None:
        assert isinstance(evaluator.index, MappedIndex)
        self._evaluator, self._index, tables = evaluator, evaluator.index, evaluator.tables
        shape, count = tables.description.shape, len(tables.cells)
        indices = shape.exponents(divisions)
        names = lattice_names(shape, tables.points, tables.cells, indices)
        labels, first = label_rows(names.reshape(-1, 1))
        self.points = self._index.maps.positions(indices / divisions).reshape(len(labels), -1)[
            first
        ]
        # Each corner carries its place in the lattice along, below its vertex's number.
        tagged = labels.reshape(count, -1).astype(np.int64) * len(indices) + np.arange(len(indices))
        small_cells = tagged[:, subcells(shape, divisions)].reshape(-1, len(shape.at_vertices))
        self.cells, places = np.divmod(shape.simplices(small_cells), len(indices))
        parents = np.arange(count, dtype=np.int32).repeat(len(self.cells) // count)

        self._nodes, self._checks = map(simplex(shape.dim).lattice, (degree, max(degree + 2, 3)))
        self._degree, step = degree, CHUNK_POINTS // len(self._checks) + 1
        chunks = [slice(start, start + step) for start in range(0, len(parents), step)]
        fits = [
            self._fit(parents[at], self.points[self.cells[at]], indices[places[at]] / divisions)
            for at in chunks
        ]
        self.values = np.concatenate([values for values, _ in fits])
        worst = np.max([gap for _, gap in fits]) / (np.abs(self.values).max() or 1)
        self.error = float(worst) if worst == worst else np.inf

    def _fit(self, parents: Array, corners: Array, forms: Array) -> tuple[Array, float]:
        """Values `(s, M, m)` for the pieces with `corners` `(s, w, d)` at `forms` `(s, w, F)`."""
        maps, count, piece = self._index.maps, len(parents), simplex(corners.shape[1] - 1)
        cells, guess = (
            parents.repeat(len(self._nodes)),
            (self._nodes @ forms).reshape(-1, forms.shape[2]),
        )
        found, x = np.ascontiguousarray(guess.T), (self._nodes @ corners).reshape(len(cells), -1)
        self._index.inverse.pull_back(x, cells, found, THOROUGH)
        values = self._evaluator.in_cells(cells, found.T).reshape(count, len(self._nodes), -1)

        at = (self._checks @ forms).reshape(-1, forms.shape[2])
        true = self._evaluator.in_cells(parents.repeat(len(self._checks)), at)
        weights = nodal_basis(maps.shape, maps.degree, at).reshape(count, len(self._checks), -1)
        edges = corners[:, 1:] - corners[:, :1]
        inverses = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges).swapaxes(1, 2)
        local = (weights @ (maps.nodes[parents] - corners[:, :1])) @ inverses
        local = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)
        if not (local - self._checks > -0.5).all():  # the piece may be turned over
            return values, np.inf
        # A point of a curved facet that is beside its piece takes the value of the piece's rim.
        beside = (at.reshape(*local.shape[:2], -1) == 0).any(axis=2, keepdims=True)
        gaps = []
        for points in (local, np.where(beside, local * (self._checks > 0), local)):
            points = (points / points.sum(axis=2, keepdims=True)).reshape(len(at), -1)
            basis = nodal_basis(piece, self._degree, points).reshape(count, len(self._checks), -1)
            gaps.append(np.abs((basis @ values).reshape(true.shape) - true).max())
        return values, float(np.max(gaps))
