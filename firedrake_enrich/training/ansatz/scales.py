"""The solution's size, level and length scales, fitted over the parameters to the pilot solves."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...bridge.equations import Equations
from ...bridge.inputs import normalised_parameters
from ...geometry.domain import Domain, Points
from ...geometry.grading import REACH, distances
from ...prior.graph import ZERO, Node, apply, constant, leaf, total
from .pilot import Snapshot


@dataclass(frozen=True)
class Scales:
    """Fits over the parameters. Each list holds a constant, then one slope per parameter.

    `log_size` and `log_frequency` are linear in the normalised parameters. A component's `offset` is linear in the
    raw ones. `axis_frequency` is the typical wave number along each axis.
    """

    log_size: list[float]
    log_frequency: list[float]
    offset: list[list[float]]
    axis_frequency: list[float]

    @staticmethod
    def _exponential(fit: list[float], domain: Domain) -> Node:
        return apply("exp", fit[0] + total(t * slope for t, slope in zip(normalised_parameters(domain), fit[1:])))

    def size(self, domain: Domain) -> Node:
        """Return how far the solution strays from its offset."""
        return self._exponential(self.log_size, domain)

    def frequency(self, domain: Domain) -> Node:
        """Return the inverse of the length over which the solution varies."""
        return self._exponential(self.log_frequency, domain)

    def offsets(self) -> list[Node]:
        """Return each component's mean level."""
        return [
            constant(fit[0]) + total(leaf("mu", j) * slope for j, slope in enumerate(fit[1:])) for fit in self.offset
        ]


def _rounded(values: Any, unit: float = 1.0) -> Any:
    """Round to a grid, so that the ranks' and the solver's rounding errors do not change the prior."""
    unit = 2.0 ** np.floor(np.log2(unit / 256))
    return (np.round(np.asarray(values) / unit) * unit).tolist()


def fit_logarithm(values: np.ndarray, snapshots: list[Snapshot], equations: Equations) -> list[float]:
    """Fit the logarithm of one value per snapshot linearly in the normalised parameters, if their slopes matter."""
    at = Points(np.array([s.points.x[0] for s in snapshots]), np.array([s.points.mu[0] for s in snapshots]))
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


def rms(values: np.ndarray) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def fit_scales(snapshots: list[Snapshot], equations: Equations) -> Scales:
    """Fit the scales to snapshots."""
    domain = equations.domain
    components = equations.components
    lowest = 2 / (domain.high - domain.low)
    if not snapshots:
        warnings.warn(
            "Plain finite elements failed on this problem, so training assumes a solution of size 1. "
            "Check that it is well posed and that Newton can start from the values in u, or give scale=.",
            stacklevel=5,
        )
        return Scales([0.0], [float(np.log(lowest.min()))], [[0.0]] * components, lowest.tolist())
    mu = np.array([s.points.mu[0] for s in snapshots])
    means = np.array([s.values.mean(0) for s in snapshots])
    spreads = np.array([max(rms(s.values - m), 1e-9 * rms(m)) for s, m in zip(snapshots, means)])
    spreads[spreads == 0] = spreads.max() or 1.0
    offset = [_fit_offset(mu, column, spreads) for column in means.T]
    levels = np.column_stack([fit[0] + mu[:, : len(fit) - 1] @ fit[1:] for fit in offset])
    sizes = np.hypot(spreads, np.sqrt(np.mean((means - levels) ** 2, axis=1)))
    slopes = np.array([np.sqrt(np.mean(s.gradients**2, axis=(0, 1))) for s in snapshots])
    bends = np.array([np.sqrt(np.mean(s.hessians**2, axis=(0, 1)).sum(0)) for s in snapshots])
    slope = np.maximum(np.linalg.norm(slopes, axis=1), spreads * lowest.min())
    along = np.maximum(np.maximum(bends / slope[:, None], slopes / spreads[:, None]), lowest)
    frequency = np.maximum(np.sqrt(np.linalg.norm(bends, axis=1) / spreads), slope / spreads)
    axis_frequency = np.exp(_rounded(np.log(along).mean(0))).tolist()
    log_size, log_frequency = (fit_logarithm(values, snapshots, equations) for values in (sizes, frequency))
    return Scales(log_size, log_frequency, offset, axis_frequency)


def away_from(segments: np.ndarray, snapshots: list[Snapshot], domain: Domain) -> list[Snapshot]:
    """Fade the derivatives out near corners, since singular terms spare the network those."""
    faded = []
    for snapshot in snapshots:
        distance = distances(snapshot.points.x, segments).min(1)
        fade = (distance / np.hypot(distance, REACH * domain.size))[:, None, None]
        faded.append(
            replace(snapshot, gradients=snapshot.gradients * fade, hessians=snapshot.hessians * fade[..., None] ** 2)
        )
    return faded
