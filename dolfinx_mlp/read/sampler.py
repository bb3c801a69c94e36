"""Values at reference points of every owned cell, from DOLFINx's own compiled expressions.

DOLFINx applies the Piola maps, DOF transformations, blocking and symmetry, whatever the element.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from tempfile import TemporaryDirectory
from typing import Any

import dolfinx
import numpy as np
import ufl
from cffi import VerificationError

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import DependencyError, InputError
from dolfinx_mlp.ranks.mpi import COMM_SELF
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.dofs import dof_layout
from dolfinx_mlp.read.elements import is_one_point, parts, unblocked, with_constants
from dolfinx_mlp.read.mesh_expression import MeshExpression
from dolfinx_mlp.tolerances import FFCX_TABLES

CHUNK_VALUES = 2**18


class Sampler:
    """An `expression` on a mesh, compiled for reference `points` `(p, tdim)`. Collective."""

    def __init__(self, team: Team, field: MeshExpression, expression: Any, points: Array) -> None:
        self._field, self._shape = field, (len(points), prod(expression.ufl_shape))
        reference = np.ascontiguousarray(points, field.mesh.geometry.x.dtype)
        self._stand_ins = {f: g for f in field.functions if (g := _stand_in(f)) is not None}
        build = partial(
            dolfinx.fem.Expression,
            ufl.replace(expression, self._stand_ins) if self._stand_ins else expression,
            reference,
            form_compiler_options={"table_rtol": FFCX_TABLES, "table_atol": FFCX_TABLES},
            dtype=field.dtype,
        )
        with team.together():
            try:
                self._compiled = build(comm=field.mesh.comm)
            except Exception:
                self._compiled = _compile_alone(build)

    def sample(self) -> Array:
        """The values `(cells, points, m)`, in double precision."""
        for pair in self._stand_ins.items():
            theirs, own = (dof_layout(f.function_space).local_dofs() for f in pair)
            pair[1].x.array[own] = pair[0].x.array[theirs]
        count, shape = self._field.cell_count, self._shape
        values = np.empty((count, *shape), np.result_type(self._field.dtype, float))
        step = CHUNK_VALUES // prod(shape) + 1
        for start in range(0, count, step):
            cells = np.arange(start, min(start + step, count), dtype=np.int32)
            values[start : start + step] = self._compiled.eval(self._field.mesh, cells).reshape(
                -1, *shape
            )
        return values


def _stand_in(function: Any) -> Any:
    """FFCx evaluates a quadrature element at its own points only, even if it has just one."""
    space, element = function.function_space, function.ufl_element()
    if not any(is_one_point(unblocked(part)) for part in parts(element)):
        return None
    constants = with_constants(element, space.mesh.geometry.x.dtype)
    return dolfinx.fem.Function(
        dolfinx.fem.functionspace(space.mesh, constants), dtype=function.dtype
    )


def _compile_alone(build: Callable[..., Any]) -> Any:
    """Compile without DOLFINx's cache, which may be read-only, stale or not shared by the ranks."""
    try:
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return build(comm=COMM_SELF, jit_options={"cache_dir": folder})
    except (OSError, VerificationError) as error:
        raise DependencyError(
            f"DOLFINx could not compile the code that reads this function ({error!r}). "
            "It needs a C compiler, and a temporary folder that it can write to."
        ) from error
    except Exception as error:
        raise InputError(
            f"DOLFINx cannot evaluate this at points of a cell ({error!r}). "
            "Interpolate it into a DG space, and convert that function."
        ) from error
