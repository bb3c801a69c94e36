"""Reference cells: their vertices, faces, lattices and nodal bases. No mesh comes in here."""

from dolfinx_mlp.shapes.boxes import HEXAHEDRON, PRISM, QUADRILATERAL
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import simplex

PRODUCTS = {shape.name: shape for shape in (QUADRILATERAL, HEXAHEDRON, PRISM)}


def shape_named(name: str, dim: int) -> Shape:
    """The shape that has this `name`, or else the simplex of dimension `dim`."""
    return PRODUCTS.get(name) or simplex(dim)
