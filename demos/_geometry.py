"""Gmsh meshes of plane shapes with round holes."""

import tempfile
from pathlib import Path

import gmsh
import numpy as np
from firedrake import COMM_WORLD, DirichletBC, Function, Mesh, SpatialCoordinate, VectorFunctionSpace


def holed_mesh(outline, holes, size, degree=1, edges_per_hole=0):
    """Mesh ``outline(gmsh.model.occ)`` less the discs ``(x, y, radius)``. Collective.

    The outer boundary has the marker 1, and the holes 2, 3 and so on. With a higher `degree`, edges follow the holes.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = COMM_WORLD.bcast(str(Path(folder) / "mesh.msh"))
        if COMM_WORLD.rank == 0:
            _write(path, outline, holes, size, edges_per_hole)
        COMM_WORLD.barrier()
        mesh = Mesh(path)
    if degree == 1:
        return mesh
    coordinates = Function(VectorFunctionSpace(mesh, "CG", degree)).interpolate(SpatialCoordinate(mesh))
    x = coordinates.dat.data_with_halos
    for marker, (*centre, radius) in enumerate(holes, start=2):
        nodes = DirichletBC(coordinates.function_space(), 0, marker).nodes
        offsets = x[nodes] - centre
        x[nodes] = centre + radius * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return Mesh(coordinates)


def _write(path, outline, holes, size, edges_per_hole):
    gmsh.initialize(interruptible=False)
    try:
        options = {"General.Terminal": 0, "Mesh.MeshSizeMax": size, "Mesh.MeshSizeFromCurvature": edges_per_hole}
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        shapes = gmsh.model.occ
        ((_, body),), _ = shapes.cut([(2, outline(shapes))], [(2, shapes.addDisk(x, y, 0, r, r)) for x, y, r in holes])
        shapes.synchronize()
        curves = [curve for _, curve in gmsh.model.getEntities(1)]
        for marker, (x, y, radius) in enumerate(holes, start=2):
            hole = min(curves, key=lambda curve: abs(np.hypot(*(_point_on(curve) - (x, y))) - radius))
            gmsh.model.addPhysicalGroup(1, [hole], marker, f"hole {marker - 1}")
            curves.remove(hole)
        gmsh.model.addPhysicalGroup(1, curves, 1, "outside")
        gmsh.model.addPhysicalGroup(2, [body], 1, "body")
        gmsh.model.mesh.generate(2)
        gmsh.write(path)
    finally:
        gmsh.finalize()


def _point_on(curve):
    return gmsh.model.getValue(1, curve, gmsh.model.getParametrizationBounds(1, curve)[0])[:2]
