"""A network in factored form: its hidden layers, and the fields that give its output weights."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import UnknownNameError
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.tables.description import Description
from dolfinx_mlp.tables.factored import Tables
from dolfinx_mlp.tables.fields import Field, Part, all_powers, raise_degree


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A piecewise polynomial, or a rank's part of one.

    Attributes:
        value_shape: That of all `fields` together, whose components follow each other.
    """

    tables: Tables
    fields: tuple[Field, ...]
    value_shape: tuple[int, ...]

    @property
    def description(self) -> Description:
        return self.tables.description

    @property
    def value_size(self) -> int:
        return prod(self.value_shape)

    @property
    def is_complex(self) -> bool:
        return any(field.is_complex for field in self.fields)

    @property
    def has_complex_dofs(self) -> bool:
        return any(field.dof_map.is_complex for field in self.fields if field.dof_map)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields if field.name)

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(part for field in self.fields for part in field.parts)

    @property
    def powers(self) -> tuple[int, ...]:
        return all_powers(self.fields)

    def select(self, name: str) -> "Piecewise":
        """One field, with its own value shape."""
        for field in self.fields:
            if field.name and field.name == name:
                return Piecewise(self.tables, (field,), field.value_shape)
        if self.names:
            known = f"Its fields are {list(self.names)}"
        else:
            known = "Convert a dictionary to name fields"
        raise UnknownNameError(f"This network has no field {name!r}. {known}.")

    def take(self, cells: Array) -> "Piecewise":
        """The part that belongs to the distinct `cells`, in their order."""
        fields = tuple(field.take(self.tables, cells) for field in self.fields)
        return Piecewise(self.tables.take(cells), fields, self.value_shape)

    def portable(self, keep_dofs: bool) -> "Piecewise":
        """The same function in arrays alone. Fields whose DOFs are not kept become tables."""
        fields = []
        for field in self.fields:
            if not (keep_dofs and field.has_dofs):
                table = field.all_values(self.tables)
                field = field.with_table(table)
            fields.append(field)
        return replace(self, fields=tuple(fields))

    def region_values(self, regions: Tables | None = None) -> Array:
        """All fields at the layers' degree, `(regions, M, m)`. Only here do their values meet.

        Args:
            regions: These tables without the regions of their faces, if only those are wanted.
        """
        regions = regions or self.tables
        description = self.description
        shape = description.shape
        needed = 16 * len(regions.tests) * shape.lattice_size(description.degree) * self.value_size
        check_memory(needed, "The values of all cells", "Use net(x), which needs no such table")

        columns = []
        for field in self.fields:
            values = field.all_values(self.tables)
            columns.append(raise_degree(shape, values, field.degree, description.degree))
        values = columns[0] if len(columns) == 1 else np.concatenate(columns, axis=2)
        if description.rule.has_face_values or not len(regions.face_cells):
            return values[: len(regions.tests)]
        return values.take(regions.region_cells, axis=0)
