"""A network from the parameters to the coefficients of modes: POD-NN (Hesthaven and Ubbiali, 2018).

Its one layer of sines has random frequencies (Rahimi and Recht, 2007), so its last layer is a ridge regression. The
ridge and the frequencies are those with the least leave-one-out error, which a linear fit has in closed form.
Samples of one trajectory are left out together, since their neighbours in time say nothing of another design.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch

from ..core.numerics import padded
from .element_modes import ElementModes
from .graph import Node, apply, leaf, total
from .model import NetworkModel
from .networks import Perceptron

_RIDGES = 10.0 ** np.arange(-13, -1.0)  # relative to the largest singular value
_FREQUENCY_STEP = 1.45  # by which a search tries higher and lower frequencies
_DAMPING = 0.25  # the power of a direction's squared slope: the slopes are those of a rough fit
_LEAST_SIZE = 1e-2  # of the median, so that a solution that happens to vanish does not tilt the fit of the sizes


@dataclass(frozen=True)
class Fit:
    """The layers as ``[neuron, input + 1]`` matrices, and the `error` at samples that were left out one by one.

    The first layer's frequencies are standard normal numbers times the matrix `waves`.
    """

    first: np.ndarray
    last: np.ndarray
    error: float
    waves: np.ndarray


def _phases(first: np.ndarray, t: np.ndarray) -> np.ndarray:
    return t @ first[:, :-1].T + first[:, -1]


def _fitted(t: np.ndarray, values: np.ndarray, waves: np.ndarray, seed: int, groups: Sequence[np.ndarray]) -> Fit:
    rng = np.random.default_rng(seed)
    count, inputs = t.shape
    neurons = min(2 * count + 20, 1000)  # each fit costs the cube of this
    frequencies = rng.standard_normal((neurons, inputs)) @ waves
    first = np.column_stack([frequencies, rng.uniform(-np.pi, np.pi, neurons)])
    features = np.column_stack([np.sin(_phases(first, t)), np.ones(count)])
    left, singular, right = np.linalg.svd(features, full_matrices=count > neurons)
    squares = padded(singular**2, count)
    projected = left.T @ values

    def left_out_error(ridge: float) -> float:
        lost = ridge / (squares + ridge)
        weighted = left * lost
        misses = weighted @ projected
        if not groups:
            misses /= (left**2 @ lost)[:, None]
        try:
            for group in groups:
                misses[group] = np.linalg.solve(weighted[group] @ left[group].T, misses[group])
        except np.linalg.LinAlgError:
            return np.inf
        return float(np.sqrt(np.mean(np.sum(misses**2, axis=1))))

    ridges = (_RIDGES * singular[0]) ** 2
    error = 0.0
    ridge = ridges[0]
    if count > 1:
        error, ridge = min(zip(map(left_out_error, ridges), ridges))
    filtered = singular / (singular**2 + ridge)
    last = (right.T * filtered) @ projected[: len(singular)]
    return Fit(first, last.T, error, waves)


def _aligned(fit: Fit, t: np.ndarray) -> np.ndarray:
    """Return frequencies as high as before, but low outside the active subspace (Constantine, 2015)."""
    cosines = np.cos(_phases(fit.first, t[:200]))
    frequencies = fit.first[:, :-1]
    amplitudes = fit.last[:, :-1]
    slopes = cosines[:, None] * frequencies.T @ amplitudes.T
    squares, directions = np.linalg.eigh(np.einsum("pim,pjm->ij", slopes, slopes))
    activities = (squares / (squares.max() or 1)).clip(min=1e-6)  # so that no direction is lost for good
    return np.linalg.norm(fit.waves, 2) * (directions * activities**_DAMPING) @ directions.T


def fit_coefficients(t: np.ndarray, values: np.ndarray, seed: int, groups: Sequence[np.ndarray] = ()) -> Fit:
    """Fit ``[sample, mode]`` values at points of [-1, 1]**p.

    `groups` split the samples into those that are left out together.
    """
    count, inputs = t.shape
    fitted = functools.partial(_fitted, t, values, seed=seed, groups=groups)
    best = fitted(np.eye(inputs))
    if count < 4:
        return best
    if inputs > 1:
        best = min(best, fitted(_aligned(best, t)), key=lambda fit: fit.error)
    for factor in (_FREQUENCY_STEP, 1 / _FREQUENCY_STEP):
        start = best
        for _ in range(5):
            trial = fitted(best.waves * factor)
            if trial.error >= 0.9 * best.error:
                break
            best = trial
        if best is not start:
            break
    return best


class Growth(NamedTuple):
    """A size whose logarithm is linear in the normalised parameters. Dividing by it takes power laws out."""

    level: float
    slopes: np.ndarray

    @classmethod
    def fitted(cls, t: np.ndarray, sizes: np.ndarray) -> Self:
        """Fit some `sizes` at ``[sample, input]`` points."""
        sizes = np.maximum(sizes, _LEAST_SIZE * np.median(sizes))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        design = np.column_stack([np.ones(len(t)), t])
        level, *slopes = np.linalg.lstsq(design, np.log(sizes))[0]
        return cls(float(level), np.array(slopes))

    def at(self, t: np.ndarray) -> np.ndarray:
        """Return a column of sizes."""
        return np.exp(self.level + t @ self.slopes)[:, None]

    def graph(self, inputs: Sequence[Node]) -> Node:
        """Return the size as a graph."""
        trend = total(t * slope for t, slope in zip(inputs, self.slopes.tolist()))
        return apply("exp", self.level + trend)


def pod_network(
    dimension: int,
    inputs: Sequence[Node],
    growth: Growth,
    fit: Fit,
    modes: ElementModes,
) -> NetworkModel:
    """Return the prior of some `modes`. Their coefficients are the `growth` times the outputs of `fit`."""
    size = growth.graph(inputs)
    outputs = [size * leaf("w", mode) for mode in range(len(fit.last))]
    network = Perceptron((len(inputs), len(fit.first), len(fit.last)))
    weights = torch.from_numpy(np.append(fit.first, fit.last))
    return NetworkModel(dimension, tuple(inputs), network, tuple(outputs), weights, modes)
