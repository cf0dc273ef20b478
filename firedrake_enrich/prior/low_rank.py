"""Low-rank approximation: orthogonal bases, their truncation, and the points that determine their coefficients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.linalg

from ..core.numerics import TINY

_MOST_RANK = 320  # beyond it, a combination costs more than a pass of the network
_SAMPLE_GROWTH = 1.7  # geometric, so that all factorisations cost a few times the last
_SAMPLES_PER_RANK = 1.6  # with so many, the rank has stopped growing
_SPARE = 8  # further samples and sensors, for a very low rank
_VALUES_PER_RANK = 3  # with fewer, the rank would be that of the table and not of the function


def interpolation_points(basis: np.ndarray) -> np.ndarray:
    """Return a row per orthonormal column, at which interpolation is stable: Q-DEIM (Drmač and Gugercin, 2016)."""
    _, pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)
    return pivots[: basis.shape[1]]


class GappyPod:
    """Finds a function's coefficients in a basis from its values at a few sensors (Everson and Sirovich, 1995).

    The basis spans the function at some `designs`, whose flattened ``[point, component]`` `values` are given.

    Attributes
    ----------
    mixing
        The ``[basis function, design]`` combinations that are orthonormal.
    sensors
        The numbers of the points to read.
    """

    def __init__(self, designs: np.ndarray, values: np.ndarray, components: int) -> None:
        basis, triangle = np.linalg.qr(values.T)
        rank = len(triangle)
        self.designs = designs
        self.mixing = scipy.linalg.solve_triangular(triangle, np.eye(rank)).T
        # Some points determine the coefficients, and the others show a misfit.
        points = len(basis) // components
        spare = min(points, _SPARE + int(0.5 * rank))  # beyond interpolation, so that a misfit can show
        others = np.random.default_rng(0).choice(points, spare, replace=False)
        self.sensors = np.union1d(interpolation_points(basis) // components, others)
        self._at_sensors = basis.reshape(points, components, rank)[self.sensors].reshape(-1, rank)
        self._inverse = np.linalg.pinv(self._at_sensors)
        self._to_all_points = np.sqrt(len(basis) / max(len(self._at_sensors) - rank, 1))

    def __call__(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients for ``[design, value]`` readings, and the relative misfit that each suggests."""
        coefficients = readings @ self._inverse.T
        misses = np.linalg.norm(readings - coefficients @ self._at_sensors.T, axis=1)
        sizes = np.linalg.norm(coefficients, axis=1).clip(min=TINY)
        return coefficients, misses * self._to_all_points / sizes

    @classmethod
    def sampled(
        cls, draw: Callable[[int], np.ndarray], evaluate: Callable[[np.ndarray], np.ndarray], accuracy: float, most: int
    ) -> Self | None:
        """Draw designs until at most `most` span the others. `evaluate` gives ``[design, point, component]``."""
        designs = draw(24)
        values = evaluate(designs)
        while True:
            table = values.reshape(len(designs), -1)
            sizes = np.linalg.norm(table, axis=1).clip(min=TINY)
            triangle, order = scipy.linalg.qr(table.T / sizes, mode="r", pivoting=True)
            rank = int((abs(triangle.diagonal()) > accuracy).sum())
            if not rank or rank > min(most, _MOST_RANK, table.shape[1] // _VALUES_PER_RANK):
                return None
            if _SAMPLES_PER_RANK * rank + _SPARE <= len(designs):
                return cls(designs[order[:rank]], table[order[:rank]], values.shape[2])
            more = draw(int(_SAMPLE_GROWTH * len(designs)) - len(designs))
            designs = np.vstack([designs, more])
            values = np.concatenate([values, evaluate(more)])
