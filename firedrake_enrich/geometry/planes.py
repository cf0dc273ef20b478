"""The planes in which facets lie."""

import numpy as np

from .domain import Domain

_ROUNDING = 1e-12  # of a unit normal
_IN_THE_PLANE = 1e-9  # relative to the domain


def planes(domain: Domain, facets: np.ndarray, most: int) -> list[tuple[np.ndarray, float]]:
    """Return ``(normal, distance)`` of the planes that hold the facets, or nothing if more than `most` are needed."""
    found = []
    while len(facets):
        first = domain.facet_centres(facets[:1])
        normal = first.normals[0]
        normal = np.where(abs(normal) < _ROUNDING, 0.0, normal)
        found.append((normal, float(normal @ first.x[0])))
        heights = domain.facet_vertices(facets).x @ normal - found[-1][1]
        by_facet = abs(heights).reshape(len(facets), -1)
        off = by_facet.max(1) > _IN_THE_PLANE * domain.size
        if len(found) > most or off[0]:
            return []
        facets = facets[off]
    return found
