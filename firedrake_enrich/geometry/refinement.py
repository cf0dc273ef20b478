"""Finer meshes of the same shape."""

import weakref

import firedrake as fd
import numpy as np

from ..support.internals import keeping_level, original_vertices
from ..support.parallel import anywhere
from ..support.watch import Watch
from .cells import cell_values
from .grading import distances
from .spaces import space_like

# For each refined mesh: its parent, the parent's shape on straight cells, its own straight cells, and a watch.
_PARENTS: weakref.WeakKeyDictionary[fd.MeshGeometry, tuple] = weakref.WeakKeyDictionary()


def can_refine_locally(mesh: fd.MeshGeometry) -> bool:
    """Say whether `refine` takes marks for this mesh."""
    return mesh.ufl_cell().is_simplex and mesh.topological_dimension > 1


def _bisected(straight: fd.MeshGeometry, marks: np.ndarray) -> fd.MeshGeometry:
    marker = fd.Function(fd.FunctionSpace(straight, "DG", 0))
    marker.dat.data_wo[:] = marks
    return straight.refine_marked_elements(marker)


def _is_as_made(mesh: fd.MeshGeometry) -> bool:
    """Say whether a mesh is neither curved nor moved. Collective."""
    same = np.array_equal(mesh.coordinates.dat.data_ro, original_vertices(mesh).dat.data_ro)
    return not anywhere(mesh.comm, not same)


def refine(mesh: fd.MeshGeometry, marks: np.ndarray | None = None) -> fd.MeshGeometry:
    """Halve every edge, or those of each owned cell as often as `marks` say. Collective.

    The markers are kept, and so is the shape of a moved or curved mesh.
    """
    straight = fd.Mesh(original_vertices(mesh))
    if marks is None:
        with keeping_level(mesh):
            fine = fd.MeshHierarchy(straight, 1)[1]
    else:
        fine = _bisected(straight, marks)
    shape = fd.Function(space_like(mesh.coordinates.function_space(), straight))
    shape.dat.data_wo[:] = mesh.coordinates.dat.data_ro
    refined = fd.Mesh(fd.Function(space_like(shape.function_space(), fine)).interpolate(shape))
    _PARENTS[refined] = mesh, shape, fine, (watch := Watch([mesh]))
    watch.values()
    return refined


def graded(mesh: fd.MeshGeometry, segments: np.ndarray, smallest: np.ndarray, most_cells: int) -> fd.MeshGeometry:
    """Refine towards some `segments`, until the cells at each are as small as asked or too many. Collective.

    The result does not follow later moves of the mesh.
    """
    # Carrying the shape over costs several times the bisection.
    # Netgen's own mesh would have its new vertices moved onto the CAD shape.
    step = _bisected if _is_as_made(mesh) and not hasattr(mesh, "netgen_mesh") else refine
    while can_refine_locally(mesh) and len(segments):
        nodes = cell_values(mesh.coordinates)
        sizes = np.ptp(nodes, axis=1).max(1, initial=0)[:, None]
        touching = distances(nodes, segments).min(1) < 1e-3 * sizes
        marks = (touching & (sizes > 1.4 * smallest)).any(1)
        marked, cells = mesh.comm.allreduce(np.array([marks.sum(), len(marks)]))
        if not marked or cells + marked * 2**mesh.topological_dimension > 1.3 * most_cells:
            break
        mesh = step(mesh, marks)
    return mesh


def follow_parent(mesh: fd.MeshGeometry) -> None:
    """Move a refined mesh as the mesh that it came from has moved. Collective."""
    if mesh in _PARENTS:
        parent, shape, straight, watch = _PARENTS[mesh]
        follow_parent(parent)
        if watch.changed(mesh.comm):
            shape.dat.data_wo[:] = parent.coordinates.dat.data_ro
            moved = fd.Function(space_like(shape.function_space(), straight)).interpolate(shape)
            mesh.coordinates.dat.data_wo[:] = moved.dat.data_ro
