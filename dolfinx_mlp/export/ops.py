"""The tensor operations that a framework provides."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

# Tensors also have arithmetic, comparisons, `&`, `|`, `~`, `abs` and basic indexing.
Tensor: TypeAlias = Any
Tensors: TypeAlias = Mapping[str, Tensor]
# Points as one vector `(n,)` for each coordinate. Frameworks are slow along a short last axis.
Coordinates: TypeAlias = Sequence[Tensor]
# From some vectors `(n,)` to others, row by row.
RowFunction: TypeAlias = Callable[..., Coordinates]

# Along an axis no longer than this, a framework's own reductions are slower than `fold`.
SHORT_AXIS = 4
# The numbers in one chunk's largest temporary: few enough for the cache, and enough to hide the
# cost of starting each operation.
CHUNK_NUMBERS = 2**20


def rows_per_chunk(numbers_per_row: int) -> int:
    """The `size` for `Ops.in_chunks`."""
    return CHUNK_NUMBERS // numbers_per_row + 1


class Ops(Protocol):
    """Reductions, `pick` and `concat` act on the last axis.

    Attributes:
        differentiable: Whether the framework takes derivatives.
        follows_points: Whether it may take one in the points of this call.
        can_select: Whether `amend` may be called. Under `vmap` or a compiler's tracing, no shape
            may depend on data.
        steps_together: The steps of a walk that cost about as much as one `amend`.
    """

    differentiable: bool
    follows_points: bool
    can_select: bool
    steps_together: int

    def take(self, table: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
        """As `numpy.take`. Along an axis other than 0, `indices` is a vector."""

    def pick(self, rows: Tensor, places: Tensor) -> Tensor:
        """The entries `(n, p)` at `places` `(n, p)` of each of `rows` `(n, w)`."""

    def where(self, condition: Tensor, yes: Tensor, no: Tensor | float) -> Tensor: ...

    def clip(self, a: Tensor, top: Tensor) -> Tensor:
        """`a` kept between zero and `top`."""

    def integer(self, a: Tensor) -> Tensor:
        """`a` as 32-bit integers, rounded toward zero."""

    def real(self, a: Tensor) -> Tensor:
        """`a` in the export's floating-point type."""

    def sqrt(self, a: Tensor) -> Tensor: ...

    def sum(self, a: Tensor) -> Tensor: ...

    def min(self, a: Tensor) -> Tensor:
        """The least entry along a short axis."""

    def minimum(self, a: Tensor, b: Tensor) -> Tensor: ...

    def plus_products(self, first: Tensor, left: Sequence[Tensor], right: Coordinates) -> Tensor:
        """`first` plus the products of the pairs."""

    def columns(self, a: Tensor, count: int) -> Coordinates:
        """The `count` columns of `a` `(n, count)`."""

    def stack(self, parts: Sequence[Tensor]) -> Tensor:
        """Along a new first axis."""

    def transpose(self, a: Tensor) -> Tensor:
        """Of a matrix."""

    def weighted_sum(self, weights: Tensor, basis: Tensor) -> Tensor:
        """`(n, m)` from `weights` `(n, m, M)` and `basis` `(M, n)`."""

    def argmax(self, a: Tensor) -> Tensor:
        """The place `(n, 1)` of each row's largest entry, in the type that `pick` takes."""

    def matvec(self, matrices: Tensor, vectors: Tensor, large: bool = False) -> Tensor:
        """`(..., r, c)` times `(..., c)`, broadcast, and never in a reduced precision.

        `large` says that each matrix is worth a call to a library.
        """

    def any(self, a: Tensor) -> Tensor:
        """Whether each row has a true entry, `(n, 1)`."""

    def equal(self, a: Tensor, b: Tensor) -> Tensor: ...

    def concat(self, parts: Sequence[Tensor]) -> Tensor: ...

    def reshape(self, a: Tensor, shape: tuple[int, ...]) -> Tensor: ...

    def spread(self, a: Tensor, like: Tensor) -> Tensor:
        """The matrix `a` with as many rows as `like`. It has one row, or those already."""

    def constant(self, a: Tensor) -> Tensor:
        """`a` without its derivatives."""

    def remembered(self, a: Tensor) -> Tensor:
        """`a`, which a backward pass should keep and not work out again."""

    def transformed(self, matrix: Tensor, rows: Tensor) -> Tensor:
        """`matrix @ rows.T`, and never in a reduced precision."""

    def repeat(self, count: int, step: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        """`state` after `count` steps, each of which keeps its shape."""

    def amend(
        self, olds: Coordinates, needed: Tensor, function: RowFunction, rows: Sequence[Tensor]
    ) -> Coordinates:
        """The vectors `olds` `(n,)`, with a `function` of the `rows` wherever that is `needed`.

        The function may be applied to other rows too, and must then be as right as `olds` are.
        """

    def in_chunks(self, function: Callable[[Tensor], Tensor], x: Tensor, size: int) -> Tensor:
        """A row-by-row `function` of `x` `(n, w)`, applied to about `size` rows at a time."""


def fold(combine: Callable[[Tensor, Tensor], Tensor], a: Tensor) -> Tensor:
    """Reduce the last axis of `a`, one entry after the other."""
    total = a[..., 0]
    for j in range(1, a.shape[-1]):
        total = combine(total, a[..., j])
    return total


def as_rows(ops: Ops, y: Coordinates) -> Tensor:
    """The points `(n, d)`."""
    return ops.concat([coordinate[:, None] for coordinate in y])


def affine_maps(ops: Ops, matrices: Tensor, count: int, y: Coordinates) -> list[Tensor]:
    """The rows of each point's matrix `(n, count, d + 1)`, applied to that point and a one."""
    width = len(y) + 1
    entries = ops.columns(ops.reshape(matrices, (-1, count * width)), count * width)
    results = []
    for start in range(0, count * width, width):
        results.append(
            ops.plus_products(entries[start + len(y)], entries[start : start + len(y)], y)
        )
    return results


class BatchOps(Ops, Protocol):
    """What a batch of DOF vectors needs besides."""

    def mix(self, weights: Tensor, basis: Tensor) -> Tensor:
        """`(..., m·b)` from `weights` `(..., m, M, b)` and `basis` `(..., M)`."""

    def add_rows(self, table: Tensor, rows: Tensor, terms: Tensor) -> Tensor:
        """`table` `(r, 1)` plus each of `terms` `(n, b)` in its row, as `(r, b)`."""


class MotionOps(BatchOps, Protocol):
    """What points that move with their cells need besides."""

    def products(self, tables: Tensor, rows: Tensor) -> Tensor:
        """`(n, K, G)` times `(n, G, w)`, and never in a reduced precision."""


class LayerOps(Ops, Protocol):
    """What the literal network needs besides. Here `take` accepts any `indices`."""

    def relu(self, a: Tensor) -> Tensor: ...

    def linear(self, x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
        """`x @ matrix.T + bias`."""
