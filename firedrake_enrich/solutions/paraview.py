"""Writes a Function for ParaView, mending what Firedrake's own writer gets wrong."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
import numpy as np

from ..support.parallel import on_first_rank


def _put_ends_first(path: Path) -> None:
    """VTK wants a curve's two ends and then its inner nodes. Firedrake lists them from one end to the other."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

    reader = vtkXMLUnstructuredGridReader()
    writer = vtkXMLUnstructuredGridWriter()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    if not grid.GetNumberOfCells():
        return
    cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(grid.GetNumberOfCells(), -1)
    x = vtk_to_numpy(grid.GetPoints().GetData())[cells, 0]
    along = np.take_along_axis(cells, x.argsort(1), 1)
    first, inner, last = np.hsplit(along, [1, -1])
    cells[:] = np.hstack([first, last, inner])
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    if not writer.Write():
        raise OSError(f"Cannot write {path.name}. Check the free space on the disk.")


def write_pvd(mesh: fd.MeshGeometry, frames: Iterable[tuple[float | None, Sequence[fd.Function]]], path: Path) -> None:
    """Write `path` and a folder of the same stem, in a folder that holds nothing else. Collective."""
    # Firedrake puts names into its XML as they are, and in ASCII.
    draft = path if re.fullmatch(r"[\w .+=,()-]+", path.stem, re.ASCII) else path.with_stem("solution")
    file = fd.VTKFile(str(draft), comm=mesh.comm)
    for time, functions in frames:
        file.write(*functions, time=time)
    mesh.comm.barrier()

    def mend() -> None:
        for piece in draft.with_suffix("").glob("*.vtu") if mesh.topological_dimension == 1 else ():
            _put_ends_first(piece)
        if draft != path:
            index = ElementTree.parse(draft)
            for entry in index.iter("DataSet"):
                entry.set("file", f"{path.stem}/{Path(entry.attrib['file']).name}")
            index.write(path, "utf-8", xml_declaration=True)
            draft.with_suffix("").rename(path.with_suffix(""))
            draft.unlink()

    on_first_rank(mesh.comm, mend)
