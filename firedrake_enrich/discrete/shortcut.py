"""Lets a linear output read the prior's part off the solve's own network pass.

Over the box, a prior's values span few dimensions. So its values at some nodes, the `glimpse` of a state, determine
any fixed linear functional of it. The weights are fitted to samples, and used only if other samples confirm them.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..geometry.domain import Domain
from ..support.parallel import agreed, anywhere
from .pieces import Linear

_TOLERANCE = 1e-10
_COUNTS = (12, 24, 48, 96, 192, 384)
MOST_PASSES = sum(_COUNTS)


def fit_shortcut(
    linear: Linear, glimpses: Callable[[np.ndarray], np.ndarray], domain: Domain, most_passes: float
) -> np.ndarray | None:
    """Return the matrix from a glimpse to the prior's part of each term, if so many passes find one. Collective."""
    counts = [count for count, passes in zip(_COUNTS, itertools.accumulate(_COUNTS)) if passes <= most_passes]
    if len(counts) < 2:
        return None
    rng = np.random.default_rng(0)
    comm = domain.mesh.comm
    low, high = domain.box.T
    seen = []
    parts = []
    weights = None
    with agreed(comm):
        size = linear.of_prior((low + high)[None] / 2, absolute=True)
    for count in counts:
        mu = domain.with_faces(rng, count)
        seen.append(glimpses(mu))
        with agreed(comm):
            parts.append(np.vstack([linear.of_prior(some) for some in np.array_split(mu, count // 12)]))
        if weights is not None:
            allowed = _TOLERANCE * np.minimum(size, np.maximum(abs(parts[-1]), 1e-3 * size))
            # Large weights would magnify rounding, which the differences of a gradient could not bear.
            fails = (abs(seen[-1] @ weights - parts[-1]) > allowed).any() or (
                abs(seen[-1]) @ abs(weights) > 1e13 * allowed
            ).any()
            if not anywhere(comm, fails):
                return weights
        weights = np.linalg.lstsq(np.vstack(seen), np.vstack(parts), rcond=1e-13)[0]
    return None
