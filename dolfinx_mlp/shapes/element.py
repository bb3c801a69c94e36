"""A finite element in words and numbers, from which Basix can make it again."""

from collections.abc import Iterator
from dataclasses import dataclass

MIXED = "mixed"
QUADRATURE = "quadrature"
# Basix knows such an element by its coefficients alone, as it does an enriched one.
CUSTOM = "custom"
UNSET = "unset"


@dataclass(frozen=True)
class Element:
    """Names are those of Basix's enumerations.

    Attributes:
        family: Or MIXED, QUADRATURE or CUSTOM.
        value_shape: That of a function's value on the mesh.
        block_shape: How a scalar element is repeated; empty if it is not.
        dof_ordering: Empty for the usual order.
        points, weights: Of a quadrature element, on the reference cell.
        sub_elements: Of a mixed one.
    """

    family: str
    value_shape: tuple[int, ...]
    degree: int = 0
    lagrange_variant: str = UNSET
    dpc_variant: str = UNSET
    is_discontinuous: bool = False
    block_shape: tuple[int, ...] = ()
    is_symmetric: bool = False
    dof_ordering: tuple[int, ...] = ()
    points: tuple[tuple[float, ...], ...] = ()
    weights: tuple[float, ...] = ()
    sub_elements: tuple["Element", ...] = ()

    def leaves(self) -> Iterator["Element"]:
        """The elements that it is made of, however nested, in the order of their DOFs."""
        if not self.sub_elements:
            yield self
        for sub_element in self.sub_elements:
            yield from sub_element.leaves()

    def __str__(self) -> str:
        if self.sub_elements:
            return f"mixed [{'; '.join(map(str, self.sub_elements))}]"
        if self.family == QUADRATURE:
            words = [f"quadrature at {len(self.weights)} points"]
        else:
            prefix = "discontinuous " if self.is_discontinuous else ""
            words = [f"{prefix}{self.family} {self.degree}"]
        words += [name for name in (self.lagrange_variant, self.dpc_variant) if name != UNSET]
        if self.block_shape:
            words.append(f"shape {self.block_shape}")
        if self.is_symmetric:
            words.append("symmetric")
        return ", ".join(words)
