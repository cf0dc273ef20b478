"""Fits the modes' coefficients over the parameters: one layer of sines, and a last layer by least squares."""

from dataclasses import dataclass

import numpy as np

_MOST_NEURONS = 1000
_RIDGES = 10.0 ** np.arange(-13, -1.0)
_FACTOR = 1.45


@dataclass(frozen=True)
class Fit:
    """The layers as ``[neuron, input + 1]`` matrices, and the `error` at samples that were left out one by one.

    The first layer's frequencies are standard normal numbers times the matrix `waves`.
    """

    first: np.ndarray
    last: np.ndarray
    error: float
    waves: np.ndarray


def _fitted(t: np.ndarray, values: np.ndarray, waves: np.ndarray, seed: int) -> Fit:
    rng = np.random.default_rng(seed)
    neurons = min(2 * len(t) + 20, _MOST_NEURONS)
    first = np.column_stack([rng.standard_normal((neurons, t.shape[1])) @ waves, rng.uniform(-np.pi, np.pi, neurons)])
    features = np.column_stack([np.sin(t @ first[:, :-1].T + first[:, -1]), np.ones(len(t))])
    left, singular, right = np.linalg.svd(features, full_matrices=len(t) > neurons)
    squares = np.pad(singular**2, (0, len(t) - len(singular)))
    projected = left.T @ values
    options = []
    for ridge in (_RIDGES * singular[0]) ** 2:
        lost = ridge / (squares + ridge)
        misses = (left * lost) @ projected / (left**2 @ lost)[:, None]
        options.append((float(np.sqrt(np.mean(np.sum(misses**2, axis=1)))), ridge))
    error, ridge = min(options) if len(t) > 1 else (0.0, options[0][1])
    last = (right.T * (singular / (singular**2 + ridge))) @ projected[: len(singular)]
    return Fit(first, last.T, error, waves)


def _aligned(fit: Fit, t: np.ndarray) -> np.ndarray:
    """Return frequencies as high as before, but low in the directions along which the coefficients hardly vary."""
    slopes = (
        np.cos(t[:200] @ fit.first[:, :-1].T + fit.first[:, -1])[:, None] * fit.first[:, :-1].T @ fit.last[:, :-1].T
    )
    squares, directions = np.linalg.eigh(np.einsum("pim,pjm->ij", slopes, slopes))
    shares = (squares / (squares.max() or 1)).clip(1e-6, None) ** 0.25
    return np.linalg.norm(fit.waves, 2) * (directions * shares) @ directions.T


def fit_coefficients(t: np.ndarray, values: np.ndarray, seed: int, earlier: Fit | None = None) -> Fit:
    """Fit ``[sample, mode]`` values at points of [-1, 1]**p. The search for frequencies starts from `earlier`."""
    best = _fitted(t, values, np.eye(t.shape[1]) if earlier is None else earlier.waves, seed)
    if len(t) < 4:
        return best
    if t.shape[1] > 1:
        best = min(best, _fitted(t, values, _aligned(best, t), seed), key=lambda fit: fit.error)
    for factor in (_FACTOR, 1 / _FACTOR):
        start = best
        for _ in range(5):
            if (trial := _fitted(t, values, best.waves * factor, seed)).error >= 0.9 * best.error:
                break
            best = trial
        if best is not start:
            break
    return best


def fit_growth(t: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Fit the logarithm of some `sizes` by a constant and a slope for each input, which takes power laws out."""
    sizes = np.maximum(sizes, 1e-2 * np.median(sizes))
    design = np.column_stack([np.ones(len(t)), t])
    return np.linalg.lstsq(design, np.log(np.where(sizes > 0, sizes, sizes.max() or 1)))[0]
