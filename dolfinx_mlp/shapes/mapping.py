"""The map x(X) from a reference cell, and the form `p(X) / q(X)^m` that functions take under it.

Here q is the size of the Jacobian, relative to that at the cell's centre: its determinant, or on a
surface the root of that of JᵀJ.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

from dolfinx_mlp.shapes.shape import Shape

Matrix = list[list[Any]]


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
        return 1 + self.is_embedded

    @property
    def slope_degree(self) -> int:
        """The degree of the Jacobian's entries."""
        return max(self.degree - self.shape.is_simplex, 0)

    @property
    def volume_degree(self) -> int:
        """The degree that each power of q adds."""
        return max(self.shape.dim * self.degree - min(self.shape.factors), 0)

    def derivative(self, order: Order) -> Order:
        """The order of a derivative in x."""
        if not self.degree:
            return Order(max(order.degree - self.shape.is_simplex, 0))
        if order == Order(0):
            return order
        added = self.step * (2 if order.power else 1)
        return Order(order.degree + added * self.volume_degree - self.degree, order.power + added)

    def common(self, orders: list[Order]) -> Order | None:
        """The order of a sum; None if it would hold a root."""
        power = max(order.power for order in orders)
        if any((power - order.power) % self.step for order in orders):
            return None
        return Order(max(o.degree + (power - o.power) * self.volume_degree for o in orders), power)


def dot(left: Any, right: Any) -> Any:
    """The sum of the entries' products. Entries are arrays of any framework, or vector lanes."""
    return reduce(add, (a * b for a, b in zip(left, right, strict=True)))


def determinant(matrix: Matrix) -> Any:
    """Of a small square matrix of such entries."""
    return dot(matrix[0], [_cofactor(matrix, 0, j) for j in range(len(matrix))])


def adjugate(jacobian: Matrix) -> tuple[Matrix, Any]:
    """For J `(d, tdim)`: the left inverse `(tdim, d)` times a divisor, and that divisor.

    It is the determinant of J if that is square, and otherwise of JᵀJ.
    """
    size, columns = len(jacobian[0]), list(zip(*jacobian, strict=True))
    is_square = len(jacobian) == size
    matrix = jacobian if is_square else [[dot(a, b) for b in columns] for a in columns]
    rows = [[_cofactor(matrix, j, i) for j in range(size)] for i in range(size)]
    divisor = dot(matrix[0], [row[0] for row in rows])
    return (rows if is_square else [[dot(row, x) for x in jacobian] for row in rows]), divisor


def _cofactor(matrix: Matrix, i: int, j: int) -> Any:
    if len(matrix) == 1:
        return matrix[0][0] * 0 + 1
    minor = [row[:j] + row[j + 1 :] for row in matrix[:i] + matrix[i + 1 :]]
    value = minor[0][0] if len(minor) == 1 else determinant(minor)
    return -value if (i + j) % 2 else value


def with_complements(shape: Shape, coordinates: list[Any], whole: float = 1) -> list[Any]:
    """The F forms from the reference `coordinates`, or their changes if `whole` is zero."""
    factor_of = shape.coordinates(shape.factor_of).tolist()
    groups = [
        [x for x, own in zip(coordinates, factor_of, strict=True) if own == factor]
        for factor in range(len(shape.factors))
    ]
    return [whole - reduce(add, group) for group in groups] + coordinates
