"""The form of a function or an expression: all that is known of it before the hidden layers."""

from typing import NamedTuple

from ufl.core.expr import Expr

from dolfinx_mlp.read.mesh_expression import MeshExpression, describe
from dolfinx_mlp.read.meshes import Home, mesh_identity
from dolfinx_mlp.shapes.mapping import Mapping


class Approximation(NamedTuple):
    """The `degree` that the user gave for a field. Unless `is_forced`, it spares polynomials."""

    degree: int
    is_forced: bool


class FieldForm:
    """What `u` is, and so what its like must be. It keeps no DOLFINx object: see `read.meshes`."""

    def __init__(
        self, name: str, u: Expr, home: Home, mapping: Mapping, approximation: Approximation | None
    ) -> None:
        self.name = name
        self.home = home
        self._mapping = mapping
        self._approximation = approximation
        function = self.describe(u)
        self.degree = function.degree
        self.value_shape = function.value_shape
        self.powers = function.powers
        self._element = function.space and function.space.ufl_element()

        # With another exponent, it may one day need the degree that the user gave.
        self.layer_degree = self.degree
        if approximation and function.has_exponents:
            self.layer_degree = max(self.degree, approximation.degree)

    def describe(self, u: Expr, highest_degree: int | None = None) -> MeshExpression:
        """`u` in this form, for layers of `highest_degree`. It is not collective."""
        approximation = self._approximation
        if approximation is None:
            return describe(u, self.home, self._mapping)
        function = describe(
            u, self.home, self._mapping, approximation.degree, approximation.is_forced
        )
        if highest_degree is None or (
            function.degree <= highest_degree and function.powers == self.powers
        ):
            return function
        return describe(u, self.home, self._mapping, approximation.degree)

    def misfit(self, function: MeshExpression, highest_degree: int) -> str:
        """Why `function` cannot be read on this rank, and the way out; or nothing."""
        element = function.space and function.space.ufl_element()
        if mesh_identity(function.mesh) != self.home.mesh:
            fault = "it lives on another mesh"
        elif self._element is None and element is not None:
            return (
                "it is a Function, and the network was converted from an expression. Pass that "
                "expression again: it reads the present values of its Functions"
            )
        elif element is None and self._element is not None:
            fault = "it is an expression, and the network was converted from a Function"
        elif element != self._element:
            fault = f"it is in another function space, of {element} and not {self._element}"
        elif function.value_shape != self.value_shape or function.degree > highest_degree:
            fault = (
                f"it has degree {function.degree} and shape {function.value_shape}, and the "
                f"network degree {highest_degree} and shape {self.value_shape}"
            )
        elif function.powers != self.powers:
            fault = "it has other derivatives or Piola maps, which on these cells matter"
        else:
            return ""
        return f"{fault}. Call convert(u)"
