"""Fits values in one region by its singular functions and by Gaussians, which grow narrower where the misfit is.

It is adaptive multilevel approximation by radial basis functions (Floater and Iske, 1996), with one least-squares
problem for all levels.
"""

import itertools
import math
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...prior.graph import Node
from ...prior.modes import Features
from ...support.numerics import TINY
from .sampling import FittingPoints

_WIDTH = 1.25  # in spacings: wider Gaussians are too nearly dependent, and narrower ones show their lattice
_MARGIN = {2: 3.6, 3: 2.6}  # in spacings, by which a lattice reaches beyond its points
_COARSEST_ACROSS = {2: 6, 3: 5}  # spacings across a compact region
_MOST_ALONG = 40  # spacings of the coarsest lattice along a thin one
_SAMPLES_PER_SPACING = 1.6  # with fewer, Gaussians could oscillate between the points
_MOST_FEATURES = 5000
_MOST_LEVELS = 10
_WORTH_REFINING = 0.2  # of the squared misfit has to lie where the points allow a further level
_MARKED = 0.9  # of that, as in Dörfler's marking
_RIDGES = 1e-13 * 10.0 ** np.arange(12)  # each is added until Cholesky's method succeeds
_ROUNDS = 3  # further rounds win back what squaring the matrix and the ridge have lost
_COST_EXPONENT = 1.6  # the time of a fit grows as this power of its features
_PROGRESS = 0.7  # of the error two fits earlier
_AS_GOOD = 1.15  # more features have to earn the time that they cost in every solver


class Patience(NamedTuple):
    """No finer fit is begun under the `tolerance`, once `stop` is set, or if it would end after the `deadline`."""

    tolerance: float
    deadline: float
    stop: threading.Event


class GaussianFit(NamedTuple):
    """`features` with their ``[feature, column]`` `weights`, and the root mean square misfit at held-out points."""

    features: Features
    weights: torch.Tensor
    error: float


class _Lattices:
    """Nested lattices, each with the boxes in which it is in use."""

    def __init__(self, places: FittingPoints) -> None:
        self._x = x = places.points.x
        self._origin = x.min(0)
        dimension = x.shape[1]
        volume = np.sum(places.spacing[~places.held_out] ** dimension)
        across = volume ** (1 / dimension) / _COARSEST_ACROSS[dimension]
        self._coarsest = max(across, np.ptp(x, axis=0).max() / _MOST_ALONG)
        finest = _SAMPLES_PER_SPACING * places.spacing
        self._deepest = np.log2(self._coarsest / finest).clip(0, _MOST_LEVELS)
        self._levels = np.zeros(len(x), dtype=int)
        steps = np.array(list(itertools.product(range(-4, 6), repeat=dimension)))
        self._stencil = steps[np.linalg.norm(steps - 0.5, axis=1) <= _MARGIN[dimension]]

    def _boxes(self, level: int) -> np.ndarray:
        return ((self._x - self._origin) * 2**level / self._coarsest).astype(int)

    def refine(self, misfits: np.ndarray) -> bool:
        """Give a further level to the boxes that hold most of the squared misfits, and say whether there were any."""
        gains = np.where(self._levels + 1 <= self._deepest, misfits, 0)
        if gains.sum() <= _WORTH_REFINING * misfits.sum():
            return False
        order = np.argsort(-gains)
        count = np.searchsorted(np.cumsum(gains[order]), _MARKED * gains.sum()) + 1
        marked = order[:count]
        next_levels = self._levels[marked] + 1
        for level in np.unique(next_levels):
            _, boxes = np.unique(self._boxes(level), axis=0, return_inverse=True)
            inside = np.isin(boxes, boxes[marked[next_levels == level]])
            self._levels[inside] = np.maximum(self._levels[inside], level)
        return True

    def features(self, functions: Sequence[Node]) -> Features:
        """Return some functions, and the Gaussians of all levels."""
        centres = []
        widths = []
        for level in range(self._levels.max() + 1):
            # Well inside a finer level this one adds nothing, but the coarsest keeps the others small.
            in_use = (self._levels == level) | (level == 0)
            boxes = np.unique(self._boxes(level)[in_use], axis=0)
            around = boxes[:, None] + self._stencil
            nodes = np.unique(around.reshape(-1, boxes.shape[1]), axis=0)
            centres.append(self._origin + nodes * self._coarsest / 2**level)
            widths.append(np.full(len(nodes), _WIDTH * self._coarsest / 2**level))
        return Features(tuple(functions), _on_cpu(np.concatenate(centres)), _on_cpu(np.concatenate(widths)))


def _on_cpu(array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array, device="cpu")


def _least_squares(features: Features, places: FittingPoints, values: np.ndarray) -> tuple[torch.Tensor, np.ndarray]:
    """Return the ``[feature, column]`` weights, and each point's weighted squared misfit."""
    x = _on_cpu(places.points.x)
    weights = _on_cpu(places.weights)[:, None]
    used = _on_cpu(~places.held_out)
    misses = _on_cpu(values) * weights
    gram = x.new_zeros(len(features), len(features))
    tiles = []
    for rows, columns, (table,) in features.tiles(x, ((),)):
        table = table * weights[rows]
        tiles.append((rows, columns, table))
        known = table[used[rows]]
        gram[columns[:, None], columns] += known.T @ known
    scale = gram.diagonal().clamp(min=TINY).rsqrt()[:, None]
    gram *= scale.T * scale
    for ridge in _RIDGES:
        gram.diagonal().add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not failed:
            break
    solution = x.new_zeros(len(features), values.shape[1])
    for _ in range(_ROUNDS):
        moments = torch.zeros_like(solution)
        for rows, columns, table in tiles:
            moments[columns] += table.T @ (misses[rows] * used[rows, None])
        step = torch.cholesky_solve(moments * scale, factor) * scale
        solution += step
        for rows, columns, table in tiles:
            misses[rows] -= table @ step[columns]
    return solution, misses.square().sum(1).numpy()


def fit_region(places: FittingPoints, values: np.ndarray, functions: Sequence[Node], patience: Patience) -> GaussianFit:
    """Fit ``[point, column]`` values."""
    lattices = _Lattices(places)
    features = lattices.features(functions)
    fits: list[GaussianFit] = []
    while True:
        began = time.perf_counter()
        weights, misfits = _least_squares(features, places, values)
        seconds = time.perf_counter() - began
        held_out = places.held_out
        error = math.sqrt(misfits[held_out].sum() / np.sum(places.weights[held_out] ** 2))
        fits.append(GaussianFit(features, weights, error))
        has_stalled = len(fits) > 2 and error > _PROGRESS * fits[-3].error
        if error <= patience.tolerance or has_stalled or not lattices.refine(misfits):
            break
        finer = lattices.features(functions)
        growth = len(finer) / len(features)
        end = time.perf_counter() + seconds * growth**_COST_EXPONENT
        if len(finer) > _MOST_FEATURES or patience.stop.is_set() or end > patience.deadline:
            break
        features = finer
    least = min(fit.error for fit in fits)
    return next(fit for fit in fits if fit.error <= _AS_GOOD * least)
