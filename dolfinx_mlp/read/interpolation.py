"""From a network back into a DOLFINx function, on any mesh."""

from collections.abc import Iterator
from math import prod

import dolfinx
import numpy as np
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, InputTypeError, warn
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.limits_from_inside import Approach, limits_from_inside
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import Outside, check_outside
from dolfinx_mlp.mesh.frames import generic_direction
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import (
    cell_orientations,
    geometry_dofmap,
    has_facet_signs,
    interpolation_points,
)
from dolfinx_mlp.read.components import check_shapes, check_symmetry
from dolfinx_mlp.read.elements import interpolated_dofs, is_mapped, reference_basis, unblocked
from dolfinx_mlp.read.nodes import geometry_dofs, geometry_element
from dolfinx_mlp.read.restore import copy_dofs
from dolfinx_mlp.tables import Description
from dolfinx_mlp.tolerances import dead_zone


def interpolate(
    partition: Partition,
    evaluator: Evaluator,
    target: Function | FunctionSpace,
    outside: Outside,
    within: float,
) -> Function:
    """See `Network.to_function`."""
    piecewise = evaluator.piecewise
    function = _function_for(target, piecewise.is_complex)
    mesh_team = team_of(function.function_space.mesh.comm)
    if piecewise.is_complex and function.x.array.dtype.kind != "c":
        raise InputTypeError("The network is complex, and the Function real. Make it complex.")
    with mesh_team.together():
        check_outside(outside, within)
    if copy_dofs(partition, piecewise, function, mesh_team):
        return function
    parts = list(_unmixed(function))
    check_shapes(piecewise, parts)
    with mesh_team.together():
        if any(part.overshoot is not None for part in piecewise.parts):
            warn(
                "This network is a fit to values at quadrature points, and the function gets the "
                "fit's values. The data themselves come back only from one field that has its "
                "DOFs, into the same element on the same cells, as in net.to_function(mesh)."
            )

    # Each rank calls a whole network alone, and must still raise with the others.
    team = mesh_team if partition.team.size == 1 else Team()
    pending = []
    first = 0
    with team.together():
        for part in parts:
            _check_supported(part)
            approach, places = _approach(part.function_space, piecewise.description)
            values = limits_from_inside(partition, evaluator, approach, outside, within)
            last = first + prod(part.ufl_shape)
            pending.append((part, values[places, first:last]))
            first = last
    for part, values in pending:
        check_symmetry(mesh_team, part, values, outside)
    for part, values in pending:
        _fill(part, np.ascontiguousarray(values.T, function.x.array.dtype))
    function.x.scatter_forward()
    return function


def _function_for(target: Function | FunctionSpace, is_complex: bool) -> Function:
    if isinstance(target, Function):
        return target
    if not isinstance(target, FunctionSpace):
        raise InputTypeError(
            f"V must be a function space, a Function or a mesh, not a {type(target).__name__}."
        )
    space = target.collapse()[0] if len(target.component()) else target
    dtype = space.mesh.geometry.x.dtype
    if is_complex or np.issubdtype(dolfinx.default_scalar_type, np.complexfloating):
        dtype = np.result_type(dtype, np.complex64)
    return Function(space, dtype=dtype)


def _unmixed(function: Function) -> Iterator[Function]:
    if not function.ufl_element().is_mixed:
        yield function
        return
    for place in range(function.function_space.num_sub_spaces):
        yield from _unmixed(function.sub(place))


def _is_mapped_on_surface(part: Function) -> bool:
    mesh = part.function_space.mesh
    return mesh.geometry.dim > mesh.topology.dim and is_mapped(unblocked(part.ufl_element()))


def _check_supported(part: Function) -> None:
    if not (_is_mapped_on_surface(part) and has_facet_signs(part.function_space.mesh)):
        return
    if "contravariant" in unblocked(part.ufl_element()).map_type.name.lower():
        raise InputError(
            "This DOLFINx gives such an element's DOFs on a surface signs that to_function() does "
            "not know. Interpolate into a vector DG space, and from there with DOLFINx."
        )


def _fill(part: Function, values: Array) -> None:
    """Interpolate `values` `(m, cells·p)` into a function or sub-function."""
    if not _is_mapped_on_surface(part):
        part.interpolate(lambda _: values)
        return
    # On a surface DOLFINx takes such an element's values to have only tdim components.
    space = part.function_space
    mesh = space.mesh
    reference = np.asarray(interpolation_points(space), float)
    cells = space.dofmap.list
    nodes = np.asarray(mesh.geometry.x[:, : mesh.geometry.dim], float)[geometry_dofmap(mesh)]
    jacobians = np.einsum("jpg,cgi->cpij", _geometry_slopes(mesh, reference), _offsets(mesh, nodes))
    samples = values.T.reshape(len(cells), len(reference), len(values))
    element = part.ufl_element()
    part.x.array[cells] = interpolated_dofs(element, samples, jacobians, cell_orientations(mesh))


def _offsets(mesh: Mesh, nodes: Array) -> Array:
    """The `nodes` `(cells, G, d)` of x less each cell's first node. Some may be no points."""
    of_one = geometry_dofs(geometry_element(mesh), lambda points: np.ones((len(points), 1)))
    return nodes - of_one * nodes[:, :1]


def _geometry_slopes(mesh: Mesh, reference: Array) -> Array:
    """The derivatives `(tdim, p, nodes)` of the geometry's basis."""
    own = geometry_element(mesh).basix_element
    return np.asarray(own.tabulate(1, reference.astype(own.dtype)), float)[1:, ..., 0]


def _approach(space: FunctionSpace, description: Description) -> tuple[Approach, Array | slice]:
    """The interpolation points that count, and the place among them of each cell's `(cells·p,)`."""
    mesh = space.mesh
    reference = np.asarray(interpolation_points(space), float)
    geometry = geometry_element(mesh)
    columns = max(description.dim, mesh.geometry.dim)
    if columns not in description.columns:
        columns = 3
    nodes = np.asarray(mesh.geometry.x[:, :columns], float).take(geometry_dofmap(mesh), axis=0)
    offsets = _offsets(mesh, nodes)
    x = nodes[:, :1] + reference_basis(geometry, reference)[..., 0] @ offsets

    # The way to the very centre may run along a facet of the network's mesh.
    centre = np.mean(geometry.basix_element.points, axis=0)
    goal = centre + (generic_direction(len(centre)) - 0.5) / 8
    inward = np.einsum("pj,jpg->pg", goal - reference, _geometry_slopes(mesh, reference)) @ offsets

    flat = (len(nodes), nodes.shape[1] * columns)
    magnitudes = np.abs(nodes).reshape(flat).max(axis=1)
    sizes = np.abs(offsets).reshape(flat).max(axis=1)
    is_single = mesh.geometry.x.dtype == np.float32
    x = x.reshape(-1, columns)
    kept, places = _last_at_each_dof(space, x, dead_zone(magnitudes, is_single).max(initial=0))
    approach = Approach(
        x=x[kept],
        inward=inward.reshape(-1, columns)[kept],
        magnitudes=magnitudes.repeat(len(reference))[kept],
        sizes=sizes.repeat(len(reference))[kept],
        is_single=is_single,
        is_shared=not space.ufl_element().discontinuous,
    )
    return approach, places


def _last_at_each_dof(
    space: FunctionSpace, x: Array, zone: float
) -> tuple[Array | slice, Array | slice]:
    """The rows of `x` `(cells·p, d)` that count, and each row's place among them.

    Where DOFs are values at points, the last cell to have a DOF sets it.
    """
    dofs = space.dofmap.list.ravel()
    if space.element.interpolation_ident and len(dofs) == len(x):
        last = np.full(dofs.max(initial=-1) + 1, -1)
        last[dofs] = np.arange(len(dofs))
        kept = last[last >= 0]
        places = ((last >= 0).cumsum() - 1).take(dofs)
        # In a mixed space, a cell's DOFs may be in another order than its points.
        if np.abs(x.take(kept, axis=0).take(places, axis=0) - x).max(initial=0) <= zone:
            return kept, places
    return slice(None), slice(None)
