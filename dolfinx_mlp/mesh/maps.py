"""The maps of cells that are not affine, at the same reference points of every cell."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.mapping import Mapping, Matrix, adjugate, determinant, dot
from dolfinx_mlp.shapes.nodal import bernstein_basis, nodal_basis, nodal_slopes
from dolfinx_mlp.shapes.shape import Shape

CHUNK_POINTS = 2**15
# A determinant's sign is sampled on a lattice this many times finer than its own.
FOLD_SAMPLING = 4


class Maps:
    """Cells of a `shape` whose x has the values `nodes` `(cells, G, d)` on the lattice of `degree`.

    Attributes:
        offsets: `(cells, G, d)`, the nodes less the first, in units of the cells' `sizes`.
        sizes: `(cells,)`, powers of two, so that no determinant overflows.
    """

    def __init__(self, shape: Shape, degree: int, nodes: Array) -> None:
        self.shape, self.degree, self.nodes = shape, degree, nodes
        self.mapping = Mapping(shape, degree, nodes.shape[2] > shape.dim)
        self.offsets = nodes - nodes[:, :1]
        flat = np.abs(self.offsets).reshape(len(nodes), nodes.shape[1] * nodes.shape[2])
        self.sizes = np.ldexp(1.0, np.frexp(flat.max(axis=1))[1])
        self.offsets /= self.sizes[:, None, None]

    def positions(self, forms: Array, cells: Array | slice = slice(None)) -> Array:
        """x `(cells, p, d)` at `forms` `(p, F)`."""
        return self._combined(nodal_basis(self.shape, self.degree, forms), cells)

    def control_points(self) -> Array:
        """Points `(cells, G, d)` whose hull holds the cell."""
        basis = bernstein_basis(self.shape, self.degree, self.shape.lattice(self.degree))
        return self._combined(np.linalg.inv(basis), slice(None))

    def _combined(self, weights: Array, cells: Array | slice) -> Array:
        moves = np.tensordot(self.offsets[cells], weights, (1, 1)).transpose(0, 2, 1)
        return np.add(self.nodes[cells, :1], moves * self.sizes[cells, None, None], order="C")

    def jacobians(self, forms: Array) -> Iterator[tuple[slice, Matrix]]:
        """For one run of cells after another: J `(d, tdim)` of arrays `(cells, p)`, by `sizes`."""
        slopes, step = nodal_slopes(self.shape, self.degree, forms), CHUNK_POINTS // len(forms) + 1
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

    def divisors(self, forms: Array, powers: tuple[int, ...]) -> Array:
        """`q^m` `(cells, p, len(powers))` for each m in `powers`."""
        return np.abs(self.volumes(forms))[..., None] ** np.divide(powers, self.mapping.step)

    @cached_property
    def facet_centres(self) -> Array:
        """Their forms `(F, F)`."""
        on_facets = self.shape.at_vertices.T == 0
        return on_facets @ self.shape.at_vertices / on_facets.sum(axis=1, keepdims=True)

    def facet_slopes(self) -> Array:
        """The gradient `(cells, F, d)` of each form at the centre of its facet."""
        shape, slopes = (
            self.shape,
            np.empty((len(self.nodes), self.shape.facet_count, self.nodes.shape[2])),
        )
        rises = shape.at_vertices[shape.frame] - shape.at_vertices[0]
        for cells, jacobian in self.jacobians(self.facet_centres):
            rows, divisor = adjugate(jacobian)
            with np.errstate(all="ignore"):
                for j, column in enumerate(zip(*rows, strict=True)):
                    slopes[cells, :, j] = dot(column, rises) / divisor / self.sizes[cells, None]
        return slopes

    def folded(self, allowed: Array) -> Array:
        """The cells in which the Jacobian turns over, by more than `allowed` `(cells,)`."""
        shape, degree = self.shape, max(self.mapping.volume_degree, 1)
        lattice, doubtful = shape.lattice(degree), [np.empty(0, int)]
        to_bernstein = np.linalg.inv(bernstein_basis(shape, degree, lattice))
        finer = nodal_basis(shape, degree, shape.lattice(min(FOLD_SAMPLING * degree, 24)))
        for cells, both in self.jacobians(np.vstack([shape.lattice(0), lattice])):
            if self.mapping.is_embedded:  # seen along the normal at the centre
                columns = list(zip(*both, strict=True))
                both = [[dot([x[:, :1] for x in a], b) for b in columns] for a in columns]
            volumes = determinant(both)
            with np.errstate(all="ignore"):
                volumes = volumes[:, 1:] / volumes[:, :1]
                rows = np.flatnonzero(~((volumes @ to_bernstein.T).min(axis=1) > 0))
                lowest = (volumes[rows] @ finer.T).min(axis=1)
            doubtful.append(cells.start + rows[~(lowest >= -allowed[cells][rows])])
        return np.concatenate(doubtful)
