"""A network between two snapshots."""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.ranks.twins import find_twins
from dolfinx_mlp.store.series.numbering import cell_hashes
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.fields import Part, raise_degree, worst_of


def blend_vectors(one: Piecewise, other: Piecewise, share: float) -> Piecewise:
    """The network that has a `share` of the `other`, for two snapshots of one run."""
    fields = []
    for field, other_field in zip(one.fields, other.fields, strict=True):
        assert field.vector is not None and other_field.vector is not None
        vector = _mixed(field.vector, other_field.vector, share)
        fields.append(replace(field, vector=vector, parts=_worse_parts(field, other_field)))
    return replace(one, fields=tuple(fields))


def blend_values(team: Team, one: Piecewise, other: Piecewise, share: float) -> Piecewise:
    """The same for two runs on one mesh, whose vectors are numbered differently. Collective.

    The result has the tables of `one`, whose layers must have the higher degree.
    """
    twins = find_twins(team, cell_hashes(one.tables.mesh), cell_hashes(other.tables.mesh))
    if twins is None:
        raise InputError(
            "Some cells of this mesh coincide, so the snapshots of two runs cannot be matched. "
            "Ask for a saved time."
        )

    shape = one.description.shape
    fields = []
    for field, other_field in zip(one.fields, other.fields, strict=True):
        if field.powers != other_field.powers:
            raise InputError(
                "The two snapshots have different derivatives or Piola maps, so on these cells "
                "there is no network between them. Ask for a saved time."
            )
        degree = max(field.degree, other_field.degree)
        values = raise_degree(shape, field.all_values(one.tables), field.degree, degree)
        other_values = twins.route.backward(other_field.values(other.tables, twins.wanted))
        other_values = raise_degree(shape, other_values, other_field.degree, degree)
        blended = field.with_table(_mixed(values, other_values, share))
        fields.append(replace(blended, degree=degree, parts=_worse_parts(field, other_field)))
    return replace(one, fields=tuple(fields))


def _mixed(one: Array, other: Array, share: float) -> Array:
    dtype = np.result_type(one, other, np.float64)
    return (1 - share) * one.astype(dtype, copy=False) + share * other.astype(dtype, copy=False)


def _worse_parts(one: Field, other: Field) -> tuple[Part, ...]:
    if [part.size for part in one.parts] != [part.size for part in other.parts]:
        return (worst_of(one.parts + other.parts)._replace(size=one.value_size),)
    return tuple(worst_of(pair) for pair in zip(one.parts, other.parts, strict=True))
