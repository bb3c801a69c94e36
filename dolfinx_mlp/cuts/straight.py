"""Cells as pieces with plane facets, which half-spaces can cut.

An affine cell is such a piece already. A mapped one is divided into straight simplices, whose
vertices lie where its map puts them.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, factorial, prod, sqrt

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.quotients import Quotients
from dolfinx_mlp.locate.newton import InverseMaps
from dolfinx_mlp.mesh.faces import lattice_names, point_names
from dolfinx_mlp.mesh.kuhn import small_simplices
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.mapping import adjugate, dot, with_complements
from dolfinx_mlp.shapes.nodal import combine_points, nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tables import Description
from dolfinx_mlp.tolerances import FLAT_FACET, LARGEST_BULGE, WANTED_BULGE, dead_zone

# By the dimension: into how many parts an edge is divided at most, unless the cell is very bent or
# the other mesh is finer. The work grows with the power d of this.
USUAL_DIVISIONS = {1: 1, 2: 4, 3: 1}
# A cell that is very bent may take this many times more.
DIVISIONS_FOR_BENT_CELLS = 8


@dataclass(frozen=True, eq=False)
class StraightCells:
    """Convex pieces of one `shape`, with V vertices and F facets. A cell's follow each other.

    Attributes:
        cells: `(c,)`, the cells of the `mesh` that they stand for.
        vertices: `(pieces, V, d)`.
        corners: `(pieces, V, forms)`, those vertices in their cells; None for whole cells.
    """

    mesh: Mesh
    cells: Array
    shape: Shape
    vertices: Array
    corners: Array | None = None

    @property
    def per_cell(self) -> int:
        return len(self.vertices) // max(len(self.cells), 1)

    @cached_property
    def maps(self) -> Maps:
        """Those of the cells."""
        return self.mesh.maps_of(self.cells)

    @cached_property
    def quotients(self) -> Quotients:
        return Quotients(self.maps)

    @cached_property
    def inverse(self) -> InverseMaps:
        maps = self.maps
        zones = dead_zone(np.abs(maps.nodes).max(axis=(1, 2)))
        return InverseMaps(maps, zones, np.full((len(zones), maps.shape.facet_count), -1, np.int32))

    @cached_property
    def measured(self) -> tuple[Array, Array]:
        """The pieces' volumes `(pieces,)`, and the gradients `(pieces, F, d)` of their forms."""
        by_vertex = self.vertices.transpose(1, 2, 0)
        edges = by_vertex[self.shape.frame] - by_vertex[0]
        rows, determinants = adjugate([list(row) for row in edges.swapaxes(0, 1)])
        with np.errstate(all="ignore"):
            gradients = with_complements(self.shape, list(np.array(rows) / determinants), 0)
        volumes = reference_volume(self.shape) * np.abs(determinants)
        return volumes, np.ascontiguousarray(np.transpose(gradients, (2, 0, 1)))


def reference_volume(shape: Shape) -> float:
    return 1 / prod(map(factorial, shape.factors))


def check_cuttable(description: Description, purpose: str, what: str = "the network") -> None:
    """Refuse a mesh that half-spaces do not cut into cells of its own dimension."""
    if description.codim:
        kind = "a shell" if description.shape.dim == 2 else "a curve"
        raise InputError(
            f"{purpose} cuts cells that fill their space, and the mesh of {what} is {kind} in "
            f"{description.dim}D. Evaluate it at points, or interpolate it with to_function."
        )
    if description.dim > max(USUAL_DIVISIONS):
        raise InputError(
            f"{purpose} cuts cells in up to three dimensions, and {what} has {description.dim}. "
            "Use net(x) at the points of quadrature(degree)."
        )


def convex_pieces(mesh: Mesh, cells: Array, divisions: int) -> StraightCells:
    """The `cells` `(c,)` themselves if they are affine, or else their `simplex_pieces`."""
    if mesh.degree:
        return simplex_pieces(mesh, cells, divisions)
    return StraightCells(mesh, cells, mesh.shape, mesh.cell_nodes(cells))


def simplex_pieces(mesh: Mesh, cells: Array, divisions: int) -> StraightCells:
    """Simplices with `divisions` along each edge. Those of neighbours match, on any rank."""
    shape = mesh.shape
    indices = shape.exponents(divisions)
    vertices = mesh.points.take(mesh.cells[cells], axis=0)
    count, vertex_count, dim = vertices.shape
    vertex_names = point_names(vertices.reshape(-1, dim)).reshape(count, vertex_count)
    names = lattice_names(shape, vertex_names, indices).ravel()
    _, first, labels = np.unique(names, return_index=True, return_inverse=True)
    if divisions > 1:
        vertices = mesh.maps_of(cells).positions(indices / divisions)
    points = vertices.reshape(-1, dim)[first]
    simplices, places = small_simplices(shape, labels.reshape(count, len(indices)), divisions)
    return StraightCells(
        mesh, cells, simplex(dim), points[simplices], (indices / divisions)[places]
    )


def pieces_per_cell(mesh: Mesh, divisions: int) -> int:
    """How many of `convex_pieces` each cell has."""
    return len(mesh.shape.own_simplices) * divisions**mesh.shape.dim if mesh.degree else 1


def largest_bulge(team: Team, mesh: Mesh) -> float:
    """How far the facets lie from those of the cells' simplices, in heights of their cells.

    It is zero if all facets are plane. Collective.
    """
    if not mesh.degree:
        return 0.0
    shape = mesh.shape
    maps = mesh.maps
    samples = simplex(shape.dim).lattice(2 * mesh.degree)
    mixes = samples[samples.max(axis=1) < 1] @ np.eye(len(shape.at_vertices))[shape.own_simplices]
    mixes = np.unique(mixes.reshape(-1, mixes.shape[2]), axis=0)
    forms = mixes @ shape.at_vertices
    straight = mixes @ nodal_basis(shape, mesh.degree, shape.at_vertices.astype(float))
    gaps = straight - nodal_basis(shape, mesh.degree, forms)

    largest = 0.0
    for cells, jacobian in maps.jacobians(forms):
        moves = combine_points(gaps, maps.offsets[cells]).transpose(2, 0, 1)
        rows, determinants = adjugate(jacobian)
        # Where a facet has collapsed, the cell has no height.
        heights = np.maximum(np.abs(determinants), LARGEST_BULGE * np.abs(maps.central[cells]))
        changes = with_complements(shape, [dot(row, moves) / heights for row in rows], 0)
        largest = max(largest, np.abs(np.array(changes) * (forms.T == 0)[:, None]).max())
    largest = float(team.allreduce(largest, "max"))
    return largest if largest > FLAT_FACET else 0.0


def divisions_for(bulge: float, dim: int, fineness: float = 1.0) -> int:
    """How finely to divide cells with that `bulge`, which falls with the square of the result.

    Args:
        fineness: How many times shorter the edges of another mesh are, if they are.
    """
    fineness = max(fineness, 1.0)
    affordable = round(USUAL_DIVISIONS[dim] * fineness)
    wanted = ceil(sqrt(bulge * fineness / WANTED_BULGE))
    needed = ceil(sqrt(bulge / LARGEST_BULGE))
    if needed > DIVISIONS_FOR_BENT_CELLS * affordable:
        raise InputError(
            f"A curved facet lies {bulge:.3g} times its cell's thickness off a straight one, which "
            "is too far for straight cuts. Refine the mesh along its thin cells."
        )
    return max(min(wanted, affordable), needed, 1)


def section_divisions(bulge: float, dim: int, degree: int) -> int:
    """The same for a rule of `degree` on a section, which is to converge as that grows."""
    if not bulge:
        return 1
    return max(2 * USUAL_DIVISIONS[dim] * (degree // 2 + 1), ceil(sqrt(bulge / LARGEST_BULGE)))
