"""A picture of a solution on the surface of a tetrahedral mesh."""

import itertools

import numpy as np
from firedrake import Function, SpatialCoordinate, VectorFunctionSpace, as_vector
from mpl_toolkits.mplot3d.art3d import Poly3DCollection


def outer_triangles(function):
    """Return the ``[triangle, corner, component]`` values of a P1 Function on the whole surface, on every rank."""
    own = function.dat.data_ro_with_halos[function.cell_node_map().values]
    cells = np.concatenate(function.comm.allgather(own))
    vertices, numbers = np.unique(cells.reshape(-1, cells.shape[2]), axis=0, return_inverse=True)
    faces = numbers.reshape(-1, 4)[:, list(itertools.combinations(range(4), 3))]
    faces, cells_at_face = np.unique(np.sort(faces.reshape(-1, 3)), axis=0, return_counts=True)
    return vertices[faces[cells_at_face == 1]]


def quartered(triangles):
    middles = (triangles + np.roll(triangles, 1, axis=1)) / 2
    points = np.concatenate([triangles, middles], axis=1)
    return points[:, [(0, 3, 4), (1, 4, 5), (2, 5, 3), (3, 4, 5)]].reshape(-1, *triangles.shape[1:])


def draw_triangles(axes, triangles, values, elevation=18, azimuth=25):
    """Colour some triangles, and return what a colour bar needs."""
    surface = Poly3DCollection(triangles, cmap="inferno", antialiased=False, linewidths=0)
    surface.set_array(values)
    axes.add_collection3d(surface)
    axes.set_box_aspect(np.ptp(triangles.reshape(-1, 3), axis=0), zoom=1.1)
    axes.view_init(elevation, azimuth)
    axes.set_axis_off()
    return surface


def draw_surface(axes, solution):
    """Colour the undeformed surface by a scalar solution. Collective."""
    triangles = quartered(quartered(outer_triangles(solution.space.mesh().coordinates)))
    return draw_triangles(axes, triangles, solution.at(triangles.mean(1)))


def draw_field(axes, expression, mesh, **view):
    """Colour the surface of a mesh by an expression on it. Collective."""
    both = Function(VectorFunctionSpace(mesh, "CG", 1, dim=4)).interpolate(
        as_vector([*SpatialCoordinate(mesh), expression])
    )
    triangles = quartered(quartered(outer_triangles(both)))
    return draw_triangles(axes, triangles[..., :3], triangles[..., 3].mean(1), **view)
