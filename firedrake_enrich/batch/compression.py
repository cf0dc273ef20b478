"""Writes a prior, for any parameter values, as a combination of itself at a few.

All that a linear solve needs of the prior is linear in it. So each further design takes the network at a few points
alone, which give the coefficients and show how well those fit.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

_MOST_RANK = 320
_SAMPLES_PER_RANK = 1.6
_POINTS_PER_RANK = 1.5


class Compression:
    """A basis of the prior.

    Attributes
    ----------
    instances, mixing
        Parameter values, and the ``[basis function, instance]`` combinations of the prior at them.
    points
        The numbers of the points at which a design's prior is read.
    """

    def __init__(self, instances: np.ndarray, values: np.ndarray, width: int) -> None:
        basis, triangle = np.linalg.qr(values.T)
        self.instances = instances
        self.mixing = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle))).T
        # Points that determine the coefficients, and as many again as it takes to see a misfit.
        pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: len(triangle)] // width
        count = len(basis) // width
        more = np.random.default_rng(0).choice(count, min(count, 8 + int((_POINTS_PER_RANK - 1) * len(pivots))), False)
        self.points = np.union1d(pivots, more)
        self._seen = basis.reshape(count, width, -1)[self.points].reshape(-1, len(triangle))
        self._inverse = np.linalg.pinv(self._seen)
        self._spread = np.sqrt(len(basis) / (len(self._seen) - len(triangle) + 1e-9))

    def __call__(self, glimpses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients for ``[instance, value]`` glimpses, and the relative misfit that each suggests."""
        coefficients = glimpses @ self._inverse.T
        misses = np.linalg.norm(glimpses - coefficients @ self._seen.T, axis=1) * self._spread
        return coefficients, misses / np.linalg.norm(coefficients, axis=1).clip(min=1e-300)


def compress(
    draw: Callable[[int], np.ndarray], evaluate: Callable[[np.ndarray], np.ndarray], accuracy: float, most: int
) -> Compression | None:
    """Sample a prior until at most `most` instances span it. `evaluate` gives ``[instance, point, component]``."""
    instances = draw(0)
    values = None
    count = 24
    while True:
        more = evaluate(new := draw(count - len(instances)))
        instances = np.vstack([instances, new])
        values = more if values is None else np.concatenate([values, more])
        table = values.reshape(count, -1)
        triangle, order = scipy.linalg.qr(
            table.T / np.linalg.norm(table, axis=1).clip(min=1e-300), mode="r", pivoting=True
        )
        rank = int((abs(triangle.diagonal()) > accuracy).sum())
        if not rank or rank > min(most, _MOST_RANK, table.shape[1] // 3):
            return None
        if _SAMPLES_PER_RANK * rank + 8 <= count:
            return Compression(instances[order[:rank]], table[order[:rank]], values.shape[2])
        count = int(1.7 * count)
