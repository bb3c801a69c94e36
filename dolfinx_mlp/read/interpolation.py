"""From a network back into a DOLFINx function, on any mesh."""

from collections.abc import Iterator
from math import prod
from typing import Any

import dolfinx
import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.sites import values_among
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import cell_orientations, geometry_dofmap, interpolation_points
from dolfinx_mlp.read.elements import interpolated_dofs, is_mapped, reference_basis, unblocked
from dolfinx_mlp.tolerances import NUDGE, NUDGE_ZONES, dead_zone


class _Source:
    def __init__(self, partition: Partition, evaluator: Evaluator) -> None:
        self.partition, self.evaluator = partition, evaluator
        self.piecewise = evaluator.piecewise
        self.value_shape = self.piecewise.value_shape
        self.dim = self.piecewise.description.dim

    def __call__(self, x: Array, outside: Any = np.nan, within: float = 0.0) -> Array:
        return values_among(self.partition, self.evaluator, x, outside, within, False)

    def gradient(self, x: Array) -> Array:
        return values_among(self.partition, self.evaluator, x, np.nan, 0.0, True)


def interpolate(
    partition: Partition, evaluator: Evaluator, target: Any, outside: Any, within: float
) -> Any:
    """See `Network.to_function`."""
    net = _Source(partition, evaluator)
    is_function = isinstance(target, dolfinx.fem.Function)
    if not (is_function or isinstance(target, dolfinx.fem.FunctionSpace)):
        raise InputTypeError(
            f"V must be a function space or a Function, not a {type(target).__name__}."
        )
    space, is_complex = (
        target.function_space if is_function else target,
        net.piecewise.is_complex,
    )
    dtype = np.result_type(space.mesh.geometry.x.dtype, np.complex64 if is_complex else np.float32)
    if not is_function and np.issubdtype(dolfinx.default_scalar_type, np.complexfloating):
        dtype = np.result_type(dtype, np.complex64)
    function = target if is_function else dolfinx.fem.Function(space, dtype=dtype)
    if prod(function.ufl_shape) != prod(net.value_shape):
        raise InputError(
            f"The network has values of shape {net.value_shape}, and the space "
            f"{function.ufl_shape}. Choose a space with as many components, or one field."
        )
    if is_complex and function.x.array.dtype.kind != "c":
        raise InputTypeError("The network is complex, and the Function real. Make it complex.")
    first, pending = 0, []
    # Each rank calls a whole network alone, and must still raise with the others.
    with (team_of(space.mesh.comm) if partition.team.size == 1 else Team()).together():
        for part in _unmixed(function):
            last = first + prod(part.ufl_shape)
            pending.append(
                (part, _sample(net, part.function_space, outside, within)[:, first:last])
            )
            first = last
    for part, values in pending:
        _fill(part, np.ascontiguousarray(values.T, function.x.array.dtype))
    function.x.scatter_forward()
    return function


def _fill(part: Any, values: Array) -> None:
    """Interpolate `values` `(m, cells·p)` into a function or sub-function."""
    space, element = part.function_space, part.ufl_element()
    mesh = space.mesh
    if mesh.geometry.dim == mesh.topology.dim or not is_mapped(unblocked(element)):
        return part.interpolate(lambda _: values)
    # On a surface DOLFINx takes such an element's values to have only tdim components.
    reference, cells = np.asarray(interpolation_points(space), float), space.dofmap.list
    nodes = np.asarray(mesh.geometry.x[:, : mesh.geometry.dim], float)[geometry_dofmap(mesh)]
    jacobians = np.einsum("jpg,cgi->cpij", _geometry_slopes(mesh, reference), nodes - nodes[:, :1])
    samples = values.T.reshape(len(cells), len(reference), len(values))
    part.x.array[cells] = interpolated_dofs(element, samples, jacobians, cell_orientations(mesh))
    return None


def _geometry_slopes(mesh: Any, reference: Array) -> Array:
    """The derivatives `(tdim, p, nodes)` of the geometry's basis."""
    own = unblocked(mesh.ufl_domain().ufl_coordinate_element()).basix_element
    return np.asarray(own.tabulate(1, reference.astype(own.dtype)), float)[1:, ..., 0]


def _unmixed(function: Any) -> Iterator[Any]:
    if not function.ufl_element().is_mixed:
        yield function
    for i in range(
        function.function_space.num_sub_spaces if function.ufl_element().is_mixed else 0
    ):
        yield from _unmixed(function.sub(i))


def _sample(net: Any, space: Any, outside: Any, within: float) -> Array:
    """The values `(cells·p, m)` at all cells' interpolation points, as limits from inside.

    Each point is located a little nearer to its cell's centre, and the gradient carries it back.
    """
    mesh, reference = space.mesh, np.asarray(interpolation_points(space), float)
    geometry = unblocked(mesh.ufl_domain().ufl_coordinate_element())
    nodes = np.asarray(mesh.geometry.x, float)[:, : max(net.dim, mesh.geometry.dim)]
    if nodes.shape[1] not in net.piecewise.description.columns:
        nodes = np.asarray(mesh.geometry.x, float)
    nodes = nodes.take(geometry_dofmap(mesh), axis=0)
    offsets, centre = nodes - nodes[:, :1], np.mean(geometry.basix_element.points, axis=0)
    inward = np.einsum("pj,jpg->pg", centre - reference, _geometry_slopes(mesh, reference))
    x, moves = (
        nodes[:, :1] + reference_basis(geometry, reference)[..., 0] @ offsets,
        inward @ offsets,
    )
    flat = (len(nodes), nodes.shape[1] * nodes.shape[2])
    zones = dead_zone(np.abs(nodes).reshape(flat).max(axis=1), mesh.geometry.x.dtype == np.float32)
    shares = (NUDGE_ZONES * zones / np.abs(offsets).reshape(flat).max(axis=1)).clip(NUDGE, 0.01)
    x, moves = x.reshape(-1, x.shape[2]), (moves * shares[:, None, None]).reshape(-1, x.shape[2])
    kept, places = _last_at_each_dof(space, x, zones.max(initial=0))
    x, nudged, m = x[kept], x[kept] + moves[kept], prod(net.value_shape)
    values, gradients = (
        net(nudged).reshape(len(x), m),
        net.gradient(nudged).reshape(len(x), m, net.dim),
    )
    values -= np.einsum("nmj,nj->nm", gradients, (nudged - x)[:, : net.dim])
    # A DOF that cells share must get the same value from one that only touches the network's mesh.
    missing, is_alone = np.flatnonzero(np.isnan(values[:, 0])), space.ufl_element().discontinuous
    rest = (nudged if is_alone and not isinstance(outside, str) else x)[missing]
    found = net(rest.astype(mesh.geometry.x.dtype), outside, within=within)
    values = values.astype(np.result_type(values, found), copy=False)
    values[missing] = found.reshape(len(missing), m)
    return values[places]


def _last_at_each_dof(space: Any, x: Array, zone: float) -> tuple[Array | slice, Array | slice]:
    """The rows of `x` `(cells·p, d)` that count, and each row's place among them.

    Where DOFs are values at points, the last cell to have a DOF sets it.
    """
    dofs = space.dofmap.list.ravel()
    if space.element.interpolation_ident and len(dofs) == len(x):
        last = np.full(dofs.max(initial=-1) + 1, -1)
        last[dofs] = np.arange(len(dofs))
        kept, places = last[last >= 0], ((last >= 0).cumsum() - 1).take(dofs)
        # In a mixed space, a cell's DOFs may be in another order than its points.
        if np.abs(x.take(kept, axis=0).take(places, axis=0) - x).max(initial=0) <= zone:
            return kept, places
    return slice(None), slice(None)
