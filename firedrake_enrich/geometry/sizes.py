"""How fine a mesh is."""

import firedrake as fd
import numpy as np

from .cells import cell_values

MOST_POINTS = 3_000_000


def count_points(mesh: fd.MeshGeometry, degree: int) -> int:
    """Return about how many quadrature points the mesh has."""
    dimension = mesh.topological_dimension
    per_cell = (degree // 2 + 1) ** dimension * (0.5 if mesh.ufl_cell().is_simplex and dimension > 1 else 1)
    return int(mesh.comm.allreduce(mesh.cell_set.size) * per_cell)


def longest_edge(mesh: fd.MeshGeometry) -> float:
    """Return h, the greatest distance between two vertices of a cell. Collective."""
    vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh))
    corners = cell_values(vertices)
    distances = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1)
    return float(max(mesh.comm.allgather(distances.max(initial=0))))
