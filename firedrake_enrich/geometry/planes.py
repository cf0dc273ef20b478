"""The planes in which facets lie."""

import numpy as np

from .domain import Domain


def planes(domain: Domain, facets: np.ndarray, most: int) -> list[tuple[np.ndarray, float]]:
    """Return ``(normal, distance)`` of the planes that hold the facets, or nothing if more than `most` are needed."""
    found = []
    while len(facets):
        first = domain.facet_centres(facets[:1])
        normal = np.where(abs(first.normals[0]) < 1e-12, 0.0, first.normals[0])
        found.append((normal, float(normal @ first.x[0])))
        heights = domain.facet_vertices(facets).x @ normal - found[-1][1]
        off = abs(heights).reshape(len(facets), -1).max(1) > 1e-9 * domain.size
        if len(found) > most or off[0]:
            return []
        facets = facets[off]
    return found
