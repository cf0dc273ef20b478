"""Fits values in one region by its singular functions and by Gaussians, which grow narrower where the misfit is."""

import itertools
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ...prior.graph import Node
from ...prior.modes import Features

_WIDTH = 1.25  # in spacings: wider Gaussians are too nearly dependent, and narrower ones show their lattice
_MARGIN = {2: 3.6, 3: 2.6}
_SAMPLES_PER_SPACING = 1.6
_MOST_FEATURES = 5000
_MOST_LEVELS = 10
_RIDGE = 1e-13


@dataclass(frozen=True)
class Samples:
    """``[point, column]`` `values` with their `weights`, the `spacing` of points there, and which are `held_out`."""

    x: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    spacing: np.ndarray
    held_out: np.ndarray


class _Lattices:
    """Nested lattices, each with the boxes in which it is in use."""

    def __init__(self, samples: Samples) -> None:
        self._x = samples.x
        self._origin = samples.x.min(0)
        dimension = samples.x.shape[1]
        volume = np.sum(samples.spacing[~samples.held_out] ** samples.x.shape[1])
        self._coarsest = max(volume ** (1 / dimension) / {2: 6, 3: 5}[dimension], np.ptp(samples.x, axis=0).max() / 40)
        self._deepest = np.log2(self._coarsest / (_SAMPLES_PER_SPACING * samples.spacing)).clip(0, _MOST_LEVELS)
        self.levels = np.zeros(len(samples.x), dtype=int)
        steps = np.array(list(itertools.product(range(-4, 6), repeat=dimension)))
        self._stencil = steps[np.linalg.norm(steps - 0.5, axis=1) <= _MARGIN[dimension]]

    def _boxes(self, level: int) -> np.ndarray:
        return ((self._x - self._origin) * 2**level / self._coarsest).astype(int)

    def refine(self, misfits: np.ndarray) -> bool:
        """Give a further level to the boxes that hold most of the squared misfits, and say whether there were any."""
        gains = np.where(self.levels + 1 <= self._deepest, misfits, 0)
        if gains.sum() <= 0.2 * misfits.sum():
            return False
        order = np.argsort(-gains)
        marked = order[: np.searchsorted(np.cumsum(gains[order]), 0.9 * gains.sum()) + 1]
        before = self.levels.copy()
        for level in np.unique(before[marked]) + 1:
            _, boxes = np.unique(self._boxes(level), axis=0, return_inverse=True)
            inside = np.isin(boxes, boxes[marked[before[marked] == level - 1]])
            self.levels[inside] = np.maximum(self.levels[inside], level)
        return True

    def gaussians(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the centres and the widths."""
        centres = []
        widths = []
        for level in range(self.levels.max() + 1):
            # Well inside a finer level this one adds nothing, but the coarsest keeps the others small.
            boxes = np.unique(self._boxes(level)[(self.levels == level) | (level == 0)], axis=0)
            nodes = np.unique((boxes[:, None] + self._stencil).reshape(-1, boxes.shape[1]), axis=0)
            centres.append(self._origin + nodes * self._coarsest / 2**level)
            widths.append(np.full(len(nodes), _WIDTH * self._coarsest / 2**level))
        return torch.tensor(np.concatenate(centres), device="cpu"), torch.tensor(np.concatenate(widths), device="cpu")


def _least_squares(features: Features, samples: Samples) -> tuple[torch.Tensor, np.ndarray]:
    """Return the ``[feature, column]`` weights, and each point's weighted squared misfit."""
    x, values, weights, used = (
        torch.tensor(array, device="cpu") for array in (samples.x, samples.values, samples.weights, ~samples.held_out)
    )
    gram = x.new_zeros(len(features), len(features))
    tiles = []
    misses = values * weights[:, None]
    for rows, columns, (table,) in features.tiles(x, ((),)):
        table = table * weights[rows, None]
        tiles.append((rows, columns, table))
        gram[columns[:, None], columns] += (known := table[used[rows]]).T @ known
    scale = gram.diagonal().clamp(min=1e-300).rsqrt()
    gram *= scale * scale[:, None]
    for ridge in _RIDGE * 10.0 ** np.arange(12):
        gram.diagonal().add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not failed:
            break
    solution = x.new_zeros(len(features), values.shape[1])
    for _ in range(3):  # further rounds win back what squaring the matrix and the ridge have lost
        moments = torch.zeros_like(solution)
        for rows, columns, table in tiles:
            moments[columns] += table.T @ (misses[rows] * used[rows, None])
        solution += (step := torch.cholesky_solve(moments * scale[:, None], factor) * scale[:, None])
        for rows, columns, table in tiles:
            misses[rows] -= table @ step[columns]
    return solution, misses.square().sum(1).numpy()


def fit_region(
    samples: Samples, functions: Sequence[Node], tolerance: float, deadline: float, stop: threading.Event
) -> tuple[Features, torch.Tensor, float]:
    """Return features, their weights, and the root mean square misfit at the held-out points.

    No finer fit is begun that would end after the `deadline`, a reading of ``time.perf_counter``, nor once `stop`
    is set.
    """
    lattices = _Lattices(samples)
    fits = list[tuple[Features, torch.Tensor, float]]()
    last = 0.0
    while len(features := Features(tuple(functions), *lattices.gaussians())) <= _MOST_FEATURES or not fits:
        began = time.perf_counter()
        if fits and (stop.is_set() or began + last * (len(features) / len(fits[-1][0])) ** 1.6 > deadline):
            break
        weights, misfits = _least_squares(features, samples)
        held_out = samples.held_out
        last = time.perf_counter() - began
        error = float(np.sqrt(misfits[held_out].sum() / np.sum(samples.weights[held_out] ** 2)))
        fits.append((features, weights, error))
        stalled = len(fits) > 2 and error > 0.7 * fits[-3][2]
        if error <= tolerance or stalled or not lattices.refine(misfits):
            break
    # More features have to earn the time that they cost in every solver.
    return next(fit for fit in fits if fit[2] <= 1.15 * min(fit[2] for fit in fits))
