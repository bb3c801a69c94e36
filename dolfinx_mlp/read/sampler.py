"""Values at reference points of every owned cell, from DOLFINx's own compiled expressions.

DOLFINx applies the Piola maps, DOF transformations, blocking and symmetry, whatever the element.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from tempfile import TemporaryDirectory

import dolfinx
import numpy as np
from cffi import VerificationError
from ufl.core.expr import Expr

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import DependencyError, InputError
from dolfinx_mlp.ranks.mpi import COMM_SELF
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.mesh_expression import MeshExpression
from dolfinx_mlp.read.stand_ins import StandIns
from dolfinx_mlp.tolerances import FFCX_TABLES

CHUNK_VALUES = 2**18


class Sampler:
    """An `expression` on a mesh, compiled for reference `points` `(p, tdim)`. Collective."""

    def __init__(self, team: Team, field: MeshExpression, expression: Expr, points: Array) -> None:
        self._field = field
        self._shape = (len(points), prod(expression.ufl_shape))
        self._stand_ins = StandIns(field, expression)
        reference = np.ascontiguousarray(points, field.mesh.geometry.x.dtype)
        build = partial(
            dolfinx.fem.Expression,
            self._stand_ins.expression,
            reference,
            form_compiler_options={"table_rtol": FFCX_TABLES, "table_atol": FFCX_TABLES},
            dtype=field.dtype,
        )
        with team.together():
            try:
                self._compiled = build(comm=field.mesh.comm)
            except Exception:
                self._compiled = _compile_alone(build)

    def sample(self, cells: Array | None = None) -> Array:
        """The values `(n, points, m)` in some `cells` or in all, in double precision."""
        self._stand_ins.refresh()
        if cells is None:
            cells = np.arange(self._field.cell_count, dtype=np.int32)
        values = np.empty((len(cells), *self._shape), np.result_type(self._field.dtype, float))
        step = CHUNK_VALUES // prod(self._shape) + 1
        for start in range(0, len(cells), step):
            found = self._compiled.eval(self._field.mesh, cells[start : start + step])
            values[start : start + step] = found.reshape(-1, *self._shape)
        return values


def _compile_alone(build: Callable[..., dolfinx.fem.Expression]) -> dolfinx.fem.Expression:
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
