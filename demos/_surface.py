"""A picture of a solution on the surface of a tetrahedral mesh."""

import itertools

import numpy as np
from mpl_toolkits.mplot3d.art3d import Poly3DCollection


def outer_triangles(mesh):
    """Return the ``[triangle, corner, axis]`` coordinates of the whole surface, on every rank."""
    own = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    cells = np.concatenate(mesh.comm.allgather(own))
    vertices, numbers = np.unique(cells.reshape(-1, 3), axis=0, return_inverse=True)
    faces = numbers.reshape(-1, 4)[:, list(itertools.combinations(range(4), 3))]
    faces, cells_at_face = np.unique(np.sort(faces.reshape(-1, 3)), axis=0, return_counts=True)
    return vertices[faces[cells_at_face == 1]]


def quartered(triangles):
    middles = (triangles + np.roll(triangles, 1, axis=1)) / 2
    points = np.concatenate([triangles, middles], axis=1)
    return points[:, [(0, 3, 4), (1, 4, 5), (2, 5, 3), (3, 4, 5)]].reshape(-1, 3, 3)


def draw_surface(axes, solution, elevation=18, azimuth=25):
    """Colour the undeformed surface by a scalar solution, and return what a colour bar needs. Collective."""
    triangles = quartered(quartered(outer_triangles(solution.space.mesh())))
    surface = Poly3DCollection(triangles, cmap="inferno", antialiased=False, linewidths=0)
    surface.set_array(solution.at(triangles.mean(1)))
    axes.add_collection3d(surface)
    axes.set_box_aspect(np.ptp(triangles.reshape(-1, 3), axis=0), zoom=1.1)
    axes.view_init(elevation, azimuth)
    axes.set_axis_off()
    return surface
