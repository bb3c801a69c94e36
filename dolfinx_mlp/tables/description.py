"""What the hidden layers of all parts of one network have in common."""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.shapes import shape_named
from dolfinx_mlp.shapes.mapping import Mapping
from dolfinx_mlp.shapes.shape import Shape


@dataclass(frozen=True)
class Rule:
    """A network's value on the skeleton. If no flag is set, it is that of one incident cell.

    Attributes:
        is_zero: No region holds the skeleton.
        is_mean: It is the mean of the incident cells' values.
        is_given: It is data from the user, and does not follow from the cells.
        divides: Closed cells overlap there, and the output is divided by their number.
        has_guards: The layers correct themselves around each vertex and edge.
    """

    is_zero: bool = False
    is_mean: bool = False
    is_given: bool = False
    divides: bool = False
    has_guards: bool = False

    @property
    def has_face_values(self) -> bool:
        """Whether the regions of faces have polynomials other than their cells'."""
        return self.is_given or (self.is_mean and not self.divides)

    @property
    def has_shell(self) -> bool:
        """Whether the gates may give a point near a vertex or an edge to no region, or to two."""
        return not (self.divides or self.has_guards)


# By the names that files have for them.
RULES = {
    "cell": Rule(),
    "guarded": Rule(has_guards=True),
    "zero": Rule(is_zero=True),
    "overlap": Rule(is_mean=True, divides=True),
    "mean": Rule(is_mean=True),
    "given": Rule(is_given=True),
}


@dataclass(frozen=True)
class Description:
    """The numbers and names that do not depend on a rank's cells.

    Attributes:
        degree: That of the layers' lattice, in each factor of the shape. No field has a higher one.
        skeleton: The name of the `rule`.
        levels: The constant values of the coordinates past `dim`, for a mesh that had more.
        flatness: How far such a coordinate may be from its level, or from zero, within the mesh.
        codim: How many dimensions the cells have fewer than the space.
        geometry_degree: That of the cells' maps; zero if they are affine.
    """

    dim: int
    degree: int
    construction: str
    skeleton: str
    basis: str
    levels: tuple[float, ...]
    flatness: float
    cell_type: str = "simplex"
    codim: int = 0
    geometry_degree: int = 0

    @cached_property
    def shape(self) -> Shape:
        return shape_named(self.cell_type, self.dim - self.codim)

    @property
    def mapping(self) -> Mapping:
        return Mapping(self.shape, self.geometry_degree, self.codim > 0)

    @property
    def has_layers(self) -> bool:
        return not self.geometry_degree

    @property
    def total_degree(self) -> int:
        """The power of the second layer's activation."""
        return self.shape.total_degree(self.degree)

    @property
    def public_degree(self) -> int:
        """That power; or without layers, the degree in a cell."""
        return self.total_degree if self.has_layers else self.degree

    @property
    def gate_count(self) -> int:
        """The planes of one cell: those of its facets, and then those that it lies in."""
        return self.shape.facet_count + self.codim if self.has_layers else 0

    def require_layers(self, purpose: str) -> None:
        """Refuse what needs the weights, where there are none."""
        if not self.has_layers:
            raise InputError(
                f"{purpose} needs the layers, and no two-hidden-layer network equals a function on "
                "cells that are curved or not affine. net(x) and the routed exports are exact. For "
                "layers that are close, use net.straighten(tolerance)."
            )

    @property
    def rule(self) -> Rule:
        return RULES[self.skeleton]

    @cached_property
    def columns(self) -> tuple[int, ...]:
        """The numbers of coordinates that a point may have, ascending."""
        return tuple(sorted({self.dim, max(self.dim, 3), self.dim + len(self.levels)}))

    @property
    def padding(self) -> Array:
        """The values that a point's coordinates past `dim` have within the mesh."""
        return np.array([*self.levels, 0.0, 0.0])[: self.columns[-1] - self.dim]

    def neurons(self, dim: int) -> int:
        """The second-layer neurons of a region of dimension `dim`."""
        if not self.has_layers:
            return 0
        count = comb(dim + self.total_degree, dim)
        return 2 * count if self.basis == "signed" else count
