"""The mesh that an expression lives on, and the other meshes that it borrows functions from.

A network knows a mesh by its identity, and holds no DOLFINx object. Each of those keeps several
communicators alive, of which MPI has only some hundreds, and a user may keep a network from every
step of remeshing.
"""

from collections.abc import Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type
from ufl.classes import Expr, GeometricQuantity, Zero

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import EntityMaps, geometry_dofmap, parent_cell_candidates

RECENT_MESHES = 8

T = TypeVar("T")
MeshIdentity = tuple[int, int]


class Home(NamedTuple):
    """A mesh, and for each mesh that it was cut from, the cell there of each of its own."""

    mesh: MeshIdentity
    parent_cells: Mapping[MeshIdentity, Array]


class NamedMeshes(NamedTuple):
    """The meshes of an expression's functions and coordinates, and those of its Constants alone."""

    varying: list[Mesh]
    constant: list[Mesh]


def meshes_in(u: Expr) -> NamedMeshes:
    """The meshes that `u` names. There is at least one."""
    if isinstance(u, dolfinx.fem.Function):
        return NamedMeshes([u.function_space.mesh], [])
    if not isinstance(u, Expr):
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
    if any(domain.ufl_cargo() is None for domain in domains):
        raise InputError("The expression names a UFL mesh that is no DOLFINx mesh. Pass the mesh.")

    # A UFL mesh knows only the last mesh that was made from it, and a Function knows its own.
    by_identity = {}
    for function in extract_coefficients(u):
        if isinstance(function, dolfinx.fem.Function):
            mesh = function.function_space.mesh
            by_identity[mesh_identity(mesh)] = mesh
    varying = list(by_identity.values())
    varying += _other_meshes(extract_type(u, GeometricQuantity), varying)
    constant = _other_meshes(extract_constants(u), varying)
    return NamedMeshes(varying, constant if varying or constant else [_mesh_of_domain(domains[0])])


def _other_meshes(terminals: Iterable[Expr], known: list[Mesh]) -> list[Mesh]:
    """The meshes of some `terminals` that are not `known`, in the same order on all ranks."""
    domains = {ufl.domain.extract_unique_domain(terminal) for terminal in terminals}
    domains -= {mesh.ufl_domain() for mesh in known}
    return [_mesh_of_domain(domain) for domain in sorted(domains, key=ufl.Mesh.ufl_id)]


def _mesh_of_domain(domain: ufl.Mesh) -> Mesh:
    return Mesh(domain.ufl_cargo(), domain)


def _way_to_convert(u: object) -> str:
    if isinstance(u, dolfinx.fem.Expression):
        return "Pass the UFL expression that it was made from: its ufl_expression."
    if isinstance(u, tuple | list) and any(isinstance(part, Expr) for part in u):
        return "A list is for the pieces of convert(), and for the update of a network of pieces."
    if isinstance(u, dict):
        return "A dictionary is for convert(), and for the update of a network made from one."
    if isinstance(u, ufl.Form):
        return "Pass the integrand, without a measure."
    if isinstance(u, dolfinx.fem.FunctionSpace):
        return "Pass a Function in that space."
    return "Pass the Function itself; for plain arrays, use from_arrays."


def mesh_of(u: Expr, home: Home | None = None) -> Mesh:
    """The mesh that `u` lives on. That is the `home`, if the others that it names are parents."""
    varying, constant = meshes_in(u)
    if home is not None:
        allowed = {home.mesh, *home.parent_cells}
        if all(mesh_identity(mesh) in allowed for mesh in varying):
            for mesh in varying + constant:
                if mesh_identity(mesh) == home.mesh:
                    return mesh
    meshes = varying or constant
    if len(meshes) > 1:
        raise InputError(
            f"The expression must live on one DOLFINx mesh, and it names {len(meshes)}. If one "
            "is a submesh of the others, pass the map that create_submesh returned, as in "
            "convert(u, entity_maps=[cell_map]). Otherwise interpolate its parts onto one mesh."
        )
    return meshes[0]


def find_home(team: Team, u: Expr, entity_maps: EntityMaps | None) -> Home:
    """The home of `u`, as the `entity_maps` say. Collective."""
    with team.together():
        varying, constant = meshes_in(u)
        candidates = [] if entity_maps is None else parent_cell_candidates(entity_maps)

    for mesh in varying + constant if candidates else []:
        others = [other for other in varying if mesh_identity(other) != mesh_identity(mesh)]
        parent_cells = {}
        for other in others:
            # DOLFINx 0.9 has plain arrays, which do not say what meshes they are for.
            for cells in candidates:
                if not team.any(not _are_the_same_cells(mesh, other, cells)):
                    parent_cells[mesh_identity(other)] = cells
        if others and len(parent_cells) == len(others):
            return Home(mesh_identity(mesh), parent_cells)

    with team.together():
        if candidates and len(varying) > 1:
            raise InputError(
                "None of the entity_maps takes the cells of one of the expression's meshes to the "
                "same cells of the others. Pass the map that create_submesh returned second. For a "
                "submesh of facets, or one that has moved, interpolate onto the submesh first."
            )
        return Home(mesh_identity(mesh_of(u)), {})


def _are_the_same_cells(mesh: Mesh, parent: Mesh, cells: Array) -> bool:
    """Whether each cell of `mesh`, ghosts included, has the nodes of its entry in `cells`."""
    own = geometry_dofmap(mesh)
    theirs = geometry_dofmap(parent)
    if len(cells) != len(own) or mesh.topology.cell_type != parent.topology.cell_type:
        return False
    if not ((cells >= 0) & (cells < len(theirs))).all():
        return False
    return np.array_equal(mesh.geometry.x[own], parent.geometry.x[theirs[cells]])


def mesh_identity(mesh: Mesh) -> MeshIdentity:
    """An address may be used again, and a UFL mesh may serve two meshes, but hardly both."""
    return id(mesh._cpp_object), mesh.ufl_domain().ufl_id()


class RecentReadings(Generic[T]):
    """What each reader last read, until the reader is gone or its mesh is no longer recent."""

    def __init__(self) -> None:
        self._by_mesh: dict[MeshIdentity, WeakKeyDictionary[object, T]] = {}

    def get(self, mesh: MeshIdentity, reader: object) -> T | None:
        """The `reader`'s item. Its mesh becomes the most recent."""
        items = self._by_mesh.pop(mesh, None)
        if items is None:
            return None
        self._by_mesh[mesh] = items
        return items.get(reader)

    def keep(self, mesh: MeshIdentity, reader: object, item: T) -> None:
        self._by_mesh.setdefault(mesh, WeakKeyDictionary())[reader] = item
        for old in list(self._by_mesh)[:-RECENT_MESHES]:
            self._by_mesh.pop(old, None)
