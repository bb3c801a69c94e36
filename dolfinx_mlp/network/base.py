"""What whole and partitioned networks have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate import derivatives
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.points import Outside
from dolfinx_mlp.network.probe import Probe
from dolfinx_mlp.ranks.directory import Directory
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tables import CellDofs, Tables

Derivative = Callable[[Tables], Tables]


class BaseNetwork(ABC):
    """A two-hidden-layer network that equals a piecewise polynomial."""

    _evaluator: Evaluator
    _team = Team()

    @property
    def _tables(self) -> Tables:
        return self._evaluator.tables

    @property
    def widths(self) -> tuple[int, int]:
        """`(n1, n2)` of the two-channel form, for the whole network."""
        self._tables.description.require_layers("widths")
        return self._count_neurons()

    @abstractmethod
    def _count_neurons(self) -> tuple[int, int]: ...

    @property
    def has_layers(self) -> bool:
        """Whether a two-hidden-layer network equals the function: whether its cells are affine."""
        return self._tables.description.has_layers

    @property
    def error(self) -> float:
        """The largest difference found from what was approximated, over the largest value.

        It is 0.0 unless `degree=` or `straighten` has approximated something.
        """
        return self._tables.description.error

    @property
    def tdim(self) -> int:
        """The dimension of the cells."""
        return self._tables.description.shape.dim

    @property
    def dim(self) -> int:
        """The number d of coordinates that a point has."""
        return self._tables.description.dim

    @property
    def degree(self) -> int:
        """The power k of the second layer's activation; without layers, the degree in a cell."""
        description = self._tables.description
        return description.total_degree if self.has_layers else description.degree

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        return self._tables.description.value_shape

    @property
    def construction(self) -> str:
        """The name of the construction, as it was asked for."""
        return self._tables.description.construction

    @property
    def basis(self) -> str:
        """The basis of the second layer: "paper", "lattice" or "signed"."""
        return self._tables.description.basis

    def __call__(self, x: Any, outside: Outside = np.nan) -> Array:
        """The values `(n, *value_shape)`, from the one region whose neurons fire at each point.

        Collective on a `PartitionedNetwork`: each rank passes its own points, or none.

        Args:
            x: Points `(n, d)`, DOLFINx's padded `(n, 3)`, or one point.
            outside: For points outside the mesh: a fill value, "raise", or "nearest" for the
                value at the nearest point of the mesh.
        """
        return self._at(x, outside, False)

    def gradient(self, x: Any, outside: Outside = np.nan) -> Array:
        """The cellwise gradients `(n, *value_shape, d)`. The arguments are those of a call."""
        return self._at(x, outside, True)

    def probe(self, x: Any, outside: Outside = np.nan) -> Probe:
        """Locate `x` once, to evaluate there again after `update`. The arguments are a call's."""
        return Probe(self, x, outside)

    def grad(self) -> Self:
        """The cellwise gradient, as a network with the same hidden layers."""
        return self._derive(derivatives.grad)

    def div(self) -> Self:
        """The cellwise divergence over the last axis, as a network with the same hidden layers."""
        return self._derive(derivatives.div)

    def curl(self) -> Self:
        """The cellwise curl as UFL defines it, as a network with the same hidden layers."""
        return self._derive(derivatives.curl)

    @cached_property
    def _directory(self) -> Directory:
        return Directory(
            self._team, self._tables.cell_boxes() if self._team.size > 1 else np.empty(0)
        )

    def _at(self, x: Any, outside: Outside, gradient: bool) -> Array:
        if self._team.size == 1:
            return self._evaluator.at(x, outside, gradient)
        probe = self.probe(x, outside)
        return probe.gradient() if gradient else probe()

    @abstractmethod
    def _dofs(self) -> CellDofs: ...

    @abstractmethod
    def _derive(self, derivative: Derivative) -> Self: ...

    def _summary(self, where: str, sizes: Array) -> str:
        """`sizes` are the cells, stored numbers and bytes, as `stored_sizes` counts them."""
        (cells, numbers, size), description = sizes.tolist(), self._tables.description
        field = "C" if np.iscomplexobj(self._tables.values) else "R"
        shape, layers = "x".join(map(str, self.value_shape)), self.has_layers
        kind = [] if layers else ["mapped"]
        kind += [f"{self.tdim}D"] * bool(description.codim)
        kind += [] if description.shape.is_simplex else [description.cell_type]
        rows = {
            "widths": "{} and {}".format(*self.widths) if layers else "no layers; see straighten()",
            "construction": self.construction,
            "basis": self.basis * layers,
            "error": f"{self.error:.1e} of the largest value" * bool(self.error),
            "tables": f"{numbers:,} numbers, {size / 1e6:.3g} MB"
            + "; layers().nonzeros counts the weights" * layers,
        }
        head = (
            f"{type(self).__name__}: R^{self.dim} -> {field}{'^' * bool(shape)}{shape}, "
            f"degree {self.degree}, {' '.join([f'{cells:,}', *kind])} cells{where}"
        )
        return "\n".join([head, *(f"  {name:14}{text}" for name, text in rows.items() if text)])


def stored_sizes(tables: Tables) -> Array:
    """The cells, stored numbers and bytes of `tables`."""
    arrays = [field for field in vars(tables).values() if isinstance(field, np.ndarray)]
    return np.array([len(tables.cells), sum(a.size for a in arrays), sum(a.nbytes for a in arrays)])
