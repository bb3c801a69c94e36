"""The three ways to get a network, and the way to check one.

DOLFINx and MPI are imported late, so that loading needs neither.
"""

from collections.abc import Callable
from os import PathLike
from typing import Any, overload

from dolfinx_mlp.arrays import Array, as_integer
from dolfinx_mlp.construct.hidden_layers import build_hidden_layers
from dolfinx_mlp.construct.regions import Request
from dolfinx_mlp.errors import require
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.mesh.cells import read_cells, read_values
from dolfinx_mlp.network.origin import Conversion, Origin
from dolfinx_mlp.network.partitioned import PartitionedNetwork
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.report import Report
from dolfinx_mlp.store.load import load_tables
from dolfinx_mlp.store.series import open_series
from dolfinx_mlp.tables.merge import canonical


def convert(
    u: Any,
    *,
    construction: str = "auto",
    basis: str = "auto",
    skeleton: Callable[[Array, Array], Any] | None = None,
    degree: int | None = None,
) -> PartitionedNetwork:
    """The network that equals a finite element function. Collective on the mesh's communicator.

    Args:
        u: A DOLFINx `Function`, a sub-function, a piecewise polynomial UFL expression, or a
            dictionary of named ones on one mesh.
        construction: "auto", "watertight", "averaged", "half-open", "interior", "zero-skeleton" or
            "prescribed-skeleton". They differ in width, and in the values on the skeleton.
        basis: "auto", "paper", "lattice" or "signed": the forms whose powers the neurons compute.
        skeleton: For "prescribed-skeleton", a function of points `(s, p, d)` and the vertices
            `(s, j + 1, d)` of the subsimplices that they lie on, which returns
            `(s, p, *value_shape)`. The default is the mean of the incident cells.
        degree: Interpolate `u` at this degree in each cell, or fit it to its quadrature points.
            The network's `error` says how well. Without it, nothing is approximated.

    Returns:
        The network, of which each rank holds the cells that it owns.

    Raises:
        dolfinx_mlp.Error: `u` is no polynomial and there is no `degree`; a value is not finite; a
            cell is folded or too thin; or the construction cannot serve the mesh.

    Examples:
        >>> domain = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("Lagrange", 2)))
        >>> u.interpolate(lambda x: x[0] * x[1])
        >>> dm.convert(u)([[0.5, 0.25]]).round(12).tolist()
        [0.125]
    """
    require("dolfinx", "convert()", "mpi4py.MPI", "dolfinx")
    from dolfinx_mlp.read.fields import make_reader

    reader = make_reader(u, degree)
    options = (construction, basis, skeleton)
    request = Request(reader.degree, reader.value_shape, *options, reader.powers, reader.fields)
    hidden = build_hidden_layers(reader.team, reader.cells, request)
    values, error, dofs = reader.read(u, hidden.ordering)
    origin = Origin(Evaluator(hidden.fill(values, error)), Conversion(reader, hidden, dofs))
    return PartitionedNetwork(reader.team, origin, hidden.plane_count)


def from_arrays(
    points: Any,
    cells: Any,
    values: Any,
    degree: int,
    *,
    construction: str = "auto",
    basis: str = "auto",
    skeleton: Callable[[Array, Array], Any] | None = None,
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
    degree, given = as_integer(degree, "degree", 0), read_cells(points, cells)
    values = read_values(given, values, degree)
    request = Request(degree, values.shape[2:], construction, basis, skeleton)
    hidden = build_hidden_layers(Team(), given, request)
    return Network(Evaluator(canonical(hidden.fill(hidden.ordering.apply(values)))))


@overload
def load(path: str | PathLike[str], comm: None = None) -> Network: ...
@overload
def load(path: str | PathLike[str], comm: Any) -> PartitionedNetwork: ...
def load(path: str | PathLike[str], comm: Any = None) -> Network | PartitionedNetwork:
    """Open a saved network or series. Collective on `comm`, if that is given.

    Args:
        path: The folder that `save` wrote.
        comm: An MPI communicator of any size, whose ranks each read a share.

    Returns:
        A `Network`, or with `comm` a `PartitionedNetwork`. A series stands at its last time.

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
    tables, manifest = load_tables(team, path)
    tables = canonical(tables) if comm is None else tables
    series = open_series(team, path, manifest, tables)
    origin = Origin(Evaluator(series.at(series.times[-1]) if series else tables), series=series)
    if comm is None:
        return Network(origin.root, origin=origin)
    return PartitionedNetwork(team, origin, manifest[0].planes)


def verify(net: Network | PartitionedNetwork, u: Any) -> Report:
    """Compare a network with DOLFINx's values of `u`. Collective on the mesh's communicator.

    `net(x)` is compared on every vertex, edge and facet, and at enough points inside every cell to
    fix its polynomial. The multiplied-out layers are compared at the same points, or on a large
    mesh at a sample of them.

    Args:
        net: A live or a loaded network.
        u: The function, expression or dictionary that it should equal.

    Returns:
        A report to print, which is true if the network equals `u`.

    Raises:
        dolfinx_mlp.Error: `u` cannot be evaluated, or has another dimension or value shape.
    """
    require("dolfinx", "verify()", "mpi4py.MPI", "dolfinx")
    from dolfinx_mlp.check.compare import compare

    return compare(net, u)
