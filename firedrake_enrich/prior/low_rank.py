"""Low-rank approximation: orthogonal bases, their truncation, and the points that determine their coefficients."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from ..support.numerics import TINY

_MOST_RANK = 320  # beyond it, a combination costs more than a pass of the network
_FIRST_SAMPLES = 24
_SAMPLE_GROWTH = 1.7  # geometric, so that all factorisations cost a few times the last
_SAMPLES_PER_RANK = 1.6  # with so many, the rank has stopped growing
_SPARE_SENSORS_PER_RANK = 0.5  # beyond interpolation, so that a misfit can show
_SPARE = 8  # further samples and sensors, for a very low rank
_VALUES_PER_RANK = 3  # with fewer, the rank would be that of the table and not of the function


def orthogonalised(
    values: np.ndarray, basis: np.ndarray, coordinates_of: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return what a vector has beyond the orthonormal rows of a `basis`, and its coordinates in them.

    It is Gram-Schmidt twice over, since one pass loses digits (Giraud, Langou and Rozložník, 2005).
    """
    coordinates = np.zeros(len(basis))
    for _ in range(2):
        step = coordinates_of(values)
        values = values - step @ basis
        coordinates = coordinates + step
    return values, coordinates


def interpolation_points(basis: np.ndarray) -> np.ndarray:
    """Return a row per orthonormal column, at which interpolation is stable: Q-DEIM (Drmač and Gugercin, 2016)."""
    _, pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)
    return pivots[: basis.shape[1]]


class Pod(NamedTuple):
    """``[snapshot, mode]`` `coefficients` of the rows of `modes`, and the root mean square `sizes` of those."""

    coefficients: np.ndarray
    modes: np.ndarray
    sizes: np.ndarray


def truncated_pod(snapshots: np.ndarray, tolerance: float, most: int) -> Pod:
    """Return the proper orthogonal decomposition of some rows, to a root mean square error (Sirovich, 1987)."""
    left, singular, modes = np.linalg.svd(snapshots, full_matrices=False)
    squares_left = np.cumsum(singular[::-1] ** 2)[::-1]
    tails = np.sqrt(squares_left / len(snapshots))
    count = int(np.clip((tails > tolerance).sum(), 1, most))
    sizes = singular[:count].clip(min=TINY) / math.sqrt(len(snapshots))
    return Pod((left * singular)[:, :count], modes[:count], sizes)


class GappyPod:
    """Finds a function's coefficients in a basis from its values at a few sensors (Everson and Sirovich, 1995).

    The basis spans the function at some `instances`, whose flattened ``[point, component]`` `values` are given.

    Attributes
    ----------
    mixing
        The ``[basis function, instance]`` combinations that are orthonormal.
    sensors
        The numbers of the points to read.
    """

    def __init__(self, instances: np.ndarray, values: np.ndarray, components: int) -> None:
        basis, triangle = np.linalg.qr(values.T)
        rank = len(triangle)
        self.instances = instances
        self.mixing = scipy.linalg.solve_triangular(triangle, np.eye(rank)).T
        # Some points determine the coefficients, and the others show a misfit.
        points = len(basis) // components
        spare = min(points, _SPARE + int(_SPARE_SENSORS_PER_RANK * rank))
        others = np.random.default_rng(0).choice(points, spare, replace=False)
        self.sensors = np.union1d(interpolation_points(basis) // components, others)
        self._at_sensors = basis.reshape(points, components, rank)[self.sensors].reshape(-1, rank)
        self._inverse = np.linalg.pinv(self._at_sensors)
        self._to_all_points = np.sqrt(len(basis) / max(len(self._at_sensors) - rank, 1))

    def __call__(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients for ``[instance, value]`` readings, and the relative misfit that each suggests."""
        coefficients = readings @ self._inverse.T
        misses = np.linalg.norm(readings - coefficients @ self._at_sensors.T, axis=1)
        sizes = np.linalg.norm(coefficients, axis=1).clip(min=TINY)
        return coefficients, misses * self._to_all_points / sizes

    @classmethod
    def sampled(
        cls, draw: Callable[[int], np.ndarray], evaluate: Callable[[np.ndarray], np.ndarray], accuracy: float, most: int
    ) -> Self | None:
        """Draw instances until at most `most` span the others. `evaluate` gives ``[instance, point, component]``."""
        instances = draw(_FIRST_SAMPLES)
        values = evaluate(instances)
        while True:
            table = values.reshape(len(instances), -1)
            sizes = np.linalg.norm(table, axis=1).clip(min=TINY)
            triangle, order = scipy.linalg.qr(table.T / sizes, mode="r", pivoting=True)
            rank = int((abs(triangle.diagonal()) > accuracy).sum())
            if not rank or rank > min(most, _MOST_RANK, table.shape[1] // _VALUES_PER_RANK):
                return None
            if _SAMPLES_PER_RANK * rank + _SPARE <= len(instances):
                return cls(instances[order[:rank]], table[order[:rank]], values.shape[2])
            more = draw(int(_SAMPLE_GROWTH * len(instances)) - len(instances))
            instances = np.vstack([instances, more])
            values = np.concatenate([values, evaluate(more)])
