"""A map from DOFs against DOLFINx's own compiled code, on a random vector.

The map is built from Basix's tables and this package's Piola maps. DOLFINx may one day treat some
element in another way, and then the map must not give the network's values.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.fit import Fit
from dolfinx_mlp.read.mesh_expression import MeshExpression, twin_of
from dolfinx_mlp.read.sampler import Sampler
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.ordering import Ordering, symmetry_positions
from dolfinx_mlp.tables import Field, Tables
from dolfinx_mlp.tables.element_basis import ElementBasis
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.tables.misfit import allowed_misfits
from dolfinx_mlp.tolerances import UNDERFLOW

SAMPLE_CELLS = 1024
CHUNK_CELLS = 2**14
# This many points inside a cell are compared. One would show almost every fault.
INNER_POINTS = 2


def sample_of_cells(field: Field, tables: Tables) -> Array:
    """Cells from all over the mesh, and one of each orientation. On a surface they are all."""
    count = len(tables.cells)
    basis = field.dof_map and field.dof_map.basis
    spread = np.arange(0, count, count // SAMPLE_CELLS + 1, dtype=np.int32)
    if not isinstance(basis, ElementBasis):
        return spread
    if basis.has_piola and basis.gdim > tables.description.shape.dim:
        return np.arange(count, dtype=np.int32)
    oriented = label_rows(basis.orientations[:, None].astype(np.int64))[1]
    return np.union1d(spread, oriented[:SAMPLE_CELLS])


def map_misfit(
    team: Team,
    function: MeshExpression,
    fit: Fit,
    field: Field,
    tables: Tables,
    symmetries: Array,
    cells: Array,
) -> float:
    """How far beyond rounding the map of `field` misses in the distinct `cells`. Collective.

    It is a share of each part's largest value in each cell.
    """
    assert field.dof_map is not None
    shape = tables.description.shape
    twin = twin_of(function.expression)
    twin.x.array[:] = np.random.default_rng(0).uniform(-1, 1, len(twin.x.array))
    vector = twin.x.array.reshape(-1, field.dof_map.block_size)
    random_field = replace(field, table=None, vector=vector)

    # Inside a cell, no Jacobian vanishes. An approximation is right only at its own points.
    forms = fit.forms[: fit.used]
    if function.is_exact:
        vertex_count = len(shape.at_vertices)
        weights = np.random.default_rng(0).uniform(1, 4, (INNER_POINTS, vertex_count))
        forms = weights / weights.sum(axis=1, keepdims=True) @ shape.at_vertices
    sampler = Sampler(team, replace(function, functions=[twin]), twin, shape.coordinates(forms))

    worst = 0.0
    for start in range(0, len(cells), CHUNK_CELLS):
        chunk = cells[start : start + CHUNK_CELLS]
        lattice_values = _as_given(
            random_field.values(tables, chunk), tables, symmetries[chunk], fit.degree
        )
        wanted = sampler.sample(chunk)
        if function.is_exact:
            found = nodal_basis(shape, fit.degree, forms) @ lattice_values
        else:
            found = lattice_values
            wanted = fit.values(wanted)
        if field.powers:
            degree = tables.description.geometry_degree
            nodes = _as_given(tables.mesh.cell_nodes(chunk), tables, symmetries[chunk], degree)
            wanted = wanted * Maps(shape, degree, nodes).divisors(forms, field.powers)

        allowed = allowed_misfits(tables, chunk)
        for own in spans([part.size for part in field.parts]):
            sizes = np.abs(lattice_values[:, :, own]).max(axis=(1, 2)).clip(min=UNDERFLOW)
            gaps = np.abs(found[:, :, own] - wanted[:, :, own]).max(axis=(1, 2))
            misses = np.nan_to_num(gaps / sizes, nan=1.0)
            worst = max(worst, misses[misses > allowed].max(initial=0))
    return float(team.allreduce(worst, "max"))


def _as_given(values: Array, tables: Tables, symmetries: Array, degree: int) -> Array:
    """Lattice `values` `(n, M, m)` of the tables' cells, in DOLFINx's order of the vertices."""
    positions = symmetry_positions(tables.description.shape, degree)
    return Ordering(symmetries, np.argsort(positions, axis=1)).apply(values)
