"""Whether the pieces of a field lie in each other."""

from collections.abc import Sequence

import numpy as np

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.sites import locate_among
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tables import Tables


def refuse_overlap(team: Team, pieces: Sequence[Tables]) -> None:
    """Refuse `pieces` one of which has a point of another's cells in it. Collective.

    The points lie near each vertex and near the centre of every cell, on no line of symmetry.
    """
    shape = pieces[0].description.shape
    vertex_count = len(shape.at_vertices)
    weights = (
        np.sqrt(2 + np.arange(vertex_count)) + 20 * vertex_count * np.eye(vertex_count + 1)[:, 1:]
    )
    forms = weights / weights.sum(axis=1, keepdims=True) @ shape.at_vertices
    points = [
        piece.mesh.maps.positions(forms).reshape(-1, piece.description.dim) for piece in pieces
    ]

    for number, piece in enumerate(pieces):
        others = [other for other in range(len(pieces)) if other != number]
        x = np.concatenate([points[other] for other in others])
        owners = np.repeat(others, [len(points[other]) for other in others])
        inside = locate_among(Partition.among(team, piece, 0), x, mean=False).inside
        with team.together():
            if inside.any():
                first = inside.argmax()
                raise InputError(
                    f"The pieces {number} and {owners[first]} of the list overlap, as at "
                    f"{x[first].tolist()}. Give each cell to one piece, or convert each alone."
                )
