"""Other ways to find points in a mesh, or to evaluate there. Each builds its index beforehand."""

import importlib.util
from collections.abc import Callable
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

import dolfinx
import numpy as np

from benchmarks.cases import Mesh, padded

# From points `(n, d)` to their values `(n, m)`, or to their cells `(n,)`.
Peer = Callable[[np.ndarray], np.ndarray]


def dolfinx_eval(u: dolfinx.fem.Function) -> Peer:
    """The tree search and `eval`, as DOLFINx's demos do it. All points must be in the mesh."""
    domain = u.function_space.mesh
    tree = dolfinx.geometry.bb_tree(domain, domain.topology.dim)

    def evaluate(x: np.ndarray) -> np.ndarray:
        x = padded(x)
        near = dolfinx.geometry.compute_collisions_points(tree, x)
        cells = dolfinx.geometry.compute_colliding_cells(domain, near, x)
        return u.eval(x, cells.array[cells.offsets[:-1]])

    return evaluate


def scifem_eval(u: dolfinx.fem.Function) -> Peer:
    """It offers no way to keep its tree, so each call builds one."""
    evaluate_function = _scifem().evaluate_function
    return lambda x: evaluate_function(u, x)


@cache
def _scifem() -> ModuleType:
    # The package imports its C++ part, which this module does not use.
    package = importlib.util.find_spec("scifem")
    if package is None:
        raise ImportError("No module named 'scifem'")
    module, file = ModuleType("scifem_eval"), Path(package.origin).with_name("eval.py")
    SourceFileLoader(module.__name__, str(file)).exec_module(module)
    return module


def celltree_search(mesh: Mesh) -> Peer | None:
    """None in 3D, which it does not have."""
    from numba_celltree import CellTree2d

    return CellTree2d(*mesh, -1).locate_points if mesh[0].shape[1] == 2 else None


def vtk_search(mesh: Mesh) -> Peer:
    """The static cell locator, driven by a probe filter that only copies the cells' numbers."""
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy

    def as_points(x: np.ndarray) -> vtk.vtkPoints:
        points = vtk.vtkPoints()
        points.SetData(numpy_to_vtk(padded(x)))
        return points

    vtk.vtkSMPTools.SetBackend("Sequential")
    (points, cells), grid, connectivity = mesh, vtk.vtkUnstructuredGrid(), vtk.vtkCellArray()
    corners = numpy_to_vtkIdTypeArray(cells.astype(np.int64).ravel(), deep=True)
    connectivity.SetData(cells.shape[1], corners)
    grid.SetPoints(as_points(points))
    grid.SetCells(vtk.VTK_TRIANGLE if cells.shape[1] == 3 else vtk.VTK_TETRA, connectivity)
    numbers = numpy_to_vtk(np.arange(len(cells)), deep=True)
    numbers.SetName("cell")
    grid.GetCellData().AddArray(numbers)
    locator = vtk.vtkStaticCellLocator()
    locator.SetDataSet(grid)
    locator.BuildLocator()
    locator.UseExistingSearchStructureOn()

    def search(x: np.ndarray) -> np.ndarray:
        cloud, probe = vtk.vtkPolyData(), vtk.vtkProbeFilter()
        cloud.SetPoints(as_points(x))
        probe.SetCellLocator(locator)
        probe.SetComputeTolerance(False)
        probe.SetTolerance(1e-12)
        probe.SetSourceData(grid)
        probe.SetInputData(cloud)
        probe.Update()
        return vtk_to_numpy(probe.GetOutput().GetPointData().GetArray("cell"))

    return search


EVALUATORS = {"DOLFINx": dolfinx_eval, "scifem": scifem_eval}
SEARCHES = {"numba_celltree": celltree_search, "VTK": vtk_search}
