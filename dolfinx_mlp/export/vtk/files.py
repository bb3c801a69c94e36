"""Files for ParaView."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import pyvista
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

# An XML reader turns these into blanks, or takes them for the end of the name.
ENTITIES = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}


def write_grid(grid: pyvista.UnstructuredGrid, path: Path) -> None:
    """Write a `.vtu` file. The names of the `grid`'s arrays may be changed on the way."""
    data = grid.GetPointData()
    for place in range(data.GetNumberOfArrays()):
        array = data.GetAbstractArray(place)
        if not _writer_escapes_names():
            array.SetName(escape(array.GetName(), ENTITIES))

    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.SetDataModeToBinary()
    writer.SetCompressionLevel(1)
    if not writer.Write() or writer.GetErrorCode():
        raise OSError("VTK could not write it; the disk may be full")


@cache
def _writer_escapes_names() -> bool:
    """Some versions of VTK put an array's name into the XML as it is."""
    grid = pyvista.PolyData([[0.0, 0.0, 0.0]]).cast_to_unstructured_grid()
    grid.point_data.set_array([0.0], "a&b")
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.WriteToOutputStringOn()
    writer.Write()
    return "a&amp;b" in writer.GetOutputString()


def write_collection(files: Mapping[float, Path], path: Path) -> None:
    """Write a `.pvd` file, which lists `files` by time. VTK has no writer for those."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, file in files.items():
        ElementTree.SubElement(
            collection, "DataSet", timestep=repr(time), part="0", file=file.as_posix()
        )
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)
