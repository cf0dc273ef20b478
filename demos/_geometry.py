"""Meshes of polygons, of joined figures, of plane shapes with round holes, and of blocks."""

import itertools
import math
import tempfile
from pathlib import Path

import gmsh
import numpy as np
from firedrake import COMM_WORLD, DirichletBC, Function, Mesh, SpatialCoordinate, VectorFunctionSpace
from firedrake.mesh import plex_from_cell_list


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

    def build():
        shapes, loops, sides = gmsh.model.geo, [], []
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
        _grade(np.vstack([outline, *holes]), size, smallest)

    return _meshed(build)


def joined_mesh(figures, side, size, smallest=None):
    """Mesh the union of polygons and discs ``(x, y, radius)``. Collective.

    Cells have the number of the last figure that covers them, from 1, and sides the marker ``side(x, y)`` of their
    middle. Edges follow the discs. The sizes are as for `polygon_mesh`.
    """

    def build():
        shapes, surfaces = gmsh.model.occ, []
        for figure in figures:
            if np.ndim(figure) == 1:
                surfaces.append((2, shapes.addDisk(figure[0], figure[1], 0, figure[2], figure[2])))
                continue
            points = [shapes.addPoint(x, y, 0) for x, y in figure]
            lines = [shapes.addLine(*ends) for ends in itertools.pairwise([*points, points[0]])]
            surfaces.append((2, shapes.addPlaneSurface([shapes.addCurveLoop(lines)])))
        pieces, origins = shapes.fragment(surfaces, [])
        shapes.synchronize()
        markers = {piece: number for number, own in enumerate(origins, start=1) for piece in own}
        for _, curve in gmsh.model.getBoundary(pieces, oriented=False):
            markers[1, curve] = side(*np.reshape(gmsh.model.getBoundingBox(1, curve), (2, 3)).mean(0)[:2])
        for dimension, marker in {(dimension, marker) for (dimension, _), marker in markers.items()}:
            gmsh.model.addPhysicalGroup(
                dimension, [e[1] for e, m in markers.items() if (e[0], m) == (dimension, marker)], marker
            )
        vertices = [gmsh.model.getValue(0, point, [])[:2] for _, point in gmsh.model.getEntities(0)]
        on_circle = [any(abs(np.hypot(*(p - d[:2])) - d[2]) < 1e-9 * d[2] for d in discs) for p in vertices]
        _grade(np.array(vertices)[~np.array(on_circle)], size, smallest)

    discs = [np.array(figure) for figure in figures if np.ndim(figure) == 1]
    mesh = _meshed(build)
    return _rounded(mesh, discs) if discs else mesh


def _rounded(mesh, discs):
    """Bend each cell that has two vertices on a circle, so that their edge lies on it."""
    shape = Function(VectorFunctionSpace(mesh, "CG", 6)).interpolate(SpatialCoordinate(mesh))
    nodes, x = shape.cell_node_map().values_with_halo, shape.dat.data_with_halos
    vertices = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values_with_halo]
    shares = np.insert(x[nodes], 2, 1, axis=2) @ np.linalg.inv(np.insert(vertices, 2, 1, axis=2))
    for *centre, radius in discs:
        on = abs(np.linalg.norm(vertices - centre, axis=2) - radius) < 1e-7 * radius
        for cell in np.flatnonzero(on.sum(1) == 2):
            # On the chord, this is the squared radius less the squared distance from the centre.
            sag = shares[cell][:, on[cell]].prod(1) * np.sum(np.diff(vertices[cell, on[cell]], axis=0) ** 2)
            x[nodes[cell]] = centre + (shares[cell] @ vertices[cell] - centre) / np.sqrt(1 - sag / radius**2)[:, None]
    return Mesh(shape)


def blocks_mesh(lines, keep):
    """Split those boxes between the `lines` of each axis whose middle passes `keep` into tetrahedra. Collective."""
    points = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    numbers, cells = np.arange(points.size // 3).reshape(points.shape[:3]), []
    for box in np.ndindex(*(len(own) - 1 for own in lines)):
        if keep((points[box] + points[tuple(np.add(box, 1))]) / 2):
            for steps in itertools.permutations(np.eye(3, dtype=int)):
                cells.append([numbers[tuple(corner)] for corner in np.cumsum([box, *steps], axis=0)])
    used, cells = np.unique(cells, return_inverse=True)
    return Mesh(plex_from_cell_list(3, cells.reshape(-1, 4), points.reshape(-1, 3)[used], COMM_WORLD))


def graded_mesh(path, size, smallest):
    """Mesh a plane part's ``.geo`` file, with cells that shrink to the size `smallest` at each vertex. Collective."""

    def build():
        gmsh.open(str(path))
        vertices = [gmsh.model.getValue(0, point, [])[:2] for _, point in gmsh.model.getEntities(0)]
        _grade(np.array(vertices), size, smallest)

    return _meshed(build)


def _grade(vertices, size, smallest):
    smallest, corners = smallest or size, vertices.tolist()
    gmsh.option.setNumber("Mesh.RandomFactor", min(1e-9, 1e-3 * smallest / np.ptp(vertices, axis=0).max()))
    for name in ("MeshSizeFromPoints", "MeshSizeExtendFromBoundary"):
        gmsh.option.setNumber(f"Mesh.{name}", 0)
    gmsh.option.setNumber("Mesh.Algorithm", 5)  # Delaunay, which copes with steep grading
    gmsh.model.mesh.setSizeCallback(
        lambda _, __, x, y, *rest: min(size, smallest + min(math.hypot(a - x, b - y) for a, b in corners) / 2)
    )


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
