"""The one way from cells and lattice values to tables, on one rank or many."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.constructions.auto import auto
from dolfinx_mlp.construct.constructions.averaged import averaged
from dolfinx_mlp.construct.constructions.half_open import half_open
from dolfinx_mlp.construct.constructions.interior import interior
from dolfinx_mlp.construct.constructions.prescribed_skeleton import (
    SkeletonData,
    prescribed_skeleton,
)
from dolfinx_mlp.construct.constructions.zero_skeleton import zero_skeleton
from dolfinx_mlp.construct.part import prepare
from dolfinx_mlp.construct.planes import merge_planes
from dolfinx_mlp.construct.regions import Regions
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.jit import kernel
from dolfinx_mlp.piecewise import Cells, check_finite
from dolfinx_mlp.polynomial.bases import choose_basis
from dolfinx_mlp.polynomial.lattice import reorderings
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tables import CLOSED, ON_PLANE, OPEN, Description, Tables

CONSTRUCTIONS: dict[str, Callable[..., Regions]] = {
    "auto": auto,
    "half-open": half_open,
    "interior": interior,
    "zero-skeleton": zero_skeleton,
    "prescribed-skeleton": prescribed_skeleton,
    "averaged": averaged,
}


@dataclass(frozen=True)
class Scaffold:
    """A rank's hidden layers, ready to take one set of values after another.

    Attributes:
        hidden: The tables, without values.
        plane_count: The number of planes on all ranks.
        kinds, positions: A cell's value `a` is entry `positions[kinds[cell], a]` of those on its
            lattice as the user ordered it.
    """

    team: Team
    given: Cells
    hidden: Tables
    plane_count: int
    kinds: Array
    positions: Array
    face_values: Callable[[Array], Array] | None

    def reorder(self, values: Array) -> Array:
        """`values` `(cells, M, ...)` moved from the user's vertex order to that of the tables."""
        values = np.require(values, requirements=["C", "W"])
        values = values.reshape(*values.shape[:2], prod(values.shape[2:]))
        moved = np.empty_like(values)
        _permute(values, self.positions, self.kinds, moved)
        return moved

    def fill(self, values: Array) -> Tables:
        """The tables for reordered `values` `(cells, M, m)`. Collective."""
        with self.team.together():
            check_finite(self.given, values)
        if self.face_values is None:
            return self.hidden.with_cell_values(values)
        return replace(self.hidden, values=np.concatenate([values, self.face_values(values)]))


@kernel
def _permute(values: Array, positions: Array, kinds: Array, moved: Array) -> None:
    for cell in range(len(values)):
        for node in range(values.shape[1]):
            old = np.uint64(positions[kinds[cell], node])
            for output in range(values.shape[2]):
                moved[cell, node, output] = values[cell, old, output]


def build_scaffold(
    team: Team,
    given: Cells,
    degree: int,
    value_shape: tuple[int, ...],
    construction: str,
    basis: str,
    skeleton: SkeletonData | None,
) -> Scaffold:
    """Build the hidden layers for polynomials of `degree` on the cells. Collective."""
    dim = given.vertices.shape[1] - 1
    with team.together():
        make_regions = _choose_construction(construction, degree, value_shape, skeleton)
        basis = choose_basis(basis, dim, degree)
    team.check_same((construction, basis, skeleton is not None), "construction, basis and skeleton")
    part = prepare(team, given, conforming=construction != "averaged")
    regions = make_regions(part)
    planes, plane_ids, sides, plane_count = merge_planes(part)

    tests = np.where(regions.closed, np.int8(CLOSED), np.int8(OPEN))
    face_cells, face_values = np.empty(0, np.int32), regions.face_values
    if regions.face_cells is not None and regions.face_corners is not None:
        by_cell = np.argsort(regions.face_cells, kind="stable")
        face_cells = regions.face_cells[by_cell].astype(np.int32)
        face_tests = np.where(regions.face_corners[by_cell], np.int8(OPEN), np.int8(ON_PLANE))
        tests = np.concatenate([tests, face_tests])
        face_values = face_values and partial(_in_order, face_values, by_cell)
    description = Description(
        dim, degree, value_shape, construction, regions.skeleton, basis, part.levels, part.flatness
    )
    hidden = Tables(
        description,
        part.points,
        part.cells,
        planes,
        plane_ids,
        sides,
        face_cells,
        tests,
        np.empty(0),
    )
    return Scaffold(team, given, hidden, plane_count, *reorderings(part.order, degree), face_values)


def _in_order(face_values: Callable[[Array], Array], order: Array, values: Array) -> Array:
    return face_values(values)[order]


def _choose_construction(
    name: str, degree: int, value_shape: tuple[int, ...], skeleton: SkeletonData | None
) -> Callable[..., Regions]:
    if not isinstance(name, str) or name not in CONSTRUCTIONS:
        raise InputError(f"construction must be one of {list(CONSTRUCTIONS)}, not {name!r}.")
    if skeleton is not None and not callable(skeleton):
        raise InputTypeError(f"skeleton must be a function of (x, simplices), not {skeleton!r}.")
    if CONSTRUCTIONS[name] is prescribed_skeleton:
        return partial(prescribed_skeleton, degree=degree, value_shape=value_shape, data=skeleton)
    if skeleton is not None:
        raise InputError(
            f'skeleton has no effect on construction "{name}". Use "prescribed-skeleton".'
        )
    return CONSTRUCTIONS[name]
