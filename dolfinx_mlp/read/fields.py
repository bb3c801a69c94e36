"""Several named functions or expressions on one mesh, read as the components of one."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.read.dofs import FunctionDofs
from dolfinx_mlp.read.reader import FunctionReader
from dolfinx_mlp.shapes.ordering import Ordering
from dolfinx_mlp.tables.description import NamedField


class FieldsReader:
    """As `FunctionReader`, for a dictionary. All fields are read at the highest one's degree."""

    def __init__(self, fields: Mapping[str, Any], degree: int | None) -> None:
        if not fields or not all(isinstance(name, str) and name for name in fields):
            raise InputTypeError(
                f"The dictionary's keys must be one or more names, such as "
                f'"pressure", and not {list(fields)}.'
            )
        head, *rest = fields.values()
        first = FunctionReader(head, degree)
        self.team, self.cells = first.team, first.cells
        self.team.check_same(list(fields), "The fields' names")
        readers = [first, *(FunctionReader(u, degree, like=first) for u in rest)]
        self.readers = dict(zip(fields, readers, strict=True))
        self.degree = max(reader.degree for reader in readers)
        powers: list[int] = []
        for reader in readers:
            reader.degree = self.degree
            powers += reader.powers or [0] * prod(reader.value_shape)
        self.value_shape, self.powers = (len(powers),), tuple(powers) if any(powers) else ()
        self.fields = tuple(
            NamedField(n, r.value_shape, *r.dof_counts) for n, r in self.readers.items()
        )
        self.space = ", ".join(reader.space for reader in readers)

    def read(
        self, fields: Any, ordering: Ordering
    ) -> tuple[Array, float, dict[str, FunctionDofs | None]]:
        """All values `(cells, M, m)`, the largest error, and each field's DOFs."""
        with self.team.together():
            if not isinstance(fields, Mapping) or set(fields) != set(self.readers):
                found = (
                    list(fields) if isinstance(fields, Mapping) else f"a {type(fields).__name__}"
                )
                raise InputError(
                    f"This network was converted from a dictionary with the keys "
                    f"{list(self.readers)}. Pass one with the same keys, not {found}."
                )
        readings = [reader.read(fields[name], ordering) for name, reader in self.readers.items()]
        values, errors, dofs = zip(*readings, strict=True)
        return (
            np.concatenate(values, axis=2),
            max(errors),
            dict(zip(self.readers, dofs, strict=True)),
        )


def make_reader(u: Any, degree: int | None) -> FunctionReader | FieldsReader:
    """The reader that suits `u`."""
    return FieldsReader(u, degree) if isinstance(u, Mapping) else FunctionReader(u, degree)
