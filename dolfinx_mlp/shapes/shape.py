"""The one description of a reference cell, which all other code asks."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement, permutations
from math import comb, prod
from typing import NamedTuple, Self

import numpy as np

from dolfinx_mlp.arrays import Array

SIMPLEX_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


class Sizes(NamedTuple):
    """Tuples whose lengths are part of their type, so that a kernel unrolls its loops over them.

    Attributes:
        axes, normals: An entry for each coordinate, and for each normal of an embedded cell.
        facets: For each facet, the factor of the shape that its form belongs to.
        factors: The dimension of each factor.
    """

    axes: tuple[int, ...]
    facets: tuple[int, ...]
    factors: tuple[int, ...]
    normals: tuple[int, ...]


@dataclass(frozen=True)
class Shape:
    """A product of simplices of the dimensions `factors`, with V vertices and F facets.

    Facet `i` is where form `i` is zero. The forms are the factors' barycentric coordinates: first
    one minus the sum of the reference coordinates for each factor, and then those coordinates. A
    face is named by its support `(F,)`, the forms that are not zero on it.
    """

    name: str
    factors: tuple[int, ...]

    @property
    def dim(self) -> int:
        return sum(self.factors)

    @property
    def is_simplex(self) -> bool:
        return len(self.factors) == 1

    @property
    def dolfinx_name(self) -> str:
        return SIMPLEX_NAMES.get(self.dim, self.name) if self.is_simplex else self.name

    @property
    def facet_count(self) -> int:
        return len(self.factors) + self.dim

    @cached_property
    def factor_of(self) -> Array:
        """The factor `(F,)` of each form."""
        each = np.arange(len(self.factors))
        return np.concatenate([each, each.repeat(self.factors)])

    @cached_property
    def at_vertices(self) -> Array:
        """The forms `(V, F)` at the vertices, which are in DOLFINx's order."""
        return self.exponents(1)

    @cached_property
    def tops(self) -> Array:
        """For each form `(F,)`, the first vertex at which it is one."""
        return self.at_vertices.argmax(axis=0)

    @property
    def frame(self) -> Array:
        """The vertex `(dim,)` at the end of each reference axis."""
        return self.tops[len(self.factors) :]

    @cached_property
    def facet_vertices(self) -> Array:
        """Each facet's vertices `(F, w)`. A smaller facet repeats its last one."""
        rows = [np.flatnonzero(form == 0) for form in self.at_vertices.T]
        return np.array([row.take(range(max(map(len, rows))), mode="clip") for row in rows])

    @cached_property
    def dolfinx_facets(self) -> Array:
        """The form `(F,)` of each facet as DOLFINx numbers them.

        That is by the opposite vertex in a triangle or a tetrahedron, and else by their vertices.
        """
        if self.is_simplex and self.dim > 1:
            return np.arange(self.facet_count)
        return np.lexsort(self.facet_vertices.T[::-1])

    @cached_property
    def faces(self) -> Array:
        """The supports `(faces, F)` of the proper faces, by ascending `face_codes`."""
        bits = np.arange(self.facet_count)
        supports = (np.arange(1, 2**self.facet_count - 1)[:, None] >> bits) & 1 == 1
        return supports[self.vertices_on(supports).any(axis=1)]

    @cached_property
    def ridges(self) -> Array:
        """The supports `(n, F)` of the faces in which more than two cells may meet."""
        return self.faces[self.face_dims(self.faces) < self.dim - 1]

    @cached_property
    def symmetries(self) -> Array:
        """The orders `(S, V)` of the vertices that give the same shape, ascending."""
        codes = face_codes(self.at_vertices)
        moved = face_codes(self.at_vertices[:, list(permutations(range(self.facet_count)))]).T
        orders = (moved[np.isin(moved, codes).all(axis=1), :, None] == codes).argmax(axis=2)
        return np.unique(orders, axis=0)

    def simplices(self, vertices: Array) -> Array:
        """Cut the cells `vertices` `(n, V)` into simplices `(s, dim + 1)`, in the cells' order.

        Each face is coned from its vertex with the least number, so neighbours' cuts match.
        """
        if self.is_simplex:
            return vertices
        supports = np.vstack([self.faces, np.ones(self.facet_count, bool)])
        dims = self.face_dims(supports)
        chains = np.array([[len(self.faces)]])
        for dim in reversed(range(self.dim)):
            within = (supports[chains[:, -1], None] | ~supports).all(axis=2) & (dims == dim)
            chain, face = np.nonzero(within)
            chains = np.column_stack([chains[chain], face])
        apexes = np.column_stack([vertices[:, on].min(1) for on in self.vertices_on(supports)])
        candidates = apexes[:, chains]
        return candidates[(np.diff(candidates) > 0).all(axis=2)]

    @cached_property
    def own_simplices(self) -> Array:
        """The vertices `(s, dim + 1)` of simplices that fill the cell, and have equal volumes."""
        return self.simplices(np.arange(len(self.at_vertices))[None])

    def face_dims(self, supports: Array) -> Array:
        """The dimensions `(...)` of the faces `supports` `(..., F)`."""
        return supports.sum(axis=-1) - len(self.factors)

    def vertices_on(self, supports: Array) -> Array:
        """Which vertices `(..., V)` the faces `supports` `(..., F)` have."""
        return supports if self.is_simplex else ~(~supports @ (self.at_vertices.T > 0))

    def face(self, support: Array) -> Self:
        """The shape of a face. Its forms are those of the `support`, in another order."""
        return replace(self, factors=tuple((np.bincount(self.factor_of[support]) - 1).tolist()))

    def reduced(self) -> Self:
        """The same shape and lattices, without the factors that are points."""
        return replace(self, factors=tuple(filter(None, self.factors)) or (0,))

    def face_forms(self, support: Array) -> Array:
        """The cell's forms `(f,)` that are those of `face(support)`."""
        forms = np.flatnonzero(support)
        firsts = forms[np.unique(self.factor_of[forms], return_index=True)[1]]
        return np.concatenate([firsts, np.setdiff1d(forms, firsts)])

    def sizes(self, space_dim: int) -> Sizes:
        """The argument of the kernels for cells of this shape among `space_dim` coordinates."""
        axes = tuple(range(space_dim))
        return Sizes(axes, tuple(self.factor_of.tolist()), self.factors, axes[self.dim :])

    def total_degree(self, degree: int) -> int:
        """That of a polynomial which has `degree` in each factor."""
        return len(self.factors) * degree

    def lattice_size(self, degree: int) -> int:
        """The number M of lattice points."""
        return prod(comb(dim + degree, dim) for dim in self.factors)

    def exponents(self, degree: int) -> Array:
        """The lattice's multi-indices `(M, F)`, which sum to `degree` in each factor."""
        return _exponents(self.factors, degree)

    def knots(self, degree: int) -> Array:
        """The values `(degree + 1,)` of `degree` times a form on the lattice."""
        return np.arange(degree + 1.0)

    def lattice(self, degree: int) -> Array:
        """The forms `(M, F)` at the lattice points. For degree 0 the one point is the centre."""
        if not degree:
            return self.at_vertices.mean(axis=0, keepdims=True)
        return self.knots(degree)[self.exponents(degree)] / degree

    def coordinates(self, forms: Array) -> Array:
        """The reference coordinates `(..., dim)` of the points with `forms` `(..., F)`."""
        return forms[..., len(self.factors) :]

    def forms_at(self, coordinates: Array) -> Array:
        """The forms `(n, F)` of the points with reference `coordinates` `(n, dim)`."""
        is_in_factor = self.coordinates(self.factor_of)[:, None] == np.arange(len(self.factors))
        return np.hstack([1 - coordinates @ is_in_factor, coordinates])

    def positions(self, degree: int, indices: Array) -> Array:
        """Where the multi-indices `(..., F)` stand in `exponents`."""
        digits = (degree + 1) ** np.arange(self.facet_count)
        codes = self.exponents(degree) @ digits
        order = np.argsort(codes)
        return order[np.searchsorted(codes, indices @ digits, sorter=order)]

    def face_positions(self, degree: int, support: Array) -> Array:
        """Where the lattice of the face `support` `(F,)` lies in the cell's lattice."""
        on_face = self.face(support).exponents(degree)
        indices = np.zeros((len(on_face), self.facet_count), np.int64)
        indices[:, self.face_forms(support)] = on_face
        return self.positions(degree, indices)


def face_codes(supports: Array) -> Array:
    """The number whose bits spell each of `supports` `(..., F)`."""
    return supports @ (1 << np.arange(supports.shape[-1]))


@cache
def _exponents(factors: tuple[int, ...], degree: int) -> Array:
    """The first factor runs fastest, and each by total degree in its coordinates."""
    tables = []
    for dim in factors:
        picks = combinations_with_replacement(range(dim + 1), degree)
        tables.append(np.array([[pick.count(i) for i in range(dim + 1)] for pick in picks]))
    places = np.indices([len(table) for table in tables[::-1]]).reshape(len(tables), -1)[::-1]
    rows = [table[place] for table, place in zip(tables, places, strict=True)]
    result = np.hstack([row[:, :1] for row in rows] + [row[:, 1:] for row in rows])
    result.flags.writeable = False
    return result
