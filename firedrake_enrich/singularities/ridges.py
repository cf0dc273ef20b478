"""The ridges of facets: their edges in a solid, and their ends in the plane."""

from typing import NamedTuple, Self

import numpy as np

from ..geometry.domain import Domain, Points

SHALLOW = 26
"""A turn between two facets of fewer degrees stands for a curved face."""

# By the number of a facet's vertices, those at the two ends of each ridge.
_ENDS = {2: [(0, 0), (1, 1)], 3: [(0, 1), (0, 2), (1, 2)], 4: [(0, 1), (0, 2), (1, 3), (2, 3)]}


class Ridges(NamedTuple):
    """For each ridge its facet, its `middles` as points of that facet, and its ``[end, axis]`` `ends`.

    `weights` are those of the facet's vertices that give the middle.
    """

    facets: np.ndarray
    middles: Points
    ends: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, domain: Domain, facets: np.ndarray) -> Self:
        """List those of some facets, facet by facet."""
        local = np.array(_ENDS[domain.vertices_per_facet])
        own = facets.repeat(len(local))
        of_ends = np.tile(np.eye(domain.vertices_per_facet)[local], (len(facets), 1, 1))
        ends = np.stack([domain.weighted_on_facets(own, of_ends[:, end]).x for end in (0, 1)], axis=1)
        weights = of_ends.mean(1)
        return cls(own, domain.weighted_on_facets(own, weights), ends, weights)
