"""The named arrays of a grid: each field's values, and further arrays for ParaView's filters."""

from math import prod
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.terminal import escaped


class PointData(NamedTuple):
    """Arrays by name, and the names of the first vector and tensor in space, if there are any."""

    arrays: dict[str, Array]
    vectors: str | None
    tensors: str | None


class Values(NamedTuple):
    """Real values `(n, m)`. Their `shape` is None for a mixed function, which is no vector."""

    name: str
    shape: tuple[int, ...] | None
    array: Array


def point_data(piecewise: Piecewise, values: Array) -> PointData:
    """The arrays for the `values` `(n, m)` of all fields."""
    of_fields = []
    of_parts = []
    columns = spans([field.value_size for field in piecewise.fields])
    for field, own in zip(piecewise.fields, columns, strict=True):
        # VTK ends a name at NUL, and of all control characters XML holds only these three.
        name = escaped(field.name or "u", spared="\t\n\r")
        shapes = field.part_shapes
        is_mixed = len(shapes) > 1
        of_fields += _real(field, Values(name, None if is_mixed else shapes[0], values[:, own]))
        for place, part in enumerate(spans(list(map(prod, shapes))) if is_mixed else []):
            part_values = Values(f"{name}_{place}", shapes[place], values[:, own][:, part])
            of_parts += _real(field, part_values)

    names = [each.name for each in of_fields]
    if len(set(names)) < len(names):
        raise InputError(
            "A complex field is written as name_re and name_im, and a control character as its "
            f"escape. Among {sorted(set(names))} one of those names is taken. Rename the field."
        )
    dim = piecewise.description.dim
    listed = of_fields + of_parts
    listed += [_padded(each) for each in listed if dim < 3 and each.shape in ((dim,), (dim, dim))]

    # A further array gives way to a field that has its name.
    by_name: dict[str, Values] = {}
    for each in listed:
        by_name.setdefault(each.name, each)
    arrays = {}
    for name, (_, shape, array) in by_name.items():
        arrays[name] = np.ascontiguousarray(array[:, 0] if shape == () else array)
    vectors = next((each.name for each in by_name.values() if each.shape == (3,)), None)
    tensors = next((each.name for each in by_name.values() if each.shape == (3, 3)), None)
    return PointData(arrays, vectors, tensors)


def _real(field: Field, values: Values) -> list[Values]:
    """VTK has no complex numbers."""
    name, shape, array = values
    if field.is_complex:
        return [Values(f"{name}_re", shape, array.real), Values(f"{name}_im", shape, array.imag)]
    return [Values(name, shape, array.real)]


def _padded(values: Values) -> Values:
    """ParaView's filters take only vectors and tensors in three dimensions."""
    name, shape, array = values
    assert shape is not None
    padding = [(0, 0), *((0, 3 - length) for length in shape)]
    padded = np.pad(array.reshape(len(array), *shape), padding)
    return Values(f"{name}_3d", padded.shape[1:], padded.reshape(len(array), 3 ** len(shape)))
