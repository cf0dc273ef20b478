"""Network inputs for the round holes of a plane domain, near which solutions behave like a source and a dipole."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..prior.graph import Node, apply, leaf
from .domain import Domain

_MOST_HOLES = 6


def _centres(domain: Domain) -> list[tuple[float, float]]:
    ends = domain.facet_vertices(domain.boundary)
    edges = domain.coincident(ends.x) // 2
    touching = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(domain.boundary),) * 2)
    count, loops = connected_components(touching, directed=False)
    centres = []
    for loop in range(count):
        x, normals = ends.x[loops.repeat(2) == loop], ends.normals[loops.repeat(2) == loop]
        centre = (x.min(0) + x.max(0)) / 2
        distances = np.linalg.norm(centre - x, axis=1)
        # The outward normals of a hole point at its centre.
        if (((centre - x) * normals).sum(1) > 0.4 * distances.max()).all():
            centres.append((float(centre[0]), float(centre[1])))
    return sorted(centres)


def hole_features(domain: Domain) -> list[Node]:
    """Return ``log r``, ``x / r**2`` and ``y / r**2`` about each hole, unless there are many."""
    centres, features = _centres(domain) if domain.dimension == 2 else [], []
    for x0, y0 in centres if len(centres) <= _MOST_HOLES else ():
        x, y = leaf("x", 0) - x0, leaf("x", 1) - y0
        square = x * x + y * y
        features += [apply("log", square), x / square, y / square]
    return features
