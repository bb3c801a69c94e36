"""The other ranks' cells that touch a rank's own.

The "averaged" construction divides by the number of cells that hold a point. A rank's layers count
these too, with value zero, so that the ranks' quotients sum to the whole.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.mesh.boxes import build_tree, overlaps, unshared
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.directory import Directory
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tables import Piecewise, Tables
from dolfinx_mlp.tables.merge import join_tables


def gather_halo(team: Team, directory: Directory, tables: Tables) -> Tables:
    """The tables of the cells whose boxes meet this rank's cells. Collective."""
    boxes = tables.cell_boxes()
    cells, ranks = directory.holders(boxes)
    is_other = ranks != team.rank
    cells = cells[is_other]
    route = team.route(ranks[is_other])
    touching = np.unique(overlaps(build_tree(route.forward(boxes[cells])), boxes)[1])

    def exchanged(rows: Array) -> Array:
        return route.forward(rows)[touching]

    sides = tables.sides[cells]
    points, vertices = unshared(exchanged(tables.points[tables.cells[cells]]))
    planes = exchanged(tables.planes[sides >> 1])
    plane_ids = exchanged(tables.plane_ids[sides >> 1])
    flips = exchanged(sides & 1)
    tests = exchanged(tables.tests[cells])
    places = np.arange(flips.size, dtype=np.int32).reshape(flips.shape)
    return replace(
        tables,
        mesh=Mesh(tables.mesh.shape, points, vertices),
        planes=planes.reshape(-1, planes.shape[2]),
        plane_ids=plane_ids.ravel(),
        sides=2 * places + flips,
        tests=tests,
    )


def with_halo(piecewise: Piecewise, halo: Tables) -> Piecewise:
    """`piecewise` and the `halo`'s cells, on which the function is zero."""
    tables = piecewise.tables
    fields = []
    for field in piecewise.fields:
        table = np.pad(field.all_values(tables), ((0, len(halo.cells)), (0, 0), (0, 0)))
        fields.append(field.with_table(table))
    return Piecewise(tables_with_halo(tables, halo), tuple(fields), piecewise.value_shape)


def tables_with_halo(tables: Tables, halo: Tables) -> Tables:
    """The cells of `tables`, and then those of the `halo`."""
    return join_tables([replace(tables, mesh=tables.mesh.bare()), halo])
