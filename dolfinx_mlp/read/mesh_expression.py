"""What a user hands over: a function or an expression, on one mesh."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.classes import MultiIndex, Power, ScalarValue, Zero
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.read.compat import with_ufl_shape
from dolfinx_mlp.read.degree import NotPolynomialError, polynomial_orders
from dolfinx_mlp.shapes.mapping import Mapping, Order


@dataclass(frozen=True)
class MeshExpression:
    """A function or an expression, and the form that it takes on each cell.

    Attributes:
        space: The function space; None for an expression.
        functions: The functions that it is built from.
        degree, powers: As in `Description`.
        is_exact: Whether it has that form, or is only to be approximated by it.
        has_exponents: Whether a Constant, which may change, has a say in the degree.
    """

    expression: Any
    mesh: Any
    space: Any
    functions: list[Any]
    degree: int
    powers: tuple[int, ...]
    is_exact: bool
    dtype: np.dtype
    has_exponents: bool

    @property
    def value_shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.expression.ufl_shape))

    @property
    def cell_count(self) -> int:
        """The cells that this rank owns."""
        return self.mesh.topology.index_map(self.mesh.topology.dim).size_local


def mesh_of(u: Any) -> Any:
    """The one mesh that `u` lives on."""
    if isinstance(u, dolfinx.fem.Function):
        return u.function_space.mesh
    if not isinstance(u, ufl.core.expr.Expr):
        raise InputTypeError(
            f"Expected a DOLFINx Function or a UFL expression, not a {type(u).__name__}. "
            f"{_way_to_convert(u)}"
        )
    domains = ufl.domain.extract_domains(u)
    if not domains:
        what = "UFL has reduced this expression to zero" if isinstance(u, Zero) else f"This is {u}"
        raise InputError(
            f"{what}, and has lost the mesh. Keep the mesh in it with a Constant, such as "
            "fem.Constant(mesh, 0.0) * u; for a derivative, use convert(u).grad()."
        )
    # A UFL mesh knows only the last mesh that was made from it, and a Function knows its own.
    functions = [f for f in ufl.algorithms.extract_coefficients(u) if hasattr(f, "function_space")]
    meshes = {id(f.function_space.mesh._cpp_object): f.function_space.mesh for f in functions}
    if len(domains) > 1 or len(meshes) > 1 or domains[0].ufl_cargo() is None:
        raise InputError(
            f"The expression must live on one DOLFINx mesh, and it names "
            f"{max(len(domains), len(meshes))}. Interpolate its parts onto one mesh."
        )
    return meshes.popitem()[1] if meshes else dolfinx.mesh.Mesh(domains[0].ufl_cargo(), domains[0])


def _way_to_convert(u: Any) -> str:
    if isinstance(u, dolfinx.fem.Expression):
        return "Pass the UFL expression that it was made from: its ufl_expression."
    if isinstance(u, tuple | list) and any(isinstance(part, ufl.core.expr.Expr) for part in u):
        return (
            "Convert its entries one by one, or by name in a dictionary, or the mixed function "
            "that they were split from; or join scalars with ufl.as_vector."
        )
    if isinstance(u, dict):
        return "A dictionary is for convert(), and for the update of a network made from one."
    if isinstance(u, ufl.Form):
        return "Pass the integrand, without a measure."
    if isinstance(u, dolfinx.fem.FunctionSpace):
        return "Pass a Function in that space."
    return "Pass the Function itself; for plain arrays, use from_arrays."


def _form_of(u: Any, mapping: Mapping, degree: int | None) -> tuple[int, tuple[int, ...], bool]:
    try:
        orders = polynomial_orders(u, mapping)
    except NotPolynomialError:
        if degree is None:
            raise
        return degree, (), False
    own, power = Order(*map(max, zip(*orders, strict=True)))
    if degree is not None:
        return degree, (), own <= degree and not power
    return own, tuple(order.power for order in orders) if power else (), True


def describe(u: Any, mapping: Mapping, degree: int | None = None) -> MeshExpression:
    """Check that `u` can be represented exactly, unless it is to be interpolated at `degree`."""
    u = with_ufl_shape(u)
    mesh, form = mesh_of(u), _form_of(u, mapping, degree)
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
    dtype = (
        dtypes.pop() if dtypes else np.result_type(mesh.geometry.x, 1j if has_imaginary else 1.0)
    )
    if has_imaginary and dtype.kind != "c":
        raise InputTypeError("The expression is complex and its Functions are not. Make them so.")
    space = u.function_space if isinstance(u, dolfinx.fem.Function) else None
    exponents = [power.ufl_operands[1] for power in ufl.algorithms.analysis.extract_type(u, Power)]
    has_exponents = any(map(ufl.algorithms.analysis.extract_constants, exponents))
    return MeshExpression(u, mesh, space, functions, *form, dtype, has_exponents)


def differ_in_numbers_alone(one: Any, other: Any) -> bool:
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


def twin_of(function: Any) -> Any:
    """A new function in the same space, be that a subspace."""
    space = function.function_space
    vector = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.index_map_bs, function.dtype)
    return dolfinx.fem.Function(space, vector, dtype=function.dtype)


@contextmanager
def owners_values(field: MeshExpression) -> Iterator[None]:
    """Refresh the functions' ghost values for the block, then put back the user's. Collective."""
    vectors = [function.x for function in field.functions if field.mesh.comm.size > 1]
    ghosts = [x.array[x.index_map.size_local * x.block_size :] for x in vectors]
    kept = [ghost.copy() for ghost in ghosts]
    try:
        for vector in vectors:
            vector.scatter_forward()
        yield
    finally:
        for ghost, values in zip(ghosts, kept, strict=True):
            ghost[:] = values
