"""One field from fields on different cells, whose elements and degrees may differ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.tables.dofs import CellMatrices, DofMap, unblock
from dolfinx_mlp.tables.factored import Tables
from dolfinx_mlp.tables.fields import EXPRESSION, Field, Part, raise_degree, worst_of

# A piece's own tables, and where its cells start among those of all pieces.
Place = tuple[Tables, int]


def join_piece_maps(pieces: Sequence[Field], places: Sequence[Place]) -> Field:
    """The whole field without its values. Its vector is those of the `pieces`, in their order."""
    has_dofs = all(piece.has_dofs for piece in pieces)
    blank = replace(
        pieces[0],
        degree=max(piece.degree for piece in pieces),
        is_complex=any(piece.is_complex for piece in pieces),
        space=" and ".join(piece.space for piece in pieces) if has_dofs else EXPRESSION,
        element=pieces[0].element if len({piece.element for piece in pieces}) == 1 else None,
        dof_map=None,
        has_dofs=has_dofs,
    )
    return replace(blank, dof_map=_joined_map(blank, pieces, places)) if has_dofs else blank


def _joined_map(blank: Field, pieces: Sequence[Field], places: Sequence[Place]) -> DofMap:
    maps = [piece.dof_map for piece in pieces if piece.dof_map]
    width = max(dof_map.cell_dof_count for dof_map in maps)
    indices = []
    numbers = []
    bases = []
    local_count = 0
    dof_count = 0
    for piece, dof_map, (tables, _) in zip(pieces, maps, places, strict=True):
        # A cell with fewer DOFs than the others repeats its last, with a weight of zero.
        lacking = (0, width - dof_map.cell_dof_count)
        own = local_count + unblock(dof_map.indices, dof_map.block_size)
        indices.append(np.pad(own, ((0, 0), lacking), "edge").astype(np.int32))
        numbers.append(dof_count + unblock(dof_map.numbers[:, None], dof_map.block_size).ravel())
        local_count += len(numbers[-1])
        dof_count += dof_map.dof_count

        matrices, kinds = piece.basis_at_degree(tables, blank.degree)
        count, size, value_size, own_width = matrices.shape
        matrices = matrices.reshape(count, size * value_size, own_width)
        bases.append(CellMatrices(np.pad(matrices, ((0, 0), (0, 0), lacking)), kinds))

    order = _cell_order(places)
    return DofMap(
        indices=np.concatenate([indices[piece] for piece in order]),
        numbers=np.concatenate(numbers),
        total_rows=dof_count,
        block_size=1,
        is_complex=blank.is_complex,
        basis=bases[0].joined([bases[piece] for piece in order]),
    )


def _cell_order(places: Sequence[Place]) -> list[int]:
    return sorted(range(len(places)), key=lambda piece: places[piece][1])


def join_pieces(blank: Field, pieces: Sequence[Field], places: Sequence[Place]) -> Field:
    """The `blank` of `join_piece_maps` with the values of the `pieces`."""
    field = replace(blank, parts=_joined_parts(pieces))
    if blank.has_dofs:
        vectors = [piece.vector.reshape(-1, 1) for piece in pieces if piece.vector is not None]
        return replace(field, vector=np.concatenate(vectors))

    tables: list[Array] = []
    for piece, (own, _) in zip(pieces, places, strict=True):
        values = piece.all_values(own)
        tables.append(raise_degree(own.description.shape, values, piece.degree, blank.degree))
    return field.with_table(np.concatenate([tables[piece] for piece in _cell_order(places)]))


def _joined_parts(pieces: Sequence[Field]) -> tuple[Part, ...]:
    sizes = {tuple(part.size for part in piece.parts) for piece in pieces}
    if len(sizes) == 1:
        return tuple(map(worst_of, zip(*(piece.parts for piece in pieces), strict=True)))
    worst = worst_of([part for piece in pieces for part in piece.parts])
    return (worst._replace(size=pieces[0].value_size),)
