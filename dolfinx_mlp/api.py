"""The three ways to get a network, and the ways to check one and to compare two.

DOLFINx and MPI are imported late, so that loading needs neither.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, overload

from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, PathName, as_integer
from dolfinx_mlp.construct.hidden_layers import OverlapError, build_hidden_layers
from dolfinx_mlp.construct.regions import Request
from dolfinx_mlp.domain.difference import norm_of_difference
from dolfinx_mlp.errors import InputTypeError, require
from dolfinx_mlp.evaluate.overlap import refuse_overlap
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh.cells import check_finite, read_cells, read_values
from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.partitioned import PartitionedNetwork
from dolfinx_mlp.network.view import Conversion, View
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.report import Report
from dolfinx_mlp.store.folder import holds_series
from dolfinx_mlp.store.load import load_share
from dolfinx_mlp.store.manifest import MANIFEST, shared_folder
from dolfinx_mlp.store.series.reader import open_series
from dolfinx_mlp.tables.fields import field_of_table
from dolfinx_mlp.tables.merge import canonical

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

    from dolfinx_mlp.read.compat import EntityMaps
    from dolfinx_mlp.read.survey import Functions
    from dolfinx_mlp.read.tags import Tags


def convert(
    u: Functions,
    *,
    construction: str = "auto",
    basis: str = "auto",
    skeleton: Callable[[Array, Array], ArrayLike] | None = None,
    degree: int | Mapping[str, int] | None = None,
    entity_maps: EntityMaps | None = None,
    tags: Tags = None,
    tag_names: Mapping[str, tuple[int, int]] | None = None,
) -> PartitionedNetwork:
    """The network that equals a finite element function. Collective on the mesh's communicator.

    Args:
        u: A DOLFINx `Function`, a sub-function, or a piecewise polynomial UFL expression. A
            list of them, on meshes that do not overlap, is one field in pieces. A dictionary holds
            named fields on the same meshes.
        construction: "auto", "watertight", "averaged", "half-open", "interior", "zero-skeleton" or
            "prescribed-skeleton". They differ in width, and in the values on the skeleton.
        basis: "auto", "paper", "lattice" or "signed": the forms whose powers the neurons compute.
        skeleton: For "prescribed-skeleton", a function of points `(s, p, d)` and the vertices
            `(s, j + 1, d)` of the subsimplices that they lie on, which returns
            `(s, p, *value_shape)`. The default is the mean of the incident cells.
        degree: Interpolate `u` at this degree in each cell, or fit it to its quadrature points.
            The network's `error` says how well. Without it, nothing is approximated. For a
            dictionary it applies to the fields that are no polynomial, or is a dictionary itself.
        entity_maps: For an expression on a submesh with functions of its parent: a list of the
            maps that `create_submesh` returned, as in DOLFINx's forms.
        tags: `MeshTags` of the cells or of the facets, or a list with both. For pieces, the list
            has those of each piece's mesh. They are saved with the network. A tag of -1 is none.
        tag_names: Names for pairs of a dimension and a number, as in `{"inlet": (1, 7)}`. The
            `physical_groups` of DOLFINx's Gmsh reader go in as they are.

    Returns:
        The network, of which each rank holds the cells that it owns.

    Raises:
        dolfinx_mlp.Error: `u` is no polynomial and there is no `degree`; a value is not finite; a
            cell is folded or too thin; the construction cannot serve the mesh; or the tags are of
            another mesh or dimension.

    Examples:
        >>> domain = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("Lagrange", 2)))
        >>> u.interpolate(lambda x: x[0] * x[1])
        >>> dm.convert(u)([[0.5, 0.25]]).round(12).tolist()
        [0.125]
    """
    require("dolfinx", "convert()", "mpi4py.MPI", "dolfinx")
    from dolfinx_mlp.read.reader import Reader
    from dolfinx_mlp.read.survey import survey_of

    survey = survey_of(u, degree, entity_maps, tags, tag_names)
    request = Request(survey.degree, survey.value_shape, construction, basis, skeleton)
    try:
        hidden = build_hidden_layers(survey.team, survey.cells, request)
    except OverlapError as error:
        if not survey.has_pieces:
            raise
        raise OverlapError(
            f"The pieces in the list overlap, or touch where their nodes differ. {error}"
        ) from None
    reader = Reader(survey, hidden.tables, hidden.order)
    if survey.has_pieces:
        refuse_overlap(survey.team, [site.tables for site in reader.sites])
    piecewise = hidden.fill(list(reader.read(u).values()))
    partition = Partition.among(survey.team, hidden.tables, hidden.plane_count)
    return PartitionedNetwork(View.of(partition, piecewise, conversion=Conversion(reader, hidden)))


def from_arrays(
    points: ArrayLike,
    cells: ArrayLike,
    values: ArrayLike | Callable[[Array], ArrayLike],
    degree: int,
    *,
    construction: str = "auto",
    basis: str = "auto",
    skeleton: Callable[[Array, Array], ArrayLike] | None = None,
) -> Network:
    """The network that equals a piecewise polynomial on simplices, in any dimension.

    Args:
        points: The vertices `(vertices, d)`.
        cells: Each cell's rows in `points`, `(cells, tdim + 1)`, with `tdim` at most `d`.
        values: An array `(cells, M, *value_shape)` at the points `lattice(tdim, degree)` of
            each cell, or a function `(n, d) -> (n, *value_shape)` to interpolate there.
        degree: The polynomial degree.
        construction: As for `convert`.
        basis: As for `convert`.
        skeleton: As for `convert`.

    Returns:
        The network, in this process. It needs neither DOLFINx nor MPI.

    Raises:
        dolfinx_mlp.Error: A shape or an index is wrong, a number is not finite, a cell is too
            thin, or the construction cannot serve the mesh.

    Examples:
        >>> dm.from_arrays([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], [[1, 2, 3]], 1).widths
        (6, 3)
    """
    degree = as_integer(degree, "degree", 0)
    given = read_cells(points, cells)
    array = read_values(given, values, degree)
    value_shape = array.shape[2:]
    request = Request(degree, value_shape, construction, basis, skeleton)
    hidden = build_hidden_layers(Team(), given, request)
    table = hidden.reordered(array)
    check_finite(given, table)
    piecewise = hidden.fill([field_of_table(table, value_shape, degree)])
    return Network(View.alone(canonical(piecewise)))


@overload
def load(path: PathName, comm: None = None) -> Network: ...
@overload
def load(path: PathName, comm: Comm) -> PartitionedNetwork: ...
def load(path: PathName, comm: Comm | None = None) -> Network | PartitionedNetwork:
    """Open a saved network or series. Collective on `comm`, if that is given.

    Args:
        path: The folder that `save` wrote.
        comm: An MPI communicator of any size, whose ranks each read a share.

    Returns:
        A `Network`, or with `comm` a `PartitionedNetwork`. A series stands at its last time.
        If that snapshot is damaged, asking for its values is an error, and `at` opens the others.

    Raises:
        dolfinx_mlp.Error: A file is missing, damaged, or of a later format. The message names it.

    Examples:
        >>> dm.from_arrays(*dm.kuhn_mesh(2, 4), lambda x: x[:, 0], 1).save("u.mlp")
        >>> dm.load("u.mlp")([[0.3, 0.6]]).round(12).tolist()
        [0.3]
    """
    team = Team()
    if comm is not None:
        require("dolfinx", "load() with a communicator", "mpi4py.MPI")
        from dolfinx_mlp.ranks.mpi import team_of

        team = team_of(comm)
    folder = shared_folder(team, path)
    is_whole = comm is None
    if team.from_root(lambda: holds_series(folder)):
        series, last, fault = open_series(team, folder, is_whole)
        view = View.of(last.partition, last.piecewise, series=series, fault=fault)
    else:
        piecewise, manifest = load_share(team, folder / MANIFEST)
        if is_whole:
            piecewise = canonical(piecewise)
        view = View.of(Partition.among(team, piecewise.tables, manifest.contents.planes), piecewise)
    return Network(view) if is_whole else PartitionedNetwork(view)


def verify(
    net: Network | PartitionedNetwork, u: Functions, *, entity_maps: EntityMaps | None = None
) -> Report:
    """Compare a network with DOLFINx's values of `u`. Collective on the mesh's communicator.

    `net(x)` is compared on every vertex, edge and facet, and at enough points inside every cell to
    fix its polynomial. The multiplied-out layers are compared at the same points, or on a large
    mesh at a sample of them.

    Args:
        net: A live or a loaded network.
        u: The function, expression, list or dictionary that it should equal.
        entity_maps: As for `convert`.

    Returns:
        A report to print, which is true if the network equals `u`.

    Raises:
        dolfinx_mlp.Error: `u` cannot be evaluated, or has another dimension or value shape.
    """
    require("dolfinx", "verify()", "mpi4py.MPI", "dolfinx")
    from dolfinx_mlp.check.compare import compare

    if not isinstance(net, Network | PartitionedNetwork):
        raise InputTypeError(f"net must be a network, not a {type(net).__name__}.")
    return compare(net, u, entity_maps)


def difference(
    a: Network | PartitionedNetwork, b: Network | PartitionedNetwork, norm: str = "L2"
) -> float:
    """The norm of a − b where both are defined. Collective if either is spread over ranks.

    The two meshes are cut by each other, so on affine cells it is exact, jumps included.

    Args:
        a: A network.
        b: One with the same value shape, on any mesh of the same dimension.
        norm: "L2", or "H1" to add the cellwise gradients.

    Returns:
        The norm, which is the same on every rank.

    Raises:
        dolfinx_mlp.Error: The values or the dimensions differ, a mesh is a shell or a curve, or the
            two have nothing in common.

    Examples:
        >>> fine = dm.from_arrays(*dm.kuhn_mesh(2, 5), lambda x: x[:, 0] + 2, 1)
        >>> coarse = dm.from_arrays(*dm.kuhn_mesh(2, 3), lambda x: x[:, 0], 1)
        >>> round(dm.difference(fine, coarse), 12)
        2.0
    """
    shares = []
    for name, net in (("a", a), ("b", b)):
        if not isinstance(net, Network | PartitionedNetwork):
            raise InputTypeError(
                f"{name} must be a network, not a {type(net).__name__}. Convert it first."
            )
        view = view_of(net)
        view.warn_if_outdated()
        shares.append((view.partition, view.piecewise))
    return norm_of_difference(shares[0], shares[1], norm)
