"""The network's values at the points of a space's DOFs, and the DOFs that those give."""

from math import prod
from typing import NamedTuple

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh
from scipy.sparse import coo_array, csr_array

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator, Polynomials
from dolfinx_mlp.evaluate.limits_from_inside import Approach, sites_from_inside
from dolfinx_mlp.evaluate.linear import LinearFunction, with_small_indices
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import Outside
from dolfinx_mlp.evaluate.sites import Sites
from dolfinx_mlp.mesh.frames import generic_direction
from dolfinx_mlp.ranks.team import Team, larger
from dolfinx_mlp.read.compat import cell_orientations, geometry_dofmap, has_facet_signs
from dolfinx_mlp.read.dofs import cell_dofs
from dolfinx_mlp.read.elements import (
    element_part,
    is_mapped,
    is_uniform,
    part_functionals,
    unblocked,
)
from dolfinx_mlp.read.geometry import geometry_dofs, geometry_element, scalar_basis
from dolfinx_mlp.read.transfer.components import check_symmetry, is_symmetric
from dolfinx_mlp.read.transfer.target import Target
from dolfinx_mlp.tables import Description, Field
from dolfinx_mlp.tables.interpolants import Entries, Frames, functional_entries

# As `Field.space` names them, the families whose functions have no jumps.
CONTINUOUS_FAMILIES = ("P", "serendipity")


class _Part(NamedTuple):
    """A `function` in a space that is not mixed, which takes some of the network's `outputs`.

    Attributes:
        functionals: From the flattened values at the `sites` to the target's owned DOFs.
    """

    function: Function
    outputs: slice
    sites: Sites
    functionals: csr_array


class Interpolation:
    """The plan that gives the DOFs of DOLFINx's `interpolate`. All is collective.

    Attributes:
        kept: The DOFs that have a point outside the network's mesh.
    """

    def __init__(
        self,
        partition: Partition,
        function: LinearFunction,
        target: Target,
        outside: Outside,
        within: float,
    ) -> None:
        self._partition = partition
        self._team = larger(partition.team, target.team)
        self._parts: list[_Part] = []
        self._readings: list[csr_array] = []
        result = function.result
        may_jump = not all(map(_is_continuous, result.fields))
        is_outside = np.zeros(target.owned_count, bool)

        if target.space.element.needs_dof_transformations:
            cell_orientations(target.mesh)
        with self._team.together():
            located = [_functionals(target, part, result.description) for part in target.parts]
        # Each rank calls a whole network alone, and must still raise with the others.
        with (target.team if partition.team.size == 1 else Team()).together():
            for part, outputs, (functionals, approach) in zip(
                target.parts, target.outputs, located, strict=True
            ):
                sites = sites_from_inside(partition, approach, outside, within, may_jump)
                self._parts.append(_Part(part, outputs, sites, functionals))
                if not sites.location.inside.all():
                    is_missing = np.repeat(~sites.location.inside, outputs.stop - outputs.start)
                    is_outside |= abs(functionals) @ is_missing > 0
        self.kept = np.flatnonzero(is_outside)

    def store(self, function: LinearFunction) -> None:
        """Multiply out the values at the points, which repays itself after some calls."""
        with self._partition.team.together():
            self._readings = [
                function.at_hits(self._partition, part.sites.location.hits, part.outputs)
                for part in self._parts
            ]

    def __call__(self, function: LinearFunction) -> Array:
        vector = function.vector() if self._readings else None
        terms = []
        for number, part in enumerate(self._parts):
            width = part.outputs.stop - part.outputs.start
            if vector is None:
                evaluator = Evaluator(function.result, self._partition.locator)
                sums = Polynomials(evaluator, gradient=False).sum_hits(part.sites.location.hits)
                sums = sums[:, part.outputs]
            else:
                sums = (self._readings[number] @ vector).reshape(-1, width)
            values = part.sites.finished(part.sites.at_points(sums), (width,))
            if is_symmetric(part.function.ufl_element()):
                check_symmetry(self._team, part.function, values[part.sites.location.inside])
            terms.append(part.functionals @ values.ravel())
        return sum(terms[1:], terms[0])

    def transposed(self, function: LinearFunction, owned: Array) -> Array:
        vector = np.zeros(function.size, owned.dtype)
        for part, readings in zip(self._parts, self._readings, strict=True):
            width = part.outputs.stop - part.outputs.start
            values = (part.functionals.T @ owned).reshape(-1, width)
            vector += readings.T @ part.sites.at_queries(values).ravel()
        return vector


def _is_continuous(field: Field) -> bool:
    """Whether the names of its elements say so. Those of pieces have "and" between them."""
    names = [name.split() for name in field.space.split(" x ")]
    return all(len(words) == 2 and words[0] in CONTINUOUS_FAMILIES for words in names)


def _functionals(
    target: Target, part: Function, description: Description
) -> tuple[csr_array, Approach]:
    """The matrix of one `part` of the target, and the points that it takes the values at."""
    mesh = target.mesh
    element = part.ufl_element()
    _check_supported(part)
    functionals = part_functionals(element)
    cells = _CellsAt(mesh, functionals.points, description)
    frames = None
    if not is_uniform(element):
        orientations = np.zeros(len(cells.offsets), np.uint32)
        if target.space.element.needs_dof_transformations:
            orientations = cell_orientations(mesh)
        own = element_part(element, functionals.points)
        frames = Frames(own, mesh.geometry.dim, orientations, cells.jacobians)

    dofs = cell_dofs(part.function_space)
    chosen = target.last_places(dofs[:, :: functionals.block_size])
    nothing = np.empty(0, np.int64)
    found = [Entries(nothing, nothing, nothing, nothing, nothing, np.empty(0))]
    point_count = 0
    for entries in functional_entries(functionals, frames, dofs, chosen):
        found.append(entries._replace(places=point_count + entries.places))
        point_count += len(entries.cells)
    entries = Entries(*map(np.concatenate, zip(*found, strict=True)))

    size = prod(part.ufl_shape)
    places = (entries.dofs, size * entries.places + entries.components)
    matrix = coo_array((entries.weights, places), shape=(target.owned_count, size * point_count))
    approach = cells.approach(entries.cells, entries.points, not element.discontinuous)
    return with_small_indices(matrix.tocsr()), approach


def _check_supported(part: Function) -> None:
    mesh = part.function_space.mesh
    element = unblocked(part.ufl_element())
    is_on_surface = mesh.geometry.dim > mesh.topology.dim
    if not (is_on_surface and is_mapped(element) and has_facet_signs(mesh)):
        return
    if "contravariant" in element.map_type.name.lower():
        raise InputError(
            "This DOLFINx gives such an element's DOFs on a surface signs that to_function() does "
            "not know. Interpolate into a vector DG space, and from there with DOLFINx."
        )


class _CellsAt:
    """The cells of any DOLFINx `mesh`, ghosts included, at some `reference` points `(p, tdim)`.

    Attributes:
        offsets: `(cells, G, columns)`, the nodes of x less each cell's first one.
    """

    def __init__(self, mesh: Mesh, reference: Array, description: Description) -> None:
        self._mesh = mesh
        self._reference = reference
        self._element = geometry_element(mesh)
        columns = max(description.dim, mesh.geometry.dim)
        if columns not in description.columns:
            columns = 3
        nodes = np.asarray(mesh.geometry.x[:, :columns], float).take(geometry_dofmap(mesh), axis=0)
        # Some of a geometry's DOFs may be no points.
        of_one = geometry_dofs(self._element, lambda points: np.ones((len(points), 1)))
        self._origins = nodes[:, 0]
        self.offsets = nodes - of_one * nodes[:, :1]
        flat = (len(nodes), nodes.shape[1] * columns)
        self._magnitudes = np.abs(nodes).reshape(flat).max(axis=1)
        self._sizes = np.abs(self.offsets).reshape(flat).max(axis=1)
        own = self._element.basix_element
        self._slopes = np.asarray(own.tabulate(1, reference.astype(own.dtype)), float)[1:, ..., 0]

    def jacobians(self, cells: Array) -> Array:
        """As in `Frames`."""
        is_affine = self._slopes.shape[2] == len(self._slopes) + 1
        slopes = self._slopes[:, :1] if is_affine else self._slopes
        offsets = self.offsets[cells, :, : self._mesh.geometry.dim]
        return np.tensordot(offsets, slopes, (1, 2)).transpose(0, 3, 1, 2)

    def approach(self, cells: Array, points: Array, is_shared: bool) -> Approach:
        """That to one of the `points` `(n,)` in each of the `cells` `(n,)`."""
        # The way to the very centre may run along a facet of the network's mesh.
        centre = np.mean(self._element.basix_element.points, axis=0)
        goal = centre + (generic_direction(len(centre)) - 0.5) / 8
        inward = np.einsum("pj,jpg->pg", goal - self._reference, self._slopes)
        basis = scalar_basis(self._element, self._reference)

        offsets = self.offsets.take(cells, axis=0)
        origins = self._origins.take(cells, axis=0)
        return Approach(
            x=origins + np.einsum("ng,ngj->nj", basis[points], offsets),
            inward=np.einsum("ng,ngj->nj", inward[points], offsets),
            magnitudes=self._magnitudes.take(cells),
            sizes=self._sizes.take(cells),
            is_single=self._mesh.geometry.x.dtype == np.float32,
            is_shared=is_shared,
        )
