"""From DOFs and nodes to points, values and gradients: a few gathers and products, and no search.

A *hit* is a point in one cell. It has *local* coordinates, which at rest are the mesh's own, or on
embedded cells those along an orthonormal frame. All tables have their slopes along these.

- "node_places" `(hits, G)` and "node_tables" `(hits, K, G)`. The K rows are the geometry's basis
  and its slopes. For a Piola map there follow the reference Jacobian's columns, each with slopes.
- "places_i" `(hits, n, w)` and "tables_i" `(hits, r·(1 + tdim), n)`, for each element that is not
  mixed. Its w columns are the DOFs of a block, each as a pair if they are complex.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.motion.sloped import Sloped
from dolfinx_mlp.export.ops import MotionOps, Tensor, Tensors, as_rows
from dolfinx_mlp.export.precision import read_dtype, refuse_obstacle
from dolfinx_mlp.shapes.mapping import Matrix, adjugate, determinant, dot
from dolfinx_mlp.shapes.piola import IDENTITY, piola_entries


class Moved(NamedTuple):
    """A probe's points in the moved mesh.

    Attributes:
        points: `(n, d)`.
        values: `(n, *value_shape)`.
        gradients: `(n, *value_shape, d)`, in the moved mesh.
        jacobians: `(n, d, d)`, the derivatives of the moved points in those at rest. Their
            determinants are the factors by which the cells' lengths, areas or volumes grow.
    """

    points: Tensor
    values: Tensor
    gradients: Tensor
    jacobians: Tensor


class Leaf(NamedTuple):
    """An element that is not mixed, as in `ElementPart`."""

    piola: str
    copies: tuple[int, ...]


@dataclass(frozen=True)
class Motion:
    """All of such a layer but its arrays. Meshes with the same kind of cells have the same one.

    Attributes:
        gdim: The coordinates that DOLFINx counts.
        leading: The shape of the probe's points, without their coordinates.
        has_dofs: Whether the array "dofs" is a vector that the user knows.
        obstacle: Why float32 cannot resolve the mesh, or nothing.
    """

    dim: int
    tdim: int
    gdim: int
    leaves: tuple[Leaf, ...]
    leading: tuple[int, ...]
    value_shape: tuple[int, ...]
    is_complex: bool
    has_dofs: bool
    obstacle: str

    def check_dtype(self, dtype: object) -> None:
        """Refuse a type, of the tables or of some nodes, that cannot resolve the mesh."""
        if read_dtype(dtype) == "float32":
            refuse_obstacle(self.obstacle, "Stay in float64")

    def require_dofs(self) -> None:
        if not self.has_dofs:
            raise InputError(
                "This network has no DOFs, so its layer takes nodes alone. Convert a Function, "
                "and assemble or save it without dofs=False."
            )

    def batch_axes(
        self, arrays: Tensors, dofs: Tensor | None, nodes: Tensor | None
    ) -> tuple[int | None, int | None]:
        """Check the shapes of a call's arguments, and give `vmap` the axis that each has."""
        dof_batch = _batch_of(dofs, "dofs", tuple(arrays["dofs"].shape[:1]))
        node_batch = _batch_of(nodes, "nodes", tuple(arrays["nodes"].shape))
        if dof_batch and node_batch and dof_batch != node_batch:
            raise InputError(
                f"dofs has a batch of {dof_batch}, and nodes one of {node_batch}. Pass as many of "
                "each, or one of them without a batch axis."
            )
        return 0 if dof_batch else None, 0 if node_batch else None

    def __call__(self, ops: MotionOps, arrays: Tensors, dofs: Tensor, nodes: Tensor) -> Moved:
        """The real results `(n, ...)` for flat, real `dofs` and `nodes` `(N, d)`."""
        axes = range(self.dim)
        tdim = self.tdim
        corners = ops.take(nodes, arrays["node_places"])
        # Taken from the first node, a cell far from the origin keeps its digits.
        first = ops.take(nodes, arrays["node_places"][:, 0])
        rows = _rows_of(ops, arrays["node_tables"], corners - ops.constant(first)[:, None])
        points = ops.constant(first) + as_rows(ops, rows[0])
        tangents = [[rows[1 + k][i] for k in range(tdim)] for i in axes]
        cofactors, divisor = adjugate(tangents)
        inverse = [[cofactors[k][i] / divisor for k in range(tdim)] for i in axes]

        components = self._components(ops, arrays, dofs, rows[1 + tdim :])
        values = [word[0] for component in components for word in component]
        gradients = []
        for component, i in product(components, axes):
            gradients += [dot(word[1:], inverse[i]) for word in component]
        jacobian = tangents if tdim == self.dim else self._with_normals(ops, arrays, tangents)
        jacobians = as_rows(ops, [entry for row in jacobian for entry in row])
        of_hits = Moved(points, as_rows(ops, values), as_rows(ops, gradients), jacobians)
        return _summed(ops, arrays, of_hits) if "hit_rows" in arrays else of_hits

    def shaped(self, flat: Moved) -> Moved:
        """The results as a user gets them, once their pairs have been joined."""
        dim = self.dim
        leading = (*flat.points.shape[:-2], *self.leading)
        return Moved(
            flat.points.reshape((*leading, dim)),
            flat.values.reshape((*leading, *self.value_shape)),
            flat.gradients.reshape((*leading, *self.value_shape, dim)),
            flat.jacobians.reshape((*leading, dim, dim)),
        )

    def _components(
        self, ops: MotionOps, arrays: Tensors, dofs: Tensor, geometry: Matrix
    ) -> list[Matrix]:
        """For each component and each of its words: the value, and then its slopes."""
        words = 2 if self.is_complex else 1
        components = []
        for number, leaf in enumerate(self.leaves):
            gathered = ops.take(dofs, arrays[f"places_{number}"])
            rows = _rows_of(ops, arrays[f"tables_{number}"], gathered)
            by_column = [_in_groups(column, 1 + self.tdim) for column in zip(*rows, strict=True)]
            if leaf.piola != IDENTITY:
                by_column = self._pushed_forward(ops, leaf.piola, geometry, by_column)
            for place in leaf.copies:
                own = by_column[words * place : words * (place + 1)]
                components += [list(of_words) for of_words in zip(*own, strict=True)]
        return components

    def _pushed_forward(
        self, ops: MotionOps, piola: str, geometry: Matrix, by_column: list[Matrix]
    ) -> list[Matrix]:
        """Each column's components on the mesh, from those on the reference cell."""

        def sloped(groups: Matrix) -> list[Sloped]:
            return [Sloped(group[0], ops.stack(group[1:])) for group in groups]

        jacobian = [sloped(_in_groups(row, 1 + self.tdim)) for row in zip(*geometry, strict=True)]
        matrix = piola_entries(piola, jacobian, self.gdim)
        pushed = []
        for reference in map(sloped, by_column):
            components = [dot(row, reference) for row in matrix]
            pushed.append([[each.value, *each.slopes] for each in components])
        return pushed

    def _with_normals(self, ops: MotionOps, arrays: Tensors, tangents: Matrix) -> Matrix:
        """The motion's Jacobian on embedded cells. It takes unit normals to unit normals."""
        dim = self.dim
        flat_frames = ops.reshape(arrays["frames"], (-1, dim * dim))
        frame = _in_groups(ops.columns(flat_frames, dim * dim), dim)
        if self.tdim == dim - 1:
            minors = [determinant(tangents[:i] + tangents[i + 1 :]) for i in range(dim)]
            normal = _unit([minor * (-1) ** (dim - 1 + i) for i, minor in enumerate(minors)])
            moved = [[*row, entry] for row, entry in zip(tangents, normal, strict=True)]
        else:
            moved = _turned_frame(frame, [row[0] for row in tangents])
        return [[dot(row, other) for other in frame] for row in moved]


def _batch_of(given: Tensor | None, name: str, expected: tuple[int, ...]) -> int:
    """The length of an argument's batch axis; zero if it has none."""
    if given is None or tuple(given.shape) == expected:
        return 0
    if tuple(given.shape[1:]) != expected or not given.shape[0]:
        raise InputError(
            f"{name} must have the shape {expected}, or that with a leading batch axis, not "
            f"{tuple(given.shape)}."
        )
    return int(given.shape[0])


def _in_groups(entries: Sequence[Tensor], size: int) -> Matrix:
    return [list(entries[start : start + size]) for start in range(0, len(entries), size)]


def _rows_of(ops: MotionOps, tables: Tensor, gathered: Tensor) -> Matrix:
    """`tables` `(hits, K, G)` times `gathered` `(hits, G, w)`, as K rows of w vectors."""
    width = gathered.shape[2]
    count = tables.shape[1] * width
    flat = ops.reshape(ops.products(tables, gathered), (-1, count))
    return _in_groups(ops.columns(flat, count), width)


def _unit(vector: list[Tensor]) -> list[Tensor]:
    length = dot(vector, vector) ** 0.5
    return [entry / length for entry in vector]


def _turned_frame(frame: Matrix, tangent: list[Tensor]) -> Matrix:
    """A curve's new `tangent`, and its normals after the least rotation from the old one."""
    old, *normals = zip(*frame, strict=True)
    new = _unit(tangent)
    between = [a + b for a, b in zip(old, new, strict=True)]
    closeness = dot(between, between) / 2
    # A tangent that has been reversed leaves the normals as they were.
    closeness = closeness + (closeness <= 0)
    columns = [tangent]
    for normal in normals:
        share = dot(normal, between) / closeness
        columns.append([entry - share * step for entry, step in zip(normal, between, strict=True)])
    return [list(row) for row in zip(*columns, strict=True)]


def _summed(ops: MotionOps, arrays: Tensors, of_hits: Moved) -> Moved:
    """The results of the points, where some have several hits or none."""
    zeros = arrays["resting_points"][:, :1] * 0
    results = []
    for place, (name, own) in enumerate(zip(Moved._fields, of_hits, strict=True)):
        terms = own * arrays["hit_shares"][:, place : place + 1]
        total = ops.add_rows(zeros, arrays["hit_rows"], terms)
        results.append(total + arrays.get(f"resting_{name}", 0))
    return Moved(*results)
