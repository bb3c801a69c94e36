"""The cells that a rank owns of a DOLFINx mesh, and their nodes as they were in its input."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.given_cells import cells_of_nodes
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.groups import compact, label_rows
from dolfinx_mlp.mesh.cells import Cells, join_cells, with_geometry_degree
from dolfinx_mlp.mesh.input_nodes import InputNodes, NodeLayout
from dolfinx_mlp.ranks.extent import find_extent
from dolfinx_mlp.ranks.mpi import are_congruent
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import cell_type_names, geometry_dofmap
from dolfinx_mlp.read.descriptions import describe_element
from dolfinx_mlp.read.elements import Element, as_picks, reference_basis, unblocked
from dolfinx_mlp.read.meshes import mesh_identity
from dolfinx_mlp.read.tags import Tags, sort_tags, with_tags
from dolfinx_mlp.shapes import PRODUCTS, shape_named
from dolfinx_mlp.shapes.mapping import Mapping
from dolfinx_mlp.shapes.shape import SIMPLEX_NAMES, Shape

SIMPLICES = tuple(SIMPLEX_NAMES.values())


def cells_of_pieces(
    team: Team, meshes: Sequence[Mesh], tags: Tags = None
) -> tuple[Cells, list[Cells], Mapping]:
    """The owned cells of all `meshes`, those of each, and their one kind of map. Collective."""
    with team.together():
        _check_pieces(meshes)
    pieces = []
    for mesh, own_tags in zip(meshes, sort_tags(team, tags, meshes), strict=True):
        pieces.append(with_tags(team, _owned_cells(team, mesh), mesh, own_tags))
    shape = pieces[0].shape
    degree = max(piece.geometry_degree for piece in pieces)
    if len(pieces) > 1:
        # Each piece numbers its cells from zero.
        first_name = 0
        for place, nodes in enumerate(_nodes_of_pieces(team, meshes, pieces)):
            piece = pieces[place]
            raised = with_geometry_degree(piece, degree)
            pieces[place] = replace(raised, names=first_name + piece.names, input_nodes=nodes)
            first_name += _end_of(team, piece.names)
    cells = join_cells(pieces)
    is_embedded = degree > 0 and find_extent(team, cells).dim > shape.dim
    return cells, pieces, Mapping(shape, degree, is_embedded)


def _check_pieces(meshes: Sequence[Mesh]) -> None:
    if len({mesh_identity(mesh) for mesh in meshes}) < len(meshes):
        raise InputError(
            "The pieces of one field overlap: two live on the same mesh in this list or tuple. "
            "Convert its entries one by one, or by name in a dictionary, or the mixed function "
            "that they were split from; or join scalars with ufl.as_vector."
        )
    kinds = [f"{mesh.topology.cell_type.name} in {mesh.geometry.dim}D" for mesh in meshes]
    if len(set(kinds)) > 1:
        raise InputError(
            f"The pieces must have one kind of cell, and have {kinds}. Convert each alone."
        )
    if not all(are_congruent(mesh.comm, meshes[0].comm) for mesh in meshes):
        raise InputError("The pieces' meshes must be on the same ranks. Convert each alone.")


def _owned_cells(team: Team, mesh: Mesh) -> Cells:
    """The owned cells, with vertices in the reference cell's order. Collective."""
    names = sorted(cell_type_names(mesh))
    dim = mesh.topology.dim
    if len(names) > 1 or names[0] not in (*SIMPLICES, *PRODUCTS):
        raise InputError(
            f"The mesh has {' and '.join(names)} cells. It must have one kind of these: "
            f"{', '.join([*SIMPLICES, *PRODUCTS])}. Interpolate onto such a mesh."
        )
    shape = shape_named(names[0], dim)
    nodes = _input_nodes_of(team, mesh, shape)
    return cells_of_nodes(team, shape, nodes, _cell_names(mesh, len(nodes.cells)))


def _cell_names(mesh: Mesh, count: int) -> Array:
    """The cells' numbers in the input. A submesh had none, and takes DOLFINx's global ones."""
    with suppress(IndexError, RuntimeError):
        names = np.array(mesh.topology.original_cell_index[:count], np.int64)
        if len(names) == count:
            return names
    return np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range, dtype=np.int64)


def geometry_element(mesh: Mesh) -> Element:
    """The element of one of the mesh's coordinates."""
    return unblocked(mesh.ufl_domain().ufl_coordinate_element())


def scalar_basis(element: Element, points: Array) -> Array:
    """A coordinate element's basis `(p, G)` at reference `points` `(p, tdim)`."""
    return reference_basis(element, points)[..., 0]


def geometry_dofs(element: Element, functions: Callable[[Array], Array]) -> Array:
    """A coordinate element's DOFs `(G, m)` of m `functions` of reference points `(p, tdim)`."""
    own = element.basix_element
    points = np.asarray(own.points, float)
    if len(points) == own.dim:
        # An element with an order of its own may list its points in the usual one.
        return functions(points)[scalar_basis(element, points).argmax(axis=0)]
    # Serendipity elements, as on 8-node quadrilaterals, have integrals over their edges.
    return own.interpolation_matrix @ functions(points)


def _input_nodes_of(team: Team, mesh: Mesh, shape: Shape) -> InputNodes:
    """The nodes of the cells that this rank owns of a `mesh`. Collective."""
    element = geometry_element(mesh)
    degree = element.embedded_superdegree
    corners = scalar_basis(element, shape.coordinates(shape.at_vertices)).argmax(axis=1)
    to_lattice = scalar_basis(element, shape.coordinates(shape.lattice(degree)))
    picks = as_picks(to_lattice)
    domain = mesh.ufl_domain()
    layout = NodeLayout(
        element=describe_element(domain.ufl_coordinate_element(), domain),
        degree=degree,
        node_count=element.dim,
        corners=tuple(corners.tolist()),
        lattice=() if picks is None else tuple(picks.tolist()),
        is_single=mesh.geometry.x.dtype == np.float32,
    )

    count = mesh.topology.index_map(shape.dim).size_local
    rows, cells = compact(geometry_dofmap(mesh)[:count], len(mesh.geometry.x))
    vertex_numbers = _vertex_numbers(team, mesh, layout)
    return InputNodes(
        layout=layout,
        coordinates=np.asarray(mesh.geometry.x[:, : layout.gdim], float).take(rows, axis=0),
        numbers=_node_numbers(team, mesh).take(rows),
        cells=np.array(cells),
        reference=geometry_dofs(element, lambda points: np.insert(points, 0, 1, axis=1)),
        to_lattice=to_lattice if picks is None else to_lattice[:0],
        vertex_numbers=None if vertex_numbers is None else vertex_numbers.take(rows),
    )


def _node_numbers(team: Team, mesh: Mesh) -> Array:
    """A geometry that was put together by hand may have none, and then takes DOLFINx's own."""
    numbers = np.array(mesh.geometry.input_global_indices, np.int64)
    count = len(mesh.geometry.x)
    are_distinct = len(numbers) == count and len(label_rows(numbers[:, None])[1]) == count
    if not team.any(not are_distinct or numbers.min(initial=0) < 0):
        return numbers
    return mesh.geometry.index_map().local_to_global(np.arange(count, dtype=np.int32))


def _vertex_numbers(team: Team, mesh: Mesh, layout: NodeLayout) -> Array | None:
    """Each node's vertex in the topology, if some vertex has several nodes. Collective."""
    topology = mesh.topology
    dofmap = geometry_dofmap(mesh)
    node_map = mesh.geometry.index_map()
    corner_count = node_map.size_global
    if layout.node_count > len(layout.corners):
        is_corner = np.zeros(len(mesh.geometry.x), bool)
        is_corner[dofmap.take(layout.corners, axis=1)] = True
        corner_count = team.total(np.count_nonzero(is_corner[: node_map.size_local]))
    if corner_count == topology.index_map(0).size_global:
        return None
    vertices = np.array(topology.connectivity(topology.dim, 0).array)
    numbers = np.zeros(len(mesh.geometry.x), np.int64)
    corners = dofmap.take(layout.corners, axis=1).ravel()
    numbers[corners] = topology.index_map(0).local_to_global(vertices)
    return numbers


def _nodes_of_pieces(
    team: Team, meshes: Sequence[Mesh], pieces: Sequence[Cells]
) -> list[InputNodes]:
    """Those of the `pieces`, in one layout. Each piece's numbers follow the last one's."""
    fullest = int(np.argmax([piece.input_nodes.layout.node_count for piece in pieces]))
    model = pieces[fullest].input_nodes
    layout = model.layout
    is_periodic = any(piece.input_nodes.vertex_numbers is not None for piece in pieces)

    result = []
    starts = [0]
    for mesh, piece in zip(meshes, pieces, strict=True):
        nodes = piece.input_nodes
        if nodes.layout.element != layout.element:
            own_basis = partial(scalar_basis, geometry_element(mesh))
            basis = geometry_dofs(geometry_element(meshes[fullest]), own_basis)
            nodes = _raised(team, nodes, piece.names, basis, model)
        of_vertices = nodes.numbers if nodes.vertex_numbers is None else nodes.vertex_numbers
        shifted = replace(
            nodes,
            numbers=starts[-1] + nodes.numbers,
            vertex_numbers=starts[-1] + of_vertices if is_periodic else None,
        )
        result.append(shifted)
        starts.append(_end_of(team, shifted.numbers))

    is_single = any(piece.single_precision for piece in pieces)
    layout = replace(layout, is_single=is_single, piece_starts=tuple(starts[:-1]))
    return [replace(nodes, layout=layout) for nodes in result]


def _end_of(team: Team, numbers: Array) -> int:
    return int(team.allreduce(numbers.max(initial=-1), "max")) + 1


def _raised(
    team: Team, nodes: InputNodes, cell_numbers: Array, basis: Array, model: InputNodes
) -> InputNodes:
    """The same cells in a `model`'s layout, whose nodes are `basis` `(G, g)` times their own.

    Each cell gets new nodes of its own beside its vertices.
    """
    layout = model.layout
    count = len(nodes.cells)
    added = (basis @ nodes.coordinates[nodes.cells]).reshape(-1, layout.gdim)
    places = layout.node_count * cell_numbers[:, None] + np.arange(layout.node_count)
    added_numbers = _end_of(team, nodes.numbers) + places.ravel()
    cells = len(nodes.numbers) + np.arange(len(added)).reshape(count, layout.node_count)
    cells[:, layout.corners] = nodes.cells[:, nodes.layout.corners]
    vertex_numbers = nodes.vertex_numbers
    raised = replace(
        model,
        coordinates=np.concatenate([nodes.coordinates, added]),
        numbers=np.concatenate([nodes.numbers, added_numbers]),
        cells=cells,
        vertex_numbers=None if vertex_numbers is None else np.pad(vertex_numbers, (0, len(added))),
    )
    return raised.take(np.arange(count))
