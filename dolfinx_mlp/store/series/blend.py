"""A network between two snapshots."""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.groups import group_max
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.series.runs import cell_hashes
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
    ranks, places = _find_twins(team, one, other)
    route = team.route(ranks)
    wanted = route.forward(places)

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
        other_values = route.backward(other_field.values(other.tables, wanted))
        other_values = raise_degree(shape, other_values, other_field.degree, degree)
        blended = field.with_table(_mixed(values, other_values, share))
        fields.append(replace(blended, degree=degree, parts=_worse_parts(field, other_field)))
    return replace(one, fields=tuple(fields))


def _find_twins(team: Team, one: Piecewise, other: Piecewise) -> tuple[Array, Array]:
    """For each cell of `one`, the rank and the place of the same cell in the `other`."""
    count = len(one.tables.cells)
    hashes = np.concatenate([cell_hashes(one.tables), cell_hashes(other.tables)])
    twins = Rendezvous(team, hashes.view(np.int64)[:, None])
    if twins.total != team.total(count):
        raise InputError(
            "Some cells of this mesh coincide, so the snapshots of two runs cannot be matched. "
            "Ask for a saved time."
        )
    homes = np.full((len(hashes), 2), -1.0)
    homes[count:, 0] = team.rank
    homes[count:, 1] = np.arange(len(hashes) - count)
    ranks, places = twins.reduce(homes, group_max)[:count].astype(np.int32).T
    return ranks, places


def _mixed(one: Array, other: Array, share: float) -> Array:
    dtype = np.result_type(one, other, np.float64)
    return (1 - share) * one.astype(dtype, copy=False) + share * other.astype(dtype, copy=False)


def _worse_parts(one: Field, other: Field) -> tuple[Part, ...]:
    if [part.size for part in one.parts] != [part.size for part in other.parts]:
        return (worst_of(one.parts + other.parts)._replace(size=one.value_size),)
    return tuple(worst_of(pair) for pair in zip(one.parts, other.parts, strict=True))
