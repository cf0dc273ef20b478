"""Gmsh meshes of polygons, and of plane shapes with round holes."""

import tempfile
from pathlib import Path

import gmsh
import numpy as np
from firedrake import COMM_WORLD, DirichletBC, Function, Mesh, SpatialCoordinate, VectorFunctionSpace


def holed_mesh(outline, holes, size, degree=1, edges_per_hole=0):
    """Mesh ``outline(gmsh.model.occ)`` less the discs ``(x, y, radius)``. Collective.

    The outer boundary has the marker 1, and the holes 2, 3 and so on. With a higher `degree`, edges follow the holes.
    """
    mesh = _meshed(lambda: _holed(outline, holes, size, edges_per_hole))
    if degree == 1:
        return mesh
    coordinates = Function(VectorFunctionSpace(mesh, "CG", degree)).interpolate(SpatialCoordinate(mesh))
    x = coordinates.dat.data_with_halos
    for marker, (*centre, radius) in enumerate(holes, start=2):
        nodes = DirichletBC(coordinates.function_space(), 0, marker).nodes
        offsets = x[nodes] - centre
        x[nodes] = centre + radius * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return Mesh(coordinates)


def polygon_mesh(outline, size, holes=(), smallest=None):
    """Mesh a polygon less other polygons. Collective.

    The side from each vertex to the next has a marker of its own: 1, 2 and so on, the outline's first. With
    `smallest`, the cells shrink to that size at every vertex.
    """

    vertices = np.vstack([outline, *holes])
    extent = np.ptp(vertices, axis=0).max()

    def build():
        shapes, loops, sides = gmsh.model.geo, [], []
        gmsh.option.setNumber("Mesh.RandomFactor", min(1e-9, 1e-3 * (smallest or size) / extent))
        for figure in (outline, *holes):
            points = [shapes.addPoint(x, y, 0) for x, y in figure]
            lines = [shapes.addLine(point, points[(i + 1) % len(points)]) for i, point in enumerate(points)]
            loops.append(shapes.addCurveLoop(lines))
            sides += lines
        body = shapes.addPlaneSurface(loops)
        shapes.synchronize()
        for marker, side in enumerate(sides, start=1):
            gmsh.model.addPhysicalGroup(1, [side], marker)
        gmsh.model.addPhysicalGroup(2, [body], 1)
        for name in ("MeshSizeFromPoints", "MeshSizeExtendFromBoundary"):
            gmsh.option.setNumber(f"Mesh.{name}", 0)
        gmsh.option.setNumber("Mesh.Algorithm", 5)  # Delaunay, which copes with steep grading
        gmsh.model.mesh.setSizeCallback(
            lambda _, __, x, y, *rest: min(size, (smallest or size) + np.hypot(*(vertices - (x, y)).T).min() / 2)
        )

    return _meshed(build)


def _meshed(build):
    with tempfile.TemporaryDirectory() as folder:
        path = COMM_WORLD.bcast(str(Path(folder) / "mesh.msh"))
        if COMM_WORLD.rank == 0:
            gmsh.initialize(interruptible=False)
            try:
                gmsh.option.setNumber("General.Terminal", 0)
                build()
                gmsh.model.mesh.generate(2)
                gmsh.write(path)
            finally:
                gmsh.finalize()
        COMM_WORLD.barrier()
        return Mesh(path)


def _holed(outline, holes, size, edges_per_hole):
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", edges_per_hole)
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


def _point_on(curve):
    return gmsh.model.getValue(1, curve, gmsh.model.getParametrizationBounds(1, curve)[0])[:2]
