"""A network that one process holds."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dolfinx_mlp.arrays import Array, Options, PathName, as_flag, check_tolerance
from dolfinx_mlp.domain.replacing import with_dofs, with_nodes
from dolfinx_mlp.domain.sampling import BoundarySample, Seed, sample
from dolfinx_mlp.domain.space import Interpolation, boundary_dofs, interpolation
from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.observation import with_source_dofs
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import off_plane, read_query
from dolfinx_mlp.layers.matrices import RELU, STEP_PLUS_RELU
from dolfinx_mlp.mesh.tags import Tag
from dolfinx_mlp.network.base import BaseNetwork
from dolfinx_mlp.network.in_time import dofs_at, exported_series
from dolfinx_mlp.network.public_mesh import Mesh, public_mesh
from dolfinx_mlp.network.summary import summary
from dolfinx_mlp.network.view import View
from dolfinx_mlp.network.weights import MLP, Layers, compressed_mlp, layers_of, mlp_of
from dolfinx_mlp.ranks.halo import with_halo
from dolfinx_mlp.released.network_pickles import view_from_release_1
from dolfinx_mlp.store.series.times import TimeLike
from dolfinx_mlp.tables import Piecewise, Tables
from dolfinx_mlp.tables.misfit import check_dofs_fit
from dolfinx_mlp.tables.space import dof_vector

if TYPE_CHECKING:
    import torch
    from matplotlib.axes import Axes
    from pyvista import UnstructuredGrid

    from dolfinx_mlp.export.clock import History
    from dolfinx_mlp.export.jax.function import NetworkFunction
    from dolfinx_mlp.export.torch.module import NetworkModule

# The methods that expand the layers import their modules late: those need SciPy, and a process
# that only evaluates starts faster without it.


class Network(BaseNetwork):
    """A network in one process, from `from_arrays`, `load` or `PartitionedNetwork.assemble`."""

    def __init__(self, view: View | Evaluator, halo: Tables | None = None) -> None:
        # Only the pickles of release 0.1 pass an evaluator and a halo.
        super().__init__(view if isinstance(view, View) else view_from_release_1(view, halo))
        self._expanded: tuple[Piecewise, Layers] | None = None

    def _dofs(self) -> View:
        """The probes of release 0.1 name this method, and find their network through it."""
        return self._view

    def __repr__(self) -> str:
        return summary(type(self).__name__, self._view)

    @property
    def _with_halo(self) -> Piecewise:
        """The function on all cells that its layers count."""
        halo = self._view.partition.halo
        piecewise = self._view.piecewise
        return piecewise if halo is None else with_halo(piecewise, halo)

    def forward(self, x: ArrayLike) -> Array:
        """The layers multiplied out. The cost grows with points times neurons.

        Args:
            x: Points `(n, d)`, as for a call.

        Returns:
            An array `(n, *value_shape)`, which is zero outside the mesh.

        Raises:
            dolfinx_mlp.Error: `x` has another shape, or `layers()` fails.
        """
        description = self._description
        piecewise = self._view.piecewise
        description.require_layers("forward()")
        query = read_query(x, description, outside=0.0, within=0.0)
        if self._expanded is None or self._expanded[0] is not piecewise:
            self._expanded = (piecewise, self.layers())
        layers = self._expanded[1]

        points = query.points
        # Beside one rank's part lies another's, which must have the point to itself.
        if query.may_move and self._view.partition.is_whole:
            points = self._view.evaluator.pulled_in(query)
        values = layers(points[:, : description.dim])
        values[off_plane(points, description)] = 0
        values[np.isnan(points).any(axis=1)] = np.nan
        return values.reshape(query.leading + piecewise.value_shape)

    def layers(self) -> Layers:
        """The weights of the paper's two-channel form.

        Raises:
            dolfinx_mlp.Error: The cells are mapped, or the matrices would not fit in memory.

        Examples:
            >>> w = dm.from_arrays(*dm.kuhn_mesh(2, 4), lambda x: x[:, 0] ** 2, 2).layers()
            >>> w.W3.shape, w([[0.5, 0.1]]).round(12).tolist()
            ((1, 192), [0.25])
        """
        from dolfinx_mlp.layers.localizer import expand

        return layers_of(expand(self._with_halo), self._view.piecewise)

    def mlp(self) -> MLP:
        """The weights of the plain perceptron whose first activation is ρ0 + ρ1.

        Raises:
            dolfinx_mlp.Error: As for `layers`.
        """
        from dolfinx_mlp.layers.mlp import plain_mlp

        return mlp_of(plain_mlp(self._with_halo), self._view.piecewise, STEP_PLUS_RELU)

    def narrow(self) -> Layers:
        """For degree 1: layers with two neurons for each region and real output.

        Their second layer depends on the function, and not on the mesh alone. They are narrower
        than `layers()` only if twice the real outputs are fewer than `tdim + 1`.

        Raises:
            dolfinx_mlp.Error: The degree is not 1, or as for `layers`.
        """
        from dolfinx_mlp.layers.narrow import narrow

        return layers_of(narrow(self._with_halo), self._view.piecewise)

    def relu(self, thickness: float) -> MLP:
        """A perceptron with a plain ReLU first layer, and no step function.

        Its L² error shrinks as the root of `thickness`, and its H¹ error grows as fast.

        Args:
            thickness: The distance from the skeleton beyond which it is exact.

        Returns:
            The weights, whose output is bounded whatever `thickness` is.

        Raises:
            dolfinx_mlp.Error: The coordinates do not resolve `thickness`, the cells are embedded,
                or as for `layers`.
        """
        from dolfinx_mlp.layers.relu import relu_mlp

        piecewise = self._view.piecewise
        return mlp_of(relu_mlp(piecewise, thickness), piecewise, RELU)

    def compress(self, tolerance: float, degree: int | None = None) -> MLP:
        """A small perceptron with a proved error, made without training.

        It has one polynomial on each box of a k-d tree, and takes mapped cells too.

        Args:
            tolerance: The largest difference anywhere in the mesh, relative to each field's own
                largest value.
            degree: That of the polynomials. By default it is the one up to 5 that is narrowest.

        Returns:
            The weights, whose `error` is the bound that was proved. Outside the mesh their values
            mean nothing.

        Raises:
            dolfinx_mlp.Error: No result is narrower than `mlp()`, as for a tolerance below a jump.
                The message names a tolerance that gains.

        Examples:
            >>> net = dm.from_arrays(*dm.kuhn_mesh(2, 32), lambda x: 1 / (1 + x[:, 0] * x[:, 1]), 2)
            >>> small = net.compress(1e-3)
            >>> net.widths[1], len(small.b2) < 30, small.error <= 1e-3
            (12288, True, True)
        """
        from dolfinx_mlp.approximate.compress.search import compress

        view = self._view
        view.warn_if_outdated()
        matrices, error = compress(view.partition, view.evaluator, tolerance, degree)
        return compressed_mlp(matrices, view.piecewise, error)

    def straighten(self, tolerance: float) -> Network:
        """A network on straight cells that is close to this one, and has layers.

        Args:
            tolerance: The largest difference, relative to each field's own largest value.

        Returns:
            A network whose `error` is the one that was measured; this one, if it has layers.

        Raises:
            dolfinx_mlp.Error: The result would not fit in memory; the message gives its size.
        """
        from dolfinx_mlp.approximate.straighten import straighten

        check_tolerance(tolerance)
        if self.has_layers:
            return self
        return Network(View.alone(straighten(self._view.evaluator, float(tolerance))))

    def assemble(self, root: int | None = None, *, dofs: bool | None = None) -> Network:
        """The present values as a network of their own, so that one script serves both kinds.

        Args:
            root: None or zero.
            dofs: Whether to keep the DOFs. By default they are kept where there are any.

        Returns:
            A copy, which no `update` changes.

        Raises:
            dolfinx_mlp.Error: `root` is another rank, or `dofs` is True and there are none.
        """
        if not self._view.partition.is_whole:
            raise InputError("This is one rank's part. Call assemble() on the network that has it.")
        return Network(cast(View, self._assembled(root, dofs)))

    @property
    def dofs(self) -> Array:
        """The DOF vector, numbered as in the exports and in `probe.matrix()`.

        The vectors of named fields follow each other.

        Raises:
            dolfinx_mlp.Error: The network is no `Function`, or was saved without its DOFs.
        """
        return dof_vector(self._with_dofs())

    def dofs_at(self, times: TimeLike | ArrayLike) -> Array:
        """A series' DOF vectors, all in the numbering of `dofs`, whatever ranks saved them.

        Args:
            times: One time, or several `(t,)`. Between two snapshots the DOFs are linear.

        Returns:
            One vector, or an array `(t, n_dofs)`.

        Raises:
            dolfinx_mlp.Error: The network is no series, lacks DOFs, or has another mesh at one of
                the times.
        """
        return dofs_at(self._view, times)

    def replace(self, dofs: ArrayLike | None = None, nodes: ArrayLike | None = None) -> Network:
        """The network with other DOFs, or on moved nodes: the one that converting again would give.

        Args:
            dofs: A vector like `dofs`.
            nodes: An array `(N, d)` like `mesh.nodes`. The DOFs stay, so the values move with their
                cells, and Piola maps follow the nodes.

        Returns:
            A whole network, which is no series.

        Raises:
            dolfinx_mlp.Error: A length is wrong, a number is not finite, or a cell is folded. Or
                the network is an expression, or lacks the DOFs.
        """
        view = self._view
        view.require_intact()
        piecewise = view.source
        if dofs is not None:
            piecewise = with_dofs(self._with_dofs(), dofs)
        if nodes is not None:
            public_mesh(view.partition)
            piecewise = with_nodes(piecewise, nodes)
        # Where the cells stay, so does their index.
        has_same_cells = piecewise.tables is view.source.tables
        partition = view.partition if has_same_cells else Partition.alone(piecewise.tables)
        return Network(View.of(partition, piecewise, view.derivatives))

    def boundary_dofs(self, facets: Tag | None = None) -> Array:
        """The DOFs on the boundary, as `locate_dofs_topological` gives them but unblocked.

        Args:
            facets: Give those on the facets with this tag instead.

        Returns:
            Ascending places in `dofs`. A discontinuous space has none.

        Raises:
            dolfinx_mlp.Error: The network lacks its DOFs or its element, or has no such tag.
        """
        return boundary_dofs(self._view.partition, self._with_dofs(), facets)

    def interpolation(self) -> Interpolation:
        """The interpolation into the network's space, as DOLFINx's `interpolate` does it.

        Returns:
            A named tuple of `points` `(p, d)` and a sparse `matrix`. For a function f with values
            `(p, *value_shape)` there, `matrix @ f(points).ravel()` are the DOFs of its interpolant.
            For scalar Lagrange elements, point i is that of DOF i.

        Raises:
            dolfinx_mlp.Error: The network lacks its DOFs or its element.
        """
        return interpolation(self._with_dofs())

    def _with_dofs(self) -> Piecewise:
        """The function, if it has all its DOFs."""
        self._view.require_dofs()
        return self._source_with_dofs()

    def _source_with_dofs(self) -> Piecewise:
        """The same before any derivative."""
        view = self._view
        view.require_source_dofs()
        view.require_intact()
        if not view.partition.is_whole:
            raise InputError("One rank's part has only some of the DOFs. Use net.assemble().")
        piecewise = view.source
        view.warn_if_renumbered()
        for field in piecewise.fields:
            check_dofs_fit(field, piecewise.tables, np.arange(len(piecewise.tables.cells)))
        return piecewise

    @property
    def mesh(self) -> Mesh:
        """The nodes, the cells and the tags, as they were given.

        Raises:
            dolfinx_mlp.Error: The file was of format 1, 2 or 3.
        """
        return public_mesh(self._view.partition)

    def sample(
        self,
        n: int,
        boundary: bool = False,
        seed: Seed = None,
        *,
        facets: Tag | None = None,
        normals: bool = False,
    ) -> Array | BoundarySample:
        """Random points that are uniform over the mesh, by length, area or volume.

        Args:
            n: How many.
            boundary: Draw them on the boundary.
            seed: An integer or a NumPy generator. The same integer gives the same points.
            facets: Draw them on the facets with this tag.
            normals: On facets, also give the unit normals, which point as `quadrature`'s do.

        Returns:
            An array `(n, d)`; or with `normals`, a named tuple of `points` and `normals`.

        Raises:
            dolfinx_mlp.Error: `boundary` is no truth value, the mesh has no boundary or no such
                tag, or the points would not fit in memory.
        """
        return sample(self._view.partition, n, boundary, seed, facets, normals)

    def to_pyvista(self, connected: bool = False) -> UnstructuredGrid:
        """The mesh and the fields as VTK's Lagrange cells, of the highest degree among them.

        A field that is no polynomial of the reference cell, such as a gradient on curved cells, is
        exact at the cells' points alone.

        Args:
            connected: Let cells share their points if all fields are continuous, so that VTK's
                filters see one body. Otherwise each cell has its own, and jumps stay sharp.

        Returns:
            A grid with each field as point data under its name, or "u". A complex field is two
            arrays, whose names end in "_re" and "_im". The parts of a mixed function are further
            arrays, "NAME_0" and so on, and "NAME_3d" is a vector or tensor of the plane, padded
            with zeros. The cell data are "cell_numbers" and "cell_tags".

        Raises:
            dolfinx_mlp.Error: The mesh has more than three coordinates, or the grid would not fit
                in memory.
        """
        require("vtk", "to_pyvista()", "pyvista")
        from dolfinx_mlp.export.vtk.grid import to_grid

        return to_grid(self._view.evaluator, as_flag(connected, "connected"))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        field: str | None = None,
        line: ArrayLike | None = None,
        **options: object,
    ) -> Axes:
        """Draw a curve in 1D, a field in 2D, a slice in 3D, or a truss or shell where it lies.

        Args:
            ax: Matplotlib axes, with `projection="3d"` for a shell. The default is a new figure's.
            field: The name of the field to draw. The default is the first.
            line: Two points `(a, b)`. Draw the values along the segment between them instead.
            **options: `component`, an index; `part`, "real", "imag" or "abs"; `at`, the slice, as
                in `{"y": 0.25}`; `colorbar`; and any that Matplotlib takes, such as `cmap`.

        Returns:
            The axes.

        Raises:
            dolfinx_mlp.Error: An option does not fit the network, or the slice misses the mesh.
        """
        from dolfinx_mlp.plot import draw

        name = self.names[0] if field is None and self.names else field
        view = self._view if name is None else self._view.field(name)
        return draw(view.evaluator, ax, line=line, **cast(Options, options))

    def to_torch(
        self,
        routed: bool = True,
        *,
        dtype: DTypeLike | torch.dtype = "float64",
        dofs: bool = False,
        train_hidden: bool = False,
        outside: float = np.nan,
        time: bool = False,
    ) -> NetworkModule:
        """A `torch.nn.Module` from points `(..., d)` to values `(..., *value_shape)`.

        Args:
            routed: Compute only the neurons that fire, and give NaN outside the mesh, as a call
                does. Otherwise compute all, and give zero there, as `forward` does.
            dtype: float64 or float32, by name or as a type of NumPy or the framework.
            dofs: Make the parameter `dofs`, the DOF vector, in place of `weight`, the output
                weights. After `grad`, `div` or `curl` it is the function's own vector.
            train_hidden: Make the hidden layers parameters too. It needs `routed=False`, and warns,
                since training those destroys the function. Use `probe.to_torch()` instead.
            outside: The routed form's value outside the mesh. With a number, the derivatives there
                are zero, and one such point cannot spoil a batch's gradient.
            time: Export a whole series, as `model(x, t)` with one time or one for each point. It is
                linear between snapshots, and NaN before the first and after the last.

        Returns:
            The module. With `dofs`, `model(x, dofs=batch)` takes vectors `(b, n_dofs)` too.
            `model.contains(x)` says which points are in the mesh.

        Raises:
            dolfinx_mlp.Error: float32 cannot resolve the mesh, or the network lacks the layers or
                the DOFs that the options need. Or a series has several meshes, or is too large.
        """
        require("torch", "to_torch()", "torch")
        from dolfinx_mlp.export.torch.module import make_module

        routed = as_flag(routed, "routed", default=True)
        dofs = as_flag(dofs, "dofs")
        train_hidden = as_flag(train_hidden, "train_hidden")
        piecewise, history = self._exported(routed, dofs, time)
        return make_module(piecewise, routed, dtype, dofs, train_hidden, outside, history)

    def to_jax(
        self,
        routed: bool = True,
        *,
        dtype: DTypeLike = "float64",
        dofs: bool = False,
        outside: float = np.nan,
        time: bool = False,
    ) -> NetworkFunction:
        """A function `f(x)` for `jit`, `grad` and `vmap`. float64 needs JAX's 64-bit mode.

        Args:
            routed: As for `to_torch`.
            dtype: As for `to_torch`.
            dofs: Let `f(x, dofs)` take a DOF vector, or a batch `(b, n_dofs)`. `f.dofs` is the
                network's own.
            outside: As for `to_torch`.
            time: As for `to_torch`.

        Returns:
            A function from points `(..., d)` to values `(..., *value_shape)`. `f.contains(x)` says
            which points are in the mesh.

        Raises:
            dolfinx_mlp.Error: 64-bit mode is off for float64, or as for `to_torch`.
        """
        require("jax", "to_jax()", "jax")
        from dolfinx_mlp.export.jax.function import make_function

        routed = as_flag(routed, "routed", default=True)
        dofs = as_flag(dofs, "dofs")
        piecewise, history = self._exported(routed, dofs, time)
        return make_function(piecewise, routed, dtype, dofs, outside, history)

    def to_onnx(
        self,
        path: PathName,
        routed: bool = True,
        *,
        dtype: DTypeLike = "float64",
        outside: float = np.nan,
        time: bool = False,
    ) -> None:
        """Write a model with input `x` `(n, d)` and output `u` `(n, *value_shape)`.

        Args:
            path: The file. A large model keeps its arrays beside it, in `path` + ".data".
            routed: As for `to_torch`.
            dtype: As for `to_torch`.
            outside: As for `to_torch`. With a number, a second output `contains` `(n,)` says which
                points are in the mesh.
            time: As for `to_torch`. The model then has a second input `t`, `(1,)` or `(n,)`.

        Raises:
            dolfinx_mlp.Error: The network is complex, the file cannot be written, or as for
                `to_torch`.
        """
        require("onnx", "to_onnx()", "onnx")
        from dolfinx_mlp.export.onnx.model import write_model

        routed = as_flag(routed, "routed", default=True)
        piecewise, history = self._exported(routed, dofs=False, time=time)
        write_model(piecewise, path, routed, dtype, outside, history)

    def _exported(self, routed: bool, dofs: bool, time: bool) -> tuple[Piecewise, History | None]:
        view = self._view
        if as_flag(time, "time"):
            if dofs or not routed:
                raise InputError(
                    "time=True goes with neither dofs=True nor routed=False. For those, export one "
                    "time, and pass it the vectors of dofs_at(times)."
                )
            return exported_series(view)
        if not routed:
            self._description.require_layers("routed=False")
        if dofs:
            return with_source_dofs(self._source_with_dofs(), view.derivatives), None
        return view.piecewise if routed else self._with_halo, None
