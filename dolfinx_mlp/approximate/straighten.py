"""A function on mapped cells, approximated on straight simplices that subdivide them."""

from dataclasses import replace
from math import ceil, comb

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.hidden_layers import OverlapError, build_hidden_layers
from dolfinx_mlp.construct.regions import Request
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.locate.mapped import MappedIndex
from dolfinx_mlp.locate.newton import THOROUGH
from dolfinx_mlp.mesh.cells import Cells, check_finite, read_cells
from dolfinx_mlp.mesh.faces import lattice_names, point_names
from dolfinx_mlp.mesh.kuhn import small_simplices
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.mesh.tags import NO_TAG
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.fields import part_maxima, spans
from dolfinx_mlp.tables.merge import canonical
from dolfinx_mlp.tolerances import UNDERFLOW

# The highest degree whose layers need no signed basis.
MAX_PIECE_DEGREE = 5
# The samples miss the very worst point, and beside a curved facet two pieces' errors add up.
SAFETY = 2
CHUNK_POINTS = 2**17
# What converting holds at its peak for each piece, besides the values.
BYTES_PER_PIECE = 1200


def straighten(evaluator: Evaluator, tolerance: float) -> Piecewise:
    """Divide every cell's edges equally, ever more finely, until each part is close enough."""
    piecewise = evaluator.piecewise
    tables = piecewise.tables
    description = tables.description
    shape = description.shape
    if not len(tables.cells):
        raise InputError("This network has no cells. Straighten the whole one, from assemble().")

    # Curved facets move by the square of the pieces' size, whatever their degree.
    has_straight_facets = description.geometry_degree == 1 and description.dim == 2
    degree = max(field.degree for field in piecewise.fields)
    if degree or piecewise.powers:
        degree = min(degree + 2 if has_straight_facets else degree, MAX_PIECE_DEGREE)
    order = degree + 1 if has_straight_facets else 2
    simplices_per_cell = len(shape.own_simplices)
    value_bytes = (16 if piecewise.is_complex else 8) * piecewise.value_size
    piece_bytes = BYTES_PER_PIECE + 3 * comb(shape.dim + degree, degree) * value_bytes

    divisions = 1
    while True:
        piece_count = len(tables.cells) * simplices_per_cell * divisions**shape.dim
        what = f"A tolerance of {tolerance:g}, with about {piece_count:,} straight cells,"
        check_memory(piece_count * piece_bytes, what, "Raise the tolerance")
        pieces = _Pieces(evaluator, divisions, degree)
        # A tolerance near underflow must not make this infinite, or the refusal would be slow.
        excess = SAFETY * pieces.errors.max() / max(tolerance, UNDERFLOW)
        if excess <= 1:
            return _network_of(pieces, piecewise, degree)
        growth = excess ** (1 / order) if excess < np.inf else 2
        # The first errors do not fall at the full rate yet, and may overstate what is needed.
        divisions = ceil(divisions * (min(growth, 2) if divisions < 2 else 1.05 * growth))


def _network_of(pieces: "_Pieces", curved: Piecewise, degree: int) -> Piecewise:
    description = curved.description
    cells = _cells_of(pieces, curved.tables.mesh)
    request = Request(degree, curved.value_shape, description.construction, "auto", None)
    try:
        hidden = build_hidden_layers(Team(), cells, request)
    except OverlapError:
        hidden = build_hidden_layers(Team(), cells, request._replace(construction="averaged"))
    values = hidden.reordered(pieces.values)
    check_finite(cells, values)

    fields = []
    errors = iter(pieces.errors.tolist())
    columns = spans([field.value_size for field in curved.fields])
    for field, own in zip(curved.fields, columns, strict=True):
        table = values[:, :, own] if field.is_complex else values[:, :, own].real
        parts = tuple(part._replace(error=part.error + next(errors)) for part in field.parts)
        straight = field.with_table(np.ascontiguousarray(table))
        fields.append(replace(straight, degree=degree, parts=parts, powers=(), space=""))
    result = hidden.fill(fields)

    mesh = result.tables.mesh
    if curved.tables.mesh.input_nodes is None:
        mesh = replace(mesh, input_nodes=None, order=None)
    if curved.tables.mesh.cell_numbers is None:
        mesh = replace(mesh, cell_numbers=None)
    flat = replace(result.description, levels=description.levels, flatness=description.flatness)
    tables = replace(result.tables, description=flat, mesh=mesh)
    return canonical(replace(result, tables=tables))


def _cells_of(pieces: "_Pieces", curved: Mesh) -> Cells:
    """Each piece has the number and the tags of the cell that it was cut from, and its cracks."""
    parents = pieces.parents
    numbers = None if curved.cell_numbers is None else curved.cell_numbers[parents]
    cells = read_cells(pieces.points, pieces.cells, numbers)
    if curved.input_nodes is None:
        return cells

    def labelled(vertex_names: Array) -> tuple[Array, Array]:
        names = lattice_names(curved.shape, vertex_names, pieces.indices)
        return label_rows(names[parents[:, None], pieces.places].reshape(-1, 1))

    labels, first = labelled(curved.vertex_names())
    vertex_numbers = None
    if curved.input_nodes.vertex_numbers is not None:
        vertex_numbers = labelled(curved.vertex_names(is_periodic=True))[0][first].astype(np.int64)
    nodes = replace(
        cells.input_nodes,
        coordinates=pieces.points[pieces.cells.ravel()[first]],
        numbers=np.arange(len(first)),
        cells=labels.reshape(pieces.cells.shape),
        vertex_numbers=vertex_numbers,
    )
    return replace(
        cells,
        input_nodes=nodes,
        cell_tags=None if curved.cell_tags is None else curved.cell_tags[parents],
        facet_tags=None if curved.facet_tags is None else _facet_tags(pieces, curved.facet_tags),
        tag_names=curved.tag_names,
    )


def _facet_tags(pieces: "_Pieces", of_parents: Array) -> Array:
    """A piece's facet lies in a parent's if that one's form is zero at all of its corners."""
    is_zero = (pieces.indices == 0)[pieces.places]
    zeros_elsewhere = is_zero.sum(axis=1, keepdims=True) - is_zero
    lies_in = zeros_elsewhere == pieces.places.shape[1] - 1
    tags = np.take_along_axis(of_parents[pieces.parents], lies_in.argmax(axis=2), axis=1)
    return np.where(lies_in.any(axis=2), tags, NO_TAG).astype(np.int32)


class _Pieces:
    """Straight simplices `cells` among `points`, with the function's `values`.

    Attributes:
        parents: `(pieces,)`, the cell that each was cut from.
        places: `(pieces, tdim + 1)`, their corners' rows of `indices`, a lattice in that cell.
        errors: `(parts,)`, each relative to that part's largest value.
    """

    def __init__(self, evaluator: Evaluator, divisions: int, degree: int) -> None:
        index = evaluator.locator.index
        assert isinstance(index, MappedIndex)
        self._evaluator = evaluator
        self._index = index
        self._degree = degree
        tables = evaluator.piecewise.tables
        shape = tables.description.shape
        count = len(tables.cells)

        indices = shape.exponents(divisions)
        names = lattice_names(shape, point_names(tables.points)[tables.cells], indices)
        labels, first = label_rows(names.reshape(-1, 1))
        positions = index.maps.positions(indices / divisions)
        self.points = positions.reshape(len(labels), -1)[first]
        self.cells, places = small_simplices(shape, labels.reshape(count, -1), divisions)
        self.parents = np.arange(count, dtype=np.int32).repeat(len(self.cells) // count)
        self.indices = indices
        self.places = places

        self._nodes = simplex(shape.dim).lattice(degree)
        self._checks = simplex(shape.dim).lattice(max(degree + 2, 3))
        step = CHUNK_POINTS // len(self._checks) + 1
        values = []
        gaps = []
        for start in range(0, len(self.parents), step):
            chunk = slice(start, start + step)
            corners = self.points[self.cells[chunk]]
            forms = indices[places[chunk]] / divisions
            values.append(self._interpolate(self.parents[chunk], corners, forms))
            gaps.append(self._gaps(self.parents[chunk], corners, forms, values[-1]))
        self.values = np.concatenate(values)

        largest = part_maxima(evaluator.piecewise.parts, self.values)
        errors = np.max(gaps, axis=0) / np.where(largest > 0, largest, 1)
        self.errors = np.where(np.isnan(errors), np.inf, errors)

    def _interpolate(self, parents: Array, corners: Array, forms: Array) -> Array:
        """Values `(s, M, m)` for the pieces with `corners` `(s, w, d)` at `forms` `(s, w, F)`."""
        cells = parents.repeat(len(self._nodes))
        x = (self._nodes @ corners).reshape(len(cells), -1)
        guess = (self._nodes @ forms).reshape(len(cells), -1)
        found = np.ascontiguousarray(guess.T)
        self._index.inverse.pull_back(x, cells, found, THOROUGH)
        return self._evaluator.in_cells(cells, found.T).reshape(len(parents), len(self._nodes), -1)

    def _gaps(self, parents: Array, corners: Array, forms: Array, values: Array) -> Array:
        """For each part, how far those pieces' `values` are from the function."""
        maps = self._index.maps
        parts = self._evaluator.piecewise.parts
        leading = (len(parents), len(self._checks))
        in_parents = (self._checks @ forms).reshape(-1, forms.shape[2])
        true = self._evaluator.in_cells(parents.repeat(len(self._checks)), in_parents)

        weights = nodal_basis(maps.shape, maps.degree, in_parents).reshape(*leading, -1)
        edges = corners[:, 1:] - corners[:, :1]
        inverses = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges).swapaxes(1, 2)
        in_pieces = (weights @ (maps.nodes[parents] - corners[:, :1])) @ inverses
        in_pieces = np.concatenate([1 - in_pieces.sum(axis=2, keepdims=True), in_pieces], axis=2)
        # A point that is this far from where it should be may mean that its piece is turned over.
        if not (in_pieces - self._checks > -0.5).all():
            return np.full(len(parts), np.inf)

        # A point of a curved facet that is beside its piece takes the value of the piece's rim.
        is_on_facet = (in_parents.reshape(*leading, -1) == 0).any(axis=2, keepdims=True)
        on_rims = np.where(is_on_facet, in_pieces * (self._checks > 0), in_pieces)
        piece = simplex(corners.shape[1] - 1)
        gaps = []
        for points in (in_pieces, on_rims):
            points = (points / points.sum(axis=2, keepdims=True)).reshape(len(in_parents), -1)
            basis = nodal_basis(piece, self._degree, points).reshape(*leading, -1)
            gaps.append(part_maxima(parts, (basis @ values).reshape(true.shape) - true))
        return np.max(gaps, axis=0)
