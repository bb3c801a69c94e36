"""From a network on mapped cells to the form of `mapped`, and its arrays."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.basis import factor_table
from dolfinx_mlp.export.mapped import Mapped
from dolfinx_mlp.export.precision import Precision
from dolfinx_mlp.export.routed import (
    real_outputs,
    search_among,
    valence_of,
)
from dolfinx_mlp.export.search.mapped_walk import (
    HIGHEST_ORDER,
    monomial_arrays,
)
from dolfinx_mlp.export.search.newton_pieces import NewtonPieces, newton_pieces
from dolfinx_mlp.export.search.walk import build_walk
from dolfinx_mlp.locate.grids import find_turn
from dolfinx_mlp.locate.mapped import cell_priorities
from dolfinx_mlp.mesh.facets import Facets, cell_normals
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.halving import central_jacobians
from dolfinx_mlp.shapes.nodal import nodal_slopes
from dolfinx_mlp.tables import Piecewise, Tables
from dolfinx_mlp.tolerances import BOX_PADDING, FIXED_NEWTON_MARGIN, SINGULAR


def build_mapped(
    piecewise: Piecewise, facets: Facets, precision: Precision
) -> tuple[Mapped, dict[str, Array]]:
    """The form, and its arrays but for the weights, which are the numerators' values."""
    tables = piecewise.tables
    description = tables.description
    maps = tables.mesh.maps
    shape = maps.shape
    own_zones = maps.widened(tables.dead_zones()[:, 0])
    zones = precision.widening * own_zones
    pieces = newton_pieces(maps, own_zones)
    piece_arrays = _piece_arrays(maps, pieces)

    turn = find_turn(facets.gradients())
    controls = pieces.controls - precision.centre
    walls = _walls(tables, facets, maps, pieces)
    padding = BOX_PADDING * zones[pieces.cells]
    # Where a cell has been halved, more pieces than cells meet at a vertex.
    valence = valence_of(tables) * (2 if len(pieces.cells) > len(tables.cells) else 1)
    search, arrays = search_among(controls, walls, padding, valence, precision, turn)

    lattice = shape.lattice(maps.degree)
    operators = [np.eye(len(lattice)), *nodal_slopes(shape, maps.degree, lattice)]
    terms = np.einsum("opg,cgj->cjop", operators, maps.offsets, optimize=True)
    origins = maps.nodes[:, 0] - precision.centre
    arrays |= piece_arrays | {
        "frames": np.column_stack([origins, 1 / maps.sizes, zones / maps.sizes, maps.central]),
        "maps": terms.reshape(len(terms), -1, len(lattice)),
        "map_factors": factor_table(shape, maps.degree),
        "factors": factor_table(shape, description.degree),
        "start": shape.coordinates(shape.lattice(0)[0]),
        "limit": np.array([1 + 2 * FIXED_NEWTON_MARGIN]),
        "widest": np.array([FIXED_NEWTON_MARGIN / 2]),
    }
    if description.rule.divides:
        arrays["list_places"] = np.arange(search.length)
    else:
        del arrays["bucket_sizes"]
        arrays["ranks"] = np.argsort(np.argsort(-cell_priorities(tables))).astype(float)

    walk = None
    # Cells that may overlap, or that lie in a surface, do not have a point to themselves.
    if not (description.rule.divides or description.codim) and maps.degree <= HIGHEST_ORDER:
        walk, walk_arrays = build_walk(tables, facets, precision.centre)
        arrays |= walk_arrays | monomial_arrays(shape, maps.degree)

    outputs = real_outputs(piecewise)
    powers = np.repeat(piecewise.powers, outputs // piecewise.value_size).astype(int)
    form = Mapped(
        dim=description.dim,
        degree=description.degree,
        skeleton=description.skeleton,
        outputs=outputs,
        search=search,
        turned=turn is not None,
        cell_type=description.cell_type,
        codim=description.codim,
        walk=walk,
        geometry_degree=maps.degree,
        # One more step takes off what rounding has added to the bound.
        steps=int(pieces.steps.max()) + 1,
        powers=tuple(powers.tolist()),
    )
    return form, arrays


def _are_whole_cells(maps: Maps, pieces: NewtonPieces) -> bool:
    """Whether the `pieces` are the cells in their order, with their own axes."""
    are_cells = np.array_equal(pieces.cells, np.arange(len(maps.nodes)))
    return are_cells and np.allclose(pieces.axes, np.eye(maps.shape.dim))


def _piece_arrays(maps: Maps, pieces: NewtonPieces) -> dict[str, Array]:
    if _are_whole_cells(maps, pieces):
        return {}
    return {
        "piece_cells": pieces.cells,
        "piece_corners": pieces.corners,
        "piece_axes": pieces.axes,
        "piece_inverse_axes": np.linalg.pinv(pieces.axes, rcond=SINGULAR),
        "piece_starts": pieces.starts,
    }


def _walls(tables: Tables, facets: Facets, maps: Maps, pieces: NewtonPieces) -> Array:
    """Directions `(pieces, W, d)` along which each piece is bounded tightly."""
    shape = maps.shape
    normals = np.nan_to_num(cell_normals(shape, tables.points, tables.cells))
    of_cells = np.concatenate([facets.gradients(), normals, -normals], axis=1)
    if _are_whole_cells(maps, pieces):
        return of_cells
    axes = np.linalg.svd(central_jacobians(shape, maps.degree, pieces.controls))[0].swapaxes(1, 2)
    return np.concatenate([of_cells[pieces.cells], axes, -axes], axis=1)
