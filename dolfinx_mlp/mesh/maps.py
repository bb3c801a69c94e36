"""The maps of cells that are not affine, at the same reference points of every cell."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.halving import to_bernstein
from dolfinx_mlp.shapes.mapping import Mapping, Matrix, adjugate, dot
from dolfinx_mlp.shapes.nodal import central_monomials, combine_points, nodal_basis, nodal_slopes
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import COLLAPSED, MAP_ROUNDING

CHUNK_POINTS = 2**15


class Maps:
    """Cells of a `shape` whose x has the values `nodes` `(cells, G, d)` on the lattice of `degree`.

    Attributes:
        offsets: `(cells, G, d)`, the nodes less the first, in units of the cells' `sizes`.
        sizes: `(cells,)`, powers of two, so that no determinant overflows.
    """

    def __init__(self, shape: Shape, degree: int, nodes: Array) -> None:
        self.shape = shape
        self.degree = degree
        self.nodes = nodes
        self.mapping = Mapping(shape, degree, nodes.shape[2] > shape.dim)
        self.offsets = nodes - nodes[:, :1]
        flat = np.abs(self.offsets).reshape(len(nodes), nodes.shape[1] * nodes.shape[2])
        self.sizes = np.ldexp(1.0, np.frexp(flat.max(axis=1))[1])
        self.offsets /= self.sizes[:, None, None]

    def positions(self, forms: Array, cells: Array | slice = slice(None)) -> Array:
        """x `(cells, p, d)` at `forms` `(p, F)`."""
        return self._combined(nodal_basis(self.shape, self.degree, forms), cells)

    def at_forms(self, cells: Array, forms: Array) -> Array:
        """x `(n, d)` at one point `forms` `(n, F)` in each of the `cells` `(n,)`."""
        weights = nodal_basis(self.shape, self.degree, forms)
        moves = np.einsum("ng,ngj->nj", weights, self.offsets.take(cells, axis=0))
        return self.nodes[cells, 0] + moves * self.sizes[cells, None]

    def monomial_coefficients(self) -> Array:
        """`(cells, d, G)`, those of `offsets` around the reference cell's centre."""
        count, node_count, dim = self.nodes.shape
        by_node = self.offsets.transpose(1, 0, 2).reshape(node_count, count * dim)
        solved = np.linalg.solve(central_monomials(self.shape, self.degree), by_node)
        return solved.reshape(node_count, count, dim).transpose(1, 2, 0)

    def widened(self, zones: Array) -> Array:
        """The dead `zones` `(cells,)`, or what evaluating a map may round by if that is more."""
        largest = np.abs(central_monomials(self.shape, self.degree)).max(axis=0)
        term_sizes = (np.abs(self.monomial_coefficients()) @ largest).sum(axis=1)
        return np.maximum(zones, MAP_ROUNDING * term_sizes * self.sizes)

    def control_points(self) -> Array:
        """Points `(cells, G, d)` whose hull holds the cell."""
        return self._combined(to_bernstein(self.shape, self.degree), slice(None))

    def local_controls(self, cells: Array) -> Array:
        """Those of some `cells`, as `offsets` are."""
        return combine_points(to_bernstein(self.shape, self.degree), self.offsets[cells])

    def _combined(self, weights: Array, cells: Array | slice) -> Array:
        moves = combine_points(weights, self.offsets[cells])
        return np.add(self.nodes[cells, :1], moves * self.sizes[cells, None, None], order="C")

    def jacobians(self, forms: Array) -> Iterator[tuple[slice, Matrix]]:
        """For one run of cells after another: J `(d, tdim)` of arrays `(cells, p)`, by `sizes`."""
        slopes = nodal_slopes(self.shape, self.degree, forms)
        step = CHUNK_POINTS // len(forms) + 1
        for start in range(0, len(self.nodes), step):
            cells = slice(start, min(start + step, len(self.nodes)))
            axes = np.ascontiguousarray(self.offsets[cells].transpose(2, 0, 1))
            yield cells, [[axis @ along.T for along in slopes] for axis in axes]

    @cached_property
    def central(self) -> Array:
        """The divisor `(cells, 1)` of `adjugate` at the centre, to which q is relative."""
        return self._divisors(self.shape.lattice(0))

    def _divisors(self, forms: Array) -> Array:
        divisors = np.empty((len(self.nodes), len(forms)))
        for cells, jacobian in self.jacobians(forms):
            divisors[cells] = adjugate(jacobian)[1]
        return divisors

    def volumes(self, forms: Array) -> Array:
        """The polynomial `q^step` `(cells, p)` at `forms` `(p, F)`."""
        return self._divisors(forms) / self.central

    def measures(self, forms: Array) -> Array:
        """How many times `(cells, p)` the maps enlarge a length, area or volume at `forms`."""
        return self.measures_from(self._divisors(forms), self.sizes[:, None])

    def measures_from(self, divisors: Array, sizes: Array) -> Array:
        """The same, from the `divisors` of `adjugate` in cells of these `sizes`."""
        magnitudes = np.abs(divisors)
        relative = np.sqrt(magnitudes) if self.mapping.is_embedded else magnitudes
        return relative * sizes**self.shape.dim

    def divisors(self, forms: Array, powers: tuple[int, ...]) -> Array:
        """`q^m` `(cells, p, len(powers))` for each m in `powers`."""
        return np.abs(self.volumes(forms))[..., None] ** np.divide(powers, self.mapping.step)

    @cached_property
    def facet_centres(self) -> Array:
        """Their forms `(F, F)`."""
        on_facets = self.shape.at_vertices.T == 0
        return on_facets @ self.shape.at_vertices / on_facets.sum(axis=1, keepdims=True)

    def facet_slopes(self) -> Array:
        """The gradient `(cells, F, d)` of each form at the centre of its facet.

        Where a facet has collapsed, it is taken halfway from there to the cell's centre.
        """
        slopes, divisors = self._slopes_at(self.facet_centres)
        has_collapsed = np.abs(divisors) <= COLLAPSED**self.mapping.step * np.abs(self.central)
        if has_collapsed.any():
            halfway = (self.facet_centres + self.shape.lattice(0)) / 2
            slopes[has_collapsed] = self._slopes_at(halfway)[0][has_collapsed]
        return slopes

    def _slopes_at(self, forms: Array) -> tuple[Array, Array]:
        """The gradient of form `i` at point `i` of `forms` `(F, F)`, and the divisors there."""
        shape = self.shape
        slopes = np.empty((len(self.nodes), shape.facet_count, self.nodes.shape[2]))
        divisors = np.empty(slopes.shape[:2])
        rises = shape.at_vertices[shape.frame] - shape.at_vertices[0]
        for cells, jacobian in self.jacobians(forms):
            rows, divisor = adjugate(jacobian)
            divisors[cells] = divisor
            with np.errstate(all="ignore"):
                for j, column in enumerate(zip(*rows, strict=True)):
                    slopes[cells, :, j] = dot(column, rises) / divisor / self.sizes[cells, None]
        return slopes, divisors
