"""The holes of a plane domain."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .domain import Domain

_ROUND = 0.4  # the least ratio of a hole's inner radius to its outer one


def round_holes(domain: Domain) -> list[tuple[float, float]]:
    """Return the centres of the holes that are about as wide as they are long."""
    ends = domain.facet_vertices(domain.boundary)
    edges = domain.coincident(ends.x) // 2
    touching = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(domain.boundary),) * 2)
    count, loops = connected_components(touching, directed=False)
    centres = []
    for loop in range(count):
        x = ends.x[loops.repeat(2) == loop]
        normals = ends.normals[loops.repeat(2) == loop]
        centre = (x.min(0) + x.max(0)) / 2
        distances = np.linalg.norm(centre - x, axis=1)
        # The outward normals of a hole point at its centre.
        towards_centre = ((centre - x) * normals).sum(1)
        if (towards_centre > _ROUND * distances.max()).all():
            centres.append((float(centre[0]), float(centre[1])))
    return sorted(centres)
