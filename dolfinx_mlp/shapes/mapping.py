"""The map x(X) from a reference cell, and the form `p(X) / q(X)^m` that functions take under it.

Here q is the size of the Jacobian, relative to that at the cell's centre: its determinant, or on a
surface the root of that of JᵀJ.
"""

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeAlias

from dolfinx_mlp.shapes.shape import Shape

# An array of any framework, or a kernel's vector lanes. It need only have arithmetic.
Entry: TypeAlias = Any
Matrix = list[list[Entry]]


class Order(NamedTuple):
    """The `degree` of p in each factor of the shape, and the `power` m."""

    degree: int
    power: int = 0


class Mapping(NamedTuple):
    """A kind of map. Its `degree` is zero if it is affine."""

    shape: Shape
    degree: int = 0
    is_embedded: bool = False

    @property
    def step(self) -> int:
        """The least power of q that is a polynomial."""
        return 2 if self.is_embedded else 1

    @property
    def slope_degree(self) -> int:
        """The degree of the Jacobian's entries."""
        return self._lowered(self.degree)

    def _lowered(self, degree: int) -> int:
        """The degree of a derivative. On a box, the other factors keep theirs."""
        return max(degree - 1, 0) if self.shape.is_simplex else degree

    @property
    def volume_degree(self) -> int:
        """The degree that each power of q adds."""
        return max(self.shape.dim * self.degree - min(self.shape.factors), 0)

    def derivative(self, order: Order) -> Order:
        """The order of a derivative in x."""
        if not self.degree:
            return Order(self._lowered(order.degree))
        if order == Order(0):
            return order
        added = self.step * (2 if order.power else 1)
        return Order(order.degree + added * self.volume_degree - self.degree, order.power + added)

    def pushed_forward(self, degree: int, piola: str, family: str) -> Order:
        """The order of an element of `degree` under its Piola map. Names are those of Basix."""
        kind = piola.lower()
        if not self.degree or kind == "identity":
            return Order(degree)
        if kind == "l2piola":
            return Order(degree, 1)
        once = self.derivative(Order(1)) if "covariant" in kind else Order(self.slope_degree, 1)
        times = 2 if kind.startswith("double") else 1
        # On a box these two families have one degree less just where J or its inverse has one more.
        is_box = self.shape.dim > 1 and max(self.shape.factors) == 1
        if family in ("RT", "N1E") and is_box:
            degree -= 1
        return Order(degree + times * once.degree, times * once.power)

    def common(self, orders: list[Order]) -> Order | None:
        """The order of a sum; None if it would hold a root."""
        power = max(order.power for order in orders)
        if any((power - order.power) % self.step for order in orders):
            return None
        return Order(max(o.degree + (power - o.power) * self.volume_degree for o in orders), power)


def dot(left: Iterable[Entry], right: Iterable[Entry]) -> Entry:
    """The sum of the entries' products."""
    return reduce(add, (a * b for a, b in zip(left, right, strict=True)))


def determinant(matrix: Matrix) -> Entry:
    """Of a small square matrix of such entries."""
    return dot(matrix[0], [_cofactor(matrix, 0, j) for j in range(len(matrix))])


def adjugate(jacobian: Matrix) -> tuple[Matrix, Entry]:
    """For J `(d, tdim)`: the left inverse `(tdim, d)` times a divisor, and that divisor.

    It is the determinant of J if that is square, and otherwise of JᵀJ.
    """
    size = len(jacobian[0])
    columns = list(zip(*jacobian, strict=True))
    is_square = len(jacobian) == size
    matrix = jacobian if is_square else [[dot(a, b) for b in columns] for a in columns]
    rows = [[_cofactor(matrix, j, i) for j in range(size)] for i in range(size)]
    divisor = dot(matrix[0], [row[0] for row in rows])
    return (rows if is_square else [[dot(row, x) for x in jacobian] for row in rows]), divisor


def _cofactor(matrix: Matrix, i: int, j: int) -> Entry:
    if len(matrix) == 1:
        return matrix[0][0] * 0 + 1
    minor = [row[:j] + row[j + 1 :] for row in matrix[:i] + matrix[i + 1 :]]
    value = minor[0][0] if len(minor) == 1 else determinant(minor)
    return -value if (i + j) % 2 else value


def with_complements(shape: Shape, coordinates: list[Entry], whole: float = 1) -> list[Entry]:
    """The F forms from the reference `coordinates`, or their changes if `whole` is zero."""
    factor_of = shape.coordinates(shape.factor_of).tolist()
    groups = [
        [x for x, own in zip(coordinates, factor_of, strict=True) if own == factor]
        for factor in range(len(shape.factors))
    ]
    return [whole - reduce(add, group) for group in groups] + coordinates
