"""Distances from segments, which stand for a solid's edges and, with no length, for a plane's corners."""

import numpy as np

from ..support.numerics import TINY

REACH = 0.07
"""The share of the domain's size within which a corner governs the solution."""

NO_SEGMENTS = np.empty(0)


def distances(x: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Return the ``[..., segment]`` distances of ``[..., axis]`` points."""
    offsets = x[..., None, :] - segments[:, 0]
    spans = segments[:, 1] - segments[:, 0]
    squared_lengths = np.maximum((spans * spans).sum(1), TINY)
    shares = (offsets * spans).sum(-1) / squared_lengths
    return np.linalg.norm(offsets - shares.clip(0, 1)[..., None] * spans, axis=-1)
