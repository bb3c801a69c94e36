"""One named field of a network's tables."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from dolfinx_mlp.errors import UnknownNameError
from dolfinx_mlp.tables.description import Description
from dolfinx_mlp.tables.dofs import CellDofs
from dolfinx_mlp.tables.factored import Tables


@dataclass(frozen=True)
class FieldOf:
    """The step from tables to those of their field `name`."""

    name: str

    def place(self, description: Description) -> int:
        """Its place among the fields."""
        names = [field.name for field in description.fields]
        if self.name not in names:
            known = f"Its fields are {names}" if names else "Convert a dictionary to name fields"
            raise UnknownNameError(f"This network has no field {self.name!r}. {known}.")
        return names.index(self.name)

    def __call__(self, tables: Tables) -> Tables:
        description, dofs = tables.description, tables.dofs
        *before, field = description.fields[: self.place(description) + 1]
        first = sum(prod(other.value_shape) for other in before)
        own = slice(first, first + prod(field.value_shape))
        if dofs is not None:
            start, offset = sum(f.cell_dofs for f in before), sum(f.dofs for f in before)
            columns, (kinds, _, width) = slice(start, start + field.cell_dofs), dofs.matrices.shape
            size = tables.values.shape[1]
            all_fields = dofs.matrices.reshape(kinds, size, description.value_size, width)
            matrices = all_fields[:, :, own, columns].reshape(
                kinds, size * prod(field.value_shape), field.cell_dofs
            )
            indices, values = dofs.indices[:, columns] - offset, dofs.values[:, columns].copy()
            dofs = CellDofs(indices, values, np.ascontiguousarray(matrices), dofs.kinds, field.dofs)
        powers = description.powers[own] if any(description.powers[own]) else ()
        description = replace(
            description, value_shape=field.value_shape, powers=powers, fields=(field,)
        )
        values = np.ascontiguousarray(tables.values[..., own])
        return replace(tables, description=description, values=values, dofs=dofs)
