"""What a user hands over: a function or an expression, on one mesh."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.read.degree import polynomial_degree


@dataclass(frozen=True)
class Field:
    """A piecewise polynomial in DOLFINx's terms.

    Attributes:
        space: The function space; None for an expression.
        functions: The functions that it is built from.
    """

    expression: Any
    mesh: Any
    space: Any
    functions: list[Any]
    degree: int
    dtype: np.dtype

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
            "For plain arrays, use from_arrays."
        )
    domains = ufl.domain.extract_domains(u)
    if len(domains) != 1 or domains[0].ufl_cargo() is None:
        raise InputError(
            f"The expression must live on one DOLFINx mesh, and it names {len(domains)}. "
            "Interpolate its parts onto one mesh."
        )
    return dolfinx.mesh.Mesh(domains[0].ufl_cargo(), domains[0])


def describe(u: Any) -> Field:
    """Check that `u` can be represented exactly."""
    mesh, degree = mesh_of(u), polynomial_degree(u)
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
    return Field(u, mesh, space, functions, degree, dtype)


@contextmanager
def owners_values(field: Field) -> Iterator[None]:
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
