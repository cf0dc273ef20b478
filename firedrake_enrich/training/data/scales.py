"""The solution's size, level and length scales, fitted over the parameters to the pilot solves."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...geometry.domain import Domain, Points
from ...geometry.segments import REACH, distances
from ...prior.graph import ZERO
from ...support.choices import warn
from ...support.numerics import rms
from ...symbolic.equations import Equations
from ...symbolic.inputs import normalised_parameters
from ...symbolic.scales import Scales
from .pilot import Pilot


def _rounded(values: Any, unit: float = 1.0) -> Any:
    """Round to a grid, so that the ranks' and the solver's rounding errors do not change the prior."""
    unit = 2.0 ** np.floor(np.log2(unit / 256))
    return (np.round(np.asarray(values) / unit) * unit).tolist()


def fit_logarithm(values: np.ndarray, pilots: list[Pilot], equations: Equations) -> list[float]:
    """Fit the logarithm of one value per pilot linearly in the normalised parameters, if their slopes matter."""
    at = Points(np.array([s.points.x[0] for s in pilots]), np.array([s.points.mu[0] for s in pilots]))
    t = equations.evaluate([ZERO, *normalised_parameters(equations.domain)], at)[:, 1:]
    logs = np.log(values)
    slopes = np.zeros(t.shape[1])
    if len(values) >= 2 * t.shape[1] + 2 and t.shape[1]:
        design = np.column_stack([np.ones(len(t)), t])
        slopes = np.linalg.lstsq(design, logs)[0][1:]
        scatter = np.std(logs - t @ slopes)
        slopes[abs(slopes) < max(0.4, 1.5 * scatter)] = 0
    return _rounded([np.mean(logs - t @ slopes), *slopes])


def _fit_offset(mu: np.ndarray, means: np.ndarray, spreads: np.ndarray) -> list[float]:
    """Fit a component's mean by a constant, or linearly if that brings it much closer."""
    centre = mu.mean(0)
    best = (np.inf, [0.0])
    for columns in (0, mu.shape[1]) if len(mu) >= 2 * mu.shape[1] + 4 else (0,):
        # The part that grows with the spread is left to the network, whose output is scaled by it.
        grows = [spreads] if spreads.max() > 10 * spreads.min() else []
        design = np.column_stack([np.ones(len(mu)), (mu - centre)[:, :columns], *grows]) / spreads[:, None]
        norms = np.linalg.norm(design, axis=0)
        fit = (np.linalg.lstsq(design / norms, means / spreads)[0] / norms)[: 1 + columns]
        slopes = [_rounded(slope, spreads.min() / np.ptp(column)) for slope, column in zip(fit[1:], mu.T)]
        level = _rounded(fit[0] - centre[:columns] @ slopes, spreads.min())
        miss = np.log(np.hypot((means - level - mu[:, :columns] @ slopes) / spreads, 1)).mean()
        if miss < best[0] - 1:
            best = miss, [level, *slopes]
    return best[1]


def fit_scales(pilots: list[Pilot], equations: Equations) -> Scales:
    """Fit the scales to pilots."""
    domain = equations.domain
    components = equations.components
    lowest = 2 / (domain.high - domain.low)
    if not pilots:
        warn(
            "Plain finite elements failed on this problem, so training assumes a solution of size 1. "
            "Check that it is well posed and that Newton can start from the values in u, or give scale=."
        )
        return Scales([0.0], [float(np.log(lowest.min()))], [[0.0]] * components, lowest.tolist())
    mu = np.array([s.points.mu[0] for s in pilots])
    means = np.array([s.values.mean(0) for s in pilots])
    spreads = np.array([max(rms(s.values - m), 1e-9 * rms(m)) for s, m in zip(pilots, means)])
    spreads[spreads == 0] = spreads.max() or 1.0
    offset = [_fit_offset(mu, column, spreads) for column in means.T]
    levels = np.column_stack([fit[0] + mu[:, : len(fit) - 1] @ fit[1:] for fit in offset])
    sizes = np.hypot(spreads, np.sqrt(np.mean((means - levels) ** 2, axis=1)))
    slopes = np.array([np.sqrt(np.mean(s.gradients**2, axis=(0, 1))) for s in pilots])
    bends = np.array([np.sqrt(np.mean(s.hessians**2, axis=(0, 1)).sum(0)) for s in pilots])
    slope = np.maximum(np.linalg.norm(slopes, axis=1), spreads * lowest.min())
    along = np.maximum(np.maximum(bends / slope[:, None], slopes / spreads[:, None]), lowest)
    frequency = np.maximum(np.sqrt(np.linalg.norm(bends, axis=1) / spreads), slope / spreads)
    axis_frequency = np.exp(_rounded(np.log(along).mean(0))).tolist()
    log_size, log_frequency = (fit_logarithm(values, pilots, equations) for values in (sizes, frequency))
    return Scales(log_size, log_frequency, offset, axis_frequency)


def away_from(segments: np.ndarray, pilots: list[Pilot], domain: Domain) -> list[Pilot]:
    """Fade the derivatives out near corners, since singular terms spare the network those."""
    faded = []
    for pilot in pilots:
        distance = distances(pilot.points.x, segments).min(1)
        fade = (distance / np.hypot(distance, REACH * domain.size))[:, None, None]
        faded.append(replace(pilot, gradients=pilot.gradients * fade, hessians=pilot.hessians * fade[..., None] ** 2))
    return faded
