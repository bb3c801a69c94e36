"""What an element's DOFs measure, and where: all that Basix would otherwise be needed for."""

from dataclasses import dataclass

from dolfinx_mlp.arrays import Array


@dataclass(frozen=True, eq=False)
class PartFunctionals:
    """Those of an element that is not mixed, with n DOFs for each component of its block.

    Attributes:
        degree: The highest of its basis, in each factor of the reference cell.
        copies: As in `ElementPart`.
        points: `(p, tdim)`, on the reference cell.
        weights: `(n, r, p)`, by which each DOF sums the r components at those points. It is empty
            if DOF i is the value at point i.
        on_facets: `(F, n)`, whether a DOF lies on the facet where each form is zero, or on its rim.
    """

    degree: int
    copies: tuple[int, ...]
    points: Array
    weights: Array
    on_facets: Array

    @property
    def block_size(self) -> int:
        return max(self.copies) + 1

    @property
    def dof_count(self) -> int:
        return self.on_facets.shape[1] * self.block_size


@dataclass(frozen=True, eq=False)
class Functionals:
    """Those of a field's element.

    Attributes:
        picks: For a map without a basis, `(M, w)`: the place that each of a cell's rows has in
            DOLFINx's dofmap, at each point of the lattice in DOLFINx's order. Else it is empty.
        is_exact: Whether the field is the element's function, and no approximation of it.
    """

    parts: tuple[PartFunctionals, ...]
    picks: Array
    is_exact: bool

    @property
    def dof_count(self) -> int:
        return sum(part.dof_count for part in self.parts)
