"""Tensors that carry their slopes along, so that a Piola map's formula gives its derivative too."""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_mlp.export.ops import Tensor


@dataclass(frozen=True)
class Sloped:
    """A `value` `(n,)`, and its `slopes` `(tdim, n)`. Plain numbers may stand on its right."""

    value: Tensor
    slopes: Tensor

    def __add__(self, other: Sloped | float) -> Sloped:
        if isinstance(other, Sloped):
            return Sloped(self.value + other.value, self.slopes + other.slopes)
        return Sloped(self.value + other, self.slopes)

    def __neg__(self) -> Sloped:
        return self * -1

    def __mul__(self, other: Sloped | Tensor) -> Sloped:
        if isinstance(other, Sloped):
            slopes = self.slopes * other.value + other.slopes * self.value
            return Sloped(self.value * other.value, slopes)
        return Sloped(self.value * other, self.slopes * other)

    def __truediv__(self, other: Sloped) -> Sloped:
        quotient = self.value / other.value
        return Sloped(quotient, (self.slopes - other.slopes * quotient) / other.value)

    def __pow__(self, exponent: float) -> Sloped:
        power = self.value**exponent
        return Sloped(power, self.slopes * (power / self.value * exponent))

    def __abs__(self) -> Sloped:
        return self * (abs(self.value) / self.value)
