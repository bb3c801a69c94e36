"""Quadrilaterals, hexahedra and prisms."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.shape import Shape


@dataclass(frozen=True)
class Box(Shape):
    """A product of intervals, with the Gauss-Lobatto points that DOLFINx's Q elements have too."""

    def knots(self, degree: int) -> Array:
        if degree < 3:
            return super().knots(degree)
        legendre = np.polynomial.Legendre.basis(degree)
        roots = np.sort(legendre.deriv().roots().real)
        roots -= legendre.deriv()(roots) / legendre.deriv(2)(roots)
        return degree * (1 + np.concatenate([[-1], (roots - roots[::-1]) / 2, [1]])) / 2


QUADRILATERAL = Box("quadrilateral", (1, 1))
HEXAHEDRON = Box("hexahedron", (1, 1, 1))
PRISM = Shape("prism", (2, 1))
