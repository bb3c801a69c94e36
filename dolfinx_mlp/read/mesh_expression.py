"""What a user hands over: a function or an expression, on one mesh."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh
from ufl.classes import MultiIndex, Power, ScalarValue
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputTypeError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import vector_like, with_ufl_shape
from dolfinx_mlp.read.degree import NotPolynomialError, polynomial_orders
from dolfinx_mlp.read.meshes import Home, MeshIdentity, mesh_of
from dolfinx_mlp.shapes.mapping import Mapping


@dataclass(frozen=True)
class MeshExpression:
    """A function or an expression, and the form that it takes on each cell.

    Attributes:
        space: The function space; None for an expression.
        functions: The functions that it is built from.
        degree, powers: As in `Field`.
        is_exact: Whether it has that form, or is only to be approximated by it.
        has_exponents: Whether a Constant, which may change, has a say in the degree.
        parent_cells: As in `Home`.
    """

    expression: Expr
    mesh: Mesh
    space: FunctionSpace | None
    functions: list[Function]
    degree: int
    powers: tuple[int, ...]
    is_exact: bool
    dtype: np.dtype
    has_exponents: bool
    parent_cells: dict[MeshIdentity, Array]

    @property
    def value_shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.expression.ufl_shape))

    @property
    def cell_count(self) -> int:
        """The cells that this rank owns."""
        return self.mesh.topology.index_map(self.mesh.topology.dim).size_local


def _form_of(
    u: Expr, mapping: Mapping, degree: int | None, is_forced: bool
) -> tuple[int, tuple[int, ...], bool]:
    """The `degree`, `powers` and `is_exact` of `MeshExpression`."""
    try:
        orders = polynomial_orders(u, mapping)
    except NotPolynomialError:
        if degree is None:
            raise
        return degree, (), False
    own = max(order.degree for order in orders)
    powers = tuple(order.power for order in orders)
    if degree is not None and is_forced:
        return degree, (), own <= degree and not any(powers)
    return own, powers if any(powers) else (), True


def describe(
    u: Expr, home: Home, mapping: Mapping, degree: int | None = None, is_forced: bool = True
) -> MeshExpression:
    """Check that `u` can be represented exactly, unless it is to be interpolated at `degree`.

    Unless `is_forced`, that degree is only for what is no polynomial.
    """
    u = with_ufl_shape(u)
    mesh = mesh_of(u, home)
    own_degree, powers, is_exact = _form_of(u, mapping, degree, is_forced)
    functions = list(ufl.algorithms.extract_coefficients(u))
    if not all(isinstance(function, dolfinx.fem.Function) for function in functions):
        raise InputTypeError("The expression has a Coefficient without values. Use Functions.")
    constants = ufl.algorithms.analysis.extract_constants(u)
    dtypes = {np.dtype(f.x.array.dtype) for f in functions} | {c.value.dtype for c in constants}
    if len(dtypes) > 1:
        raise InputTypeError(
            f"The expression mixes {' and '.join(sorted(map(str, dtypes)))}. "
            "Give all its Functions and Constants one dtype."
        )
    has_imaginary = bool(ufl.algorithms.analysis.extract_type(u, ufl.classes.ComplexValue))
    if dtypes:
        dtype = dtypes.pop()
    else:
        dtype = np.result_type(mesh.geometry.x, 1j if has_imaginary else 1.0)
    if has_imaginary and dtype.kind != "c":
        raise InputTypeError("The expression is complex and its Functions are not. Make them so.")
    space = u.function_space if isinstance(u, dolfinx.fem.Function) else None
    exponents = [power.ufl_operands[1] for power in ufl.algorithms.analysis.extract_type(u, Power)]
    has_exponents = any(map(ufl.algorithms.analysis.extract_constants, exponents))
    return MeshExpression(
        expression=u,
        mesh=mesh,
        space=space,
        functions=functions,
        degree=own_degree,
        powers=powers,
        is_exact=is_exact,
        dtype=dtype,
        has_exponents=has_exponents,
        parent_cells=dict(home.parent_cells),
    )


def differ_in_numbers_alone(one: Expr, other: Expr) -> bool:
    """Whether two expressions are alike but for the values of some literals."""
    nodes = [
        [n for n in unique_pre_traversal(u) if not isinstance(n, MultiIndex)] for u in (one, other)
    ]
    if len(nodes[0]) != len(nodes[1]):
        return False
    unlike = [
        isinstance(a, ScalarValue) and isinstance(b, ScalarValue)
        for a, b in zip(*nodes, strict=True)
        if type(a) is not type(b) or (not a.ufl_operands and repr(a) != repr(b))
    ]
    return bool(unlike) and all(unlike)


def twin_of(function: Function) -> Function:
    """A new function in the same space, be that a subspace."""
    return dolfinx.fem.Function(
        function.function_space, vector_like(function), dtype=function.dtype
    )


@contextmanager
def owners_values(functions: list[Function], team: Team) -> Iterator[None]:
    """Refresh the functions' ghost values for the block, then put back the user's. Collective."""
    vectors = [function.x for function in functions if team.size > 1]
    ghosts = [x.array[x.index_map.size_local * x.block_size :] for x in vectors]
    kept = [ghost.copy() for ghost in ghosts]
    try:
        for vector in vectors:
            vector.scatter_forward()
        yield
    finally:
        for ghost, values in zip(ghosts, kept, strict=True):
            ghost[:] = values
