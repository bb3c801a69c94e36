"""The cells with some tags, as a mesh with hidden layers of its own.

The layers are built anew, since the whole mesh's give each point of an interface to one side only.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_mlp.construct.hidden_layers import build_hidden_layers
from dolfinx_mlp.construct.regions import Request
from dolfinx_mlp.domain.facets import tags_on_both_sides
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh.cells import cells_of_mesh
from dolfinx_mlp.ranks.numbering import ClosedUp
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.dofs import DofMap

# The first two may miss a part's boundary, or find no decomposition of it. The last gives the same
# means, and needs no values for its faces.
CONSTRUCTION_OF_PARTS = {"half-open": "auto", "interior": "auto", "prescribed-skeleton": "averaged"}


class MeshPart:
    """The cells of a partition that have one of the `tags`. Making one is collective."""

    def __init__(self, whole: Partition, tags: tuple[int, ...]) -> None:
        team = whole.team
        description = whole.tables.description
        mesh = whole.tables.mesh
        # A series may have lost these tags at another time.
        if set(tags).isdisjoint(whole.tags["cell"].numbers):
            whole.find_tags("cell", tags)
        assert mesh.cell_tags is not None and mesh.cell_numbers is not None
        if description.rule.is_given:
            raise InputError(
                "The values that skeleton= prescribes belong to no cell, and so to no part. "
                "Convert without skeleton=."
            )
        self._cells = np.flatnonzero(np.isin(mesh.cell_tags, tags))
        self._maps: WeakKeyDictionary[DofMap, DofMap] = WeakKeyDictionary()

        cell_numbers = ClosedUp(team, mesh.cell_numbers[self._cells]).numbers
        if mesh.facet_tags is not None:
            mesh = replace(mesh, facet_tags=tags_on_both_sides(whole))
        mesh = replace(mesh.take(self._cells), cell_numbers=cell_numbers)

        name = CONSTRUCTION_OF_PARTS.get(description.construction, description.construction)
        request = Request(description.degree, (), name, description.basis, None)
        hidden = build_hidden_layers(team, cells_of_mesh(mesh), request, within=description)
        tables = replace(hidden.tables, mesh=mesh)
        self.partition = Partition.among(team, tables, hidden.plane_count)

    def of(self, piecewise: Piecewise) -> Piecewise:
        """A function on all cells, on these alone. Its DOFs stay those of the whole."""
        fields = tuple(map(self._field, piecewise.fields))
        return Piecewise(self.partition.tables, fields, piecewise.value_shape)

    def _field(self, field: Field) -> Field:
        if field.table is not None:
            field = replace(field, table=field.table.take(self._cells, axis=0))
        dof_map = field.dof_map
        if dof_map is None:
            return field
        if dof_map not in self._maps:
            basis = None if dof_map.basis is None else dof_map.basis.take(self._cells)
            self._maps[dof_map] = replace(
                dof_map, indices=dof_map.indices[self._cells], basis=basis
            )
        return replace(field, dof_map=self._maps[dof_map])


def part_of(whole: Partition, tags: tuple[int, ...]) -> MeshPart:
    """Collective the first time."""
    return whole.remembered(("part", tags), lambda: MeshPart(whole, tags))
