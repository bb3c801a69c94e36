"""The differences between DOLFINx versions, told apart by their features."""

from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from typing import Any, TypeAlias

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from dolfinx_mlp.arrays import Array, Options
from dolfinx_mlp.errors import InputTypeError

# See `parent_cell_candidates`.
EntityMaps: TypeAlias = Sequence[object] | Mapping[dolfinx.mesh.Mesh, Array]


def geometry_dofmap(mesh: Mesh) -> Array:
    """Each cell's geometry nodes `(cells, nodes)`."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


def cell_type_names(mesh: Mesh) -> set[str]:
    """The shapes of the mesh's cells."""
    topology = mesh.topology
    kinds = getattr(cpp_object(topology), "cell_types", None)
    return {kind.name for kind in kinds or [topology.cell_type]}


def cell_orientations(mesh: Mesh) -> Array:
    """DOLFINx's permutation info `(cells,)`, ghosts included. Collective the first time."""
    topology = mesh.topology
    # After 0.11, the older call is for the entities of one dimension.
    if hasattr(topology, "create_cell_permutations"):
        topology.create_cell_permutations()
    else:
        topology.create_entity_permutations()
    return topology.get_cell_permutation_info()


def has_facet_signs(mesh: Mesh) -> bool:
    """Whether Raviart-Thomas DOFs on a surface have signs of their own, as they do after 0.11."""
    return hasattr(mesh.topology, "facet_orientations")


def vector_like(function: Function) -> dolfinx.la.Vector:
    """A new vector for a function's space. After 0.11, its type goes by keyword only."""
    dofmap = function.function_space.dofmap
    return dolfinx.la.vector(dofmap.index_map, dofmap.index_map_bs, dtype=function.dtype)


def parent_cell_candidates(entity_maps: EntityMaps) -> list[Array]:
    """For each of the `entity_maps`, the parent's entity of each of the submesh's.

    From 0.10 on they are a list of `EntityMap`. In 0.9 they are arrays, in a dictionary by mesh.
    """
    listed: list[Any] = [entity_maps]
    if isinstance(entity_maps, Mapping):
        listed = list(entity_maps.values())
    elif isinstance(entity_maps, list | tuple):
        listed = list(entity_maps)
    candidates = []
    for entity_map in listed:
        if hasattr(entity_map, "sub_topology_to_topology"):
            index_map = entity_map.sub_topology.index_map(entity_map.dim)
            own = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
            candidates.append(np.array(entity_map.sub_topology_to_topology(own, False), np.int32))
        elif isinstance(entity_map, np.ndarray) and entity_map.dtype.kind in "iu":
            candidates.append(entity_map.ravel().copy())
        else:
            raise InputTypeError(
                f"entity_maps holds a {type(entity_map).__name__}. Pass a list of the maps that "
                "create_submesh returned second."
            )
    return candidates


class _SpaceWithUflShape(dolfinx.fem.FunctionSpace):
    value_shape = ufl.FunctionSpace.value_shape


def with_ufl_shape(u: Expr) -> Expr:
    """`u`, or a view of its DOFs whose shape is its element's.

    In 0.9 a subspace with a symmetric part counts only the stored components, and cannot be used.
    """
    if not isinstance(u, dolfinx.fem.Function):
        return u
    space = u.function_space
    element = u.ufl_element()
    if tuple(u.ufl_shape) == tuple(ufl.FunctionSpace(space.ufl_domain(), element).value_shape):
        return u
    whole = _SpaceWithUflShape(space.mesh, element, space._cpp_object)
    return dolfinx.fem.Function(whole, u.x, dtype=u.x.array.dtype)


def cpp_object(thing: object) -> object:
    """The C++ object of a `thing`, which some versions of DOLFINx do not wrap."""
    return getattr(thing, "_cpp_object", thing)


def quadrature_options(dtype: np.dtype) -> Options:
    """The keywords that give a quadrature element points of that type, where it takes any."""
    takes_type = "dtype" in signature(basix.ufl.quadrature_element).parameters
    return {"dtype": dtype} if takes_type else {}


def create_mesh(comm: Any, cells: Array, x: Array, domain: ufl.Mesh, links: int) -> Mesh:
    """A mesh with ghost cells, in whose facets up to `links` cells meet. Collective."""
    options: Options = {}
    knows_branches = "max_facet_to_cell_links" in signature(dolfinx.mesh.create_mesh).parameters
    if knows_branches:
        options["max_facet_to_cell_links"] = max(links, 2)

    def sending_to(rank: int) -> Callable[..., object]:
        ranks = dolfinx.graph.adjacencylist(np.full((len(cells), 1), rank, np.int32))
        return lambda *_: cpp_object(ranks)

    if comm.size > 1 and links < 2:
        # ParMETIS fails, and leaves the other ranks waiting, if no cell has a neighbour.
        options["partitioner"] = sending_to(comm.rank)
    elif comm.size > 1 and links > 2 and not knows_branches:
        # Such a DOLFINx refuses a branch between ranks, or gives each rank its own copy of it.
        options["partitioner"] = sending_to(0)
    elif comm.size > 1:
        ghost_mode = dolfinx.mesh.GhostMode.shared_facet
        try:
            options["partitioner"] = dolfinx.mesh.create_cell_partitioner(ghost_mode, links)
        except TypeError:
            options["partitioner"] = dolfinx.mesh.create_cell_partitioner(ghost_mode)
    return dolfinx.mesh.create_mesh(comm, cells=cells, x=x, e=domain, **options)
