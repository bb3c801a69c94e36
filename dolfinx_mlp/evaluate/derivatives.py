"""Cellwise derivatives as linear maps of the lattice values, and so of the output weights."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.limits import check_lattice
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.shapes.mapping import Mapping, Order, adjugate
from dolfinx_mlp.shapes.nodal import nodal_basis, nodal_slopes
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Field, Piecewise, Tables
from dolfinx_mlp.tables.fields import EXPRESSION, Part, all_powers, side_by_side, worst_of


def grad(piecewise: Piecewise) -> Piecewise:
    """The gradient, with shape `(*value_shape, d)`."""
    dim = piecewise.description.dim
    parts = tuple(part._replace(size=part.size * dim) for part in piecewise.parts)
    operator = np.eye(piecewise.value_size * dim)
    return _derive(piecewise, operator, (*piecewise.value_shape, dim), parts)


def div(piecewise: Piecewise) -> Piecewise:
    """The divergence over the last axis, as in UFL."""
    description = piecewise.description
    shape = piecewise.value_shape
    if not shape or shape[-1] not in (description.dim, description.dim + len(description.levels)):
        raise InputError(
            f"div() needs values whose last axis has length {description.dim}, and these have "
            f"shape {shape}. Use grad(), or convert the vector's sub-function."
        )
    trace = np.eye(shape[-1], description.dim).reshape(1, -1)
    operator = np.kron(np.eye(piecewise.value_size // shape[-1]), trace)
    return _derive(piecewise, operator, shape[:-1])


def curl(piecewise: Piecewise) -> Piecewise:
    """The curl as in UFL: in 2D a scalar's is a vector, and a vector's is a scalar."""
    dim = piecewise.description.dim
    shape = piecewise.value_shape
    # levi_civita[i, k, j] multiplies the derivative of component k along axis j.
    levi_civita = np.cross(np.eye(3)[None, :], np.eye(3)[:, None]).transpose(2, 0, 1)[..., :dim]
    if dim in (2, 3) and shape == (3,):
        return _derive(piecewise, levi_civita.reshape(3, -1), (3,))
    if dim == 2 and shape == (2,):
        return _derive(piecewise, levi_civita[2, :2].reshape(1, -1), ())
    if dim == 2 and shape == ():
        return _derive(piecewise, levi_civita[:2, 2], (2,))
    raise InputError(
        "curl() needs a scalar or vector in 2D, or a vector in 3D, and this network has values of "
        f"shape {shape} in {dim}D. Use grad(), or convert the vector's sub-function."
    )


def _derive(
    piecewise: Piecewise,
    operator: Array,
    value_shape: tuple[int, ...],
    parts: tuple[Part, ...] | None = None,
) -> Piecewise:
    """Combine the partial derivatives by `operator` `(outputs, m·d)`. Faces take their cell's."""
    description = piecewise.description
    if description.rule.has_face_values:
        description = replace(description, skeleton="cell")
    source_degree = max(field.degree for field in piecewise.fields)

    degree = source_degree
    powers: tuple[int, ...] = ()
    if not description.has_layers:
        own = piecewise.powers or (0,) * piecewise.value_size
        mapping = description.mapping
        degree, powers = _mapped_form(mapping, description.dim, source_degree, own, operator)
        shared = _mapped_form(mapping, description.dim, description.degree, own, operator)[0]
        check_lattice(shared, description.shape.lattice_size(shared))
        description = replace(description, degree=shared)

    field = Field(
        name="",
        value_shape=value_shape,
        degree=degree,
        is_complex=piecewise.is_complex,
        parts=parts or (worst_of(piecewise.parts)._replace(size=len(operator)),),
        powers=powers if any(powers) else (),
        space=EXPRESSION,
        formula=_Derivative(piecewise.fields, source_degree, operator, degree, powers),
    )
    return Piecewise(replace(piecewise.tables, description=description), (field,), value_shape)


def _mapped_form(
    mapping: Mapping, dim: int, degree: int, powers: tuple[int, ...], operator: Array
) -> tuple[int, tuple[int, ...]]:
    """The degree and powers that `operator` makes of numerators with `degree` and `powers`."""
    partials = [mapping.derivative(Order(degree, power)) for power in powers for _ in range(dim)]
    outputs = []
    for row in operator:
        order = mapping.common([partials[i] for i in row.nonzero()[0]] or [Order(0)])
        if order is None:
            raise InputError(
                "On a curved surface, this would add components with different Piola maps. Convert "
                "the sub-function that is to be differentiated."
            )
        outputs.append(order)
    return max(order.degree for order in outputs), tuple(order.power for order in outputs)


@lru_cache(maxsize=16)
def _basis_on_lattice(shape: Shape, degree: int, lattice_degree: int) -> tuple[Array, Array]:
    """The nodal basis `(p, M)` of `degree` on another lattice, and its slopes `(tdim, p, M)`."""
    nodes = shape.lattice(lattice_degree)
    return nodal_basis(shape, degree, nodes), nodal_slopes(shape, degree, nodes)


@dataclass(frozen=True)
class _Derivative:
    """The formula of the field with `degree` and `powers` that `operator` makes of `sources`."""

    sources: tuple[Field, ...]
    source_degree: int
    operator: Array
    degree: int
    powers: tuple[int, ...]

    def __call__(self, tables: Tables, cells: Array) -> Array:
        values = side_by_side(self.sources, tables, cells, self.source_degree)
        mesh = tables.mesh.bare().take(cells)
        if mesh.degree:
            return self._in_mapped_cells(mesh.maps, values)
        return self._in_affine_cells(mesh, values)

    def _in_affine_cells(self, mesh: Mesh, values: Array) -> Array:
        shape = mesh.shape
        slopes = _basis_on_lattice(shape, self.degree, self.degree)[1]
        # A constant has no derivative, and without it a large one leaves no rounding behind.
        local = np.tensordot(values - values[:, :1], slopes, (1, 2))  # (c, m, tdim, M)
        partials = local.transpose(0, 3, 1, 2) @ mesh.facets().gradients()[:, None, -shape.dim :]
        return partials.reshape(*values.shape[:2], -1) @ self.operator.T

    def _in_mapped_cells(self, maps: Maps, all_values: Array) -> Array:
        """The new numerators. Nothing divides by q, which may be zero."""
        shape = maps.shape
        mapping = maps.mapping
        nodes = shape.lattice(self.degree)
        basis, slopes = _basis_on_lattice(shape, self.source_degree, self.degree)

        source_powers = np.array(all_powers(self.sources) or [0] * all_values.shape[2])
        orders = [mapping.derivative(Order(self.source_degree, m)) for m in source_powers.tolist()]
        partial_powers = np.repeat([order.power for order in orders], maps.nodes.shape[2])
        if source_powers.any():
            volume_degree = mapping.step * mapping.volume_degree
            volume_table = maps.volumes(shape.lattice(volume_degree))
            volume_slopes = _basis_on_lattice(shape, volume_degree, self.degree)[1]

        result = np.zeros((len(all_values), len(nodes), len(self.operator)), all_values.dtype)
        for cells, jacobian in maps.jacobians(nodes):
            values = all_values[cells]
            rows, divisor = adjugate(jacobian)
            volumes = (divisor / maps.central[cells])[..., None]
            local = slopes[:, None] @ (values - values[:, :1])  # (tdim, c, M, m)
            if source_powers.any():  # the quotient rule
                rates = (volume_table[cells] @ volume_slopes.swapaxes(1, 2))[..., None]
                quotient = volumes * local - source_powers / mapping.step * (basis @ values) * rates
                local = np.where(source_powers, quotient, local)
            inverse = np.array(rows) / (maps.central[cells] * maps.sizes[cells, None])
            partials = np.einsum("icpm,ijcp->cpmj", local, inverse)
            partials = partials.reshape(len(values), len(nodes), -1)
            # Terms with a lower power of q are brought over their sum's common divisor.
            for power in np.unique(partial_powers):
                lacking = (np.array(self.powers) - power).clip(min=0)
                lifts = np.abs(volumes) ** (lacking / mapping.step)
                result[cells] += partials @ (self.operator * (partial_powers == power)).T * lifts
        return result
