"""The solution's size, level and length scales, as graphs in the parameters that are fitted to the pilot solves."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.choices import warn
from ..core.numerics import rms
from ..mesh.domain import Domain, Points
from ..mesh.fields import fields_of, is_mixed
from ..mesh.simplices import REACH, distances
from ..mesh.spaces import degree_of
from ..prior.calculus import is_rate, partial
from ..prior.graph import ONE, ZERO, Node, Symbol, apply, constant, leaf, substitute, symbols, total
from ..problem.equations import Equations
from ..problem.inputs import normalised_parameters
from .pilot import Pilot

# A scale follows a parameter only if it changes with it clearly: by more than a factor of 2 across the range,
# and by more than the pilots scatter.
_LEAST_SLOPE = 0.4
_ABOVE_SCATTER = 1.5
_LEAST_SPREAD = 1e-9  # of the mean: less is the solver's rounding


@dataclass(frozen=True)
class Scales:
    """Fits over the parameters. Each list holds a constant, then one slope per parameter.

    `log_size` and `log_frequency` are linear in the normalised parameters. A component's `offset` is linear in the
    raw ones. `axis_frequency` is the typical wave number along each axis. In a mixed space, `log_ratios` has for each
    component its size over `log_size`.
    """

    log_size: list[float]
    log_frequency: list[float]
    offset: list[list[float]]
    axis_frequency: list[float]
    log_ratios: list[list[float]] = field(default_factory=list)

    @staticmethod
    def _exponential(fit: list[float], domain: Domain) -> Node:
        level, *slopes = fit
        trend = total(t * slope for t, slope in zip(normalised_parameters(domain), slopes))
        return apply("exp", level + trend)

    def _ratio(self, domain: Domain, component: int) -> Node:
        return self._exponential(self.log_ratios[component], domain) if self.log_ratios else ONE

    def size(self, domain: Domain, component: int = 0) -> Node:
        """Return how far a component's field strays from its offset."""
        return self._exponential(self.log_size, domain) * self._ratio(domain, component)

    def frequency(self, domain: Domain) -> Node:
        """Return the inverse of the length over which the solution varies."""
        return self._exponential(self.log_frequency, domain)

    def sensitivity(self, row: Node, domain: Domain, pace: float = 0.0) -> Node:
        """Return how much a row would change if u did so by its own size, at its own length and at some `pace`."""
        size = self._exponential(self.log_size, domain)
        frequency = self.frequency(domain)
        offsets = self.offsets()

        def typical(symbol: Symbol) -> Node | None:
            if symbol.kind != "u":
                return None
            own = self.size(domain, symbol.entry)
            if not symbol.axes:
                return offsets[symbol.entry] + 0.5 * own
            return 0.5 * own * frequency if len(symbol.axes) == 1 and not is_rate(symbol) else ZERO

        changes = []
        for symbol in symbols([row], "u"):
            in_space = frequency ** (len(symbol.axes) - is_rate(symbol)) * self._ratio(domain, symbol.entry)
            changes.append(partial(row, symbol) * (in_space * pace if is_rate(symbol) else in_space))
        norm = apply("sqrt", total(change * change for change in substitute(changes, typical)))
        return size * apply("where", norm, norm, 1)

    def offsets(self) -> list[Node]:
        """Return each component's mean level."""
        offsets = []
        for level, *slopes in self.offset:
            trend = total(leaf("mu", j) * slope for j, slope in enumerate(slopes))
            offsets.append(constant(level) + trend)
        return offsets


def _rounded(values: Any, unit: float = 1.0) -> Any:
    """Round to a grid, so that the ranks' and the solver's rounding errors do not change the prior."""
    unit = 2.0 ** np.floor(np.log2(unit / 256))
    return (np.round(np.asarray(values) / unit) * unit).tolist()


def fit_logarithm(values: np.ndarray, pilots: list[Pilot], equations: Equations) -> list[float]:
    """Fit the logarithm of one value per pilot linearly in the normalised parameters, if their slopes matter."""
    x = np.array([pilot.points.x[0] for pilot in pilots])
    at = Points(x, _designs(pilots))
    t = equations.evaluate([ZERO, *normalised_parameters(equations.domain)], at)[:, 1:]
    logs = np.log(values)
    slopes = np.zeros(t.shape[1])
    count = t.shape[1]
    if count and len(values) >= 2 * count + 2:
        design = np.column_stack([np.ones(len(t)), t])
        slopes = np.linalg.lstsq(design, logs)[0][1:]
        scatter = np.std(logs - t @ slopes)
        is_slight = abs(slopes) < max(_LEAST_SLOPE, _ABOVE_SCATTER * scatter)
        slopes[is_slight] = 0
    return _rounded([np.mean(logs - t @ slopes), *slopes])


def _fit_offset(mu: np.ndarray, means: np.ndarray, spreads: np.ndarray) -> list[float]:
    """Fit a component's mean by a constant, or linearly if that brings it much closer."""
    centre = mu.mean(0)
    best = (np.inf, [0.0])
    count = mu.shape[1]
    has_enough_pilots = len(mu) >= 2 * count + 4
    for columns in (0, count) if has_enough_pilots else (0,):
        # The part that grows with the spread is left to the network, whose output is scaled by it.
        grows = [spreads] if spreads.max() > 10 * spreads.min() else []
        design = np.column_stack([np.ones(len(mu)), (mu - centre)[:, :columns], *grows])
        design /= spreads[:, None]
        norms = np.linalg.norm(design, axis=0)
        scaled, *_ = np.linalg.lstsq(design / norms, means / spreads)
        at_centre, *raw_slopes = (scaled / norms)[: 1 + columns]
        units = spreads.min() / np.ptp(mu[:, :columns], axis=0)
        slopes = [_rounded(slope, unit) for slope, unit in zip(raw_slopes, units)]
        level = _rounded(at_centre - centre[:columns] @ slopes, spreads.min())
        misses = (means - level - mu[:, :columns] @ slopes) / spreads
        miss = np.log(np.hypot(misses, 1)).mean()
        if miss < best[0] - 1:
            best = miss, [level, *slopes]
    return best[1]


def fit_scales(pilots: list[Pilot], equations: Equations) -> Scales:
    """Fit the scales to pilots. Each field of a mixed space has a size of its own."""
    space = equations.problem.space
    if not pilots or not is_mixed(space):
        return _fit_field(pilots, equations)
    fits = []
    log_ratios = []
    for part in fields_of(space):
        own = list(part.components)
        parts = [
            replace(p, values=p.values[:, own], gradients=p.gradients[:, own], hessians=p.hessians[:, own])
            for p in pilots
        ]
        fits.append(_fit_field(parts, equations))
        log_ratios += [np.subtract(fits[-1].log_size, fits[0].log_size).tolist()] * len(own)
    # A field of a lower degree, as a pressure, is a derivative of the others and looks rougher than they are.
    leading = [fit for fit, field in zip(fits, space) if degree_of(field) == degree_of(space)]
    fastest = max(leading, key=lambda fit: fit.log_frequency[0])
    offset = [level for fit in fits for level in fit.offset]
    return replace(fastest, log_size=fits[0].log_size, offset=offset, log_ratios=log_ratios)


def _fit_field(pilots: list[Pilot], equations: Equations) -> Scales:
    domain = equations.domain
    components = equations.components
    lowest = 2 / (domain.high - domain.low)
    if not pilots:
        warn(
            "Plain finite elements failed on this problem, so training assumes a solution of size 1. "
            "Check that it is well posed and that Newton can start from the values in u, or give scale=."
        )
        return Scales([0.0], [float(np.log(lowest.min()))], [[0.0]] * components, lowest.tolist())
    mu = _designs(pilots)
    means = np.array([pilot.values.mean(0) for pilot in pilots])
    spreads = np.array([_spread(pilot) for pilot in pilots])
    spreads[spreads == 0] = spreads.max() or 1.0
    offset = [_fit_offset(mu, column, spreads) for column in means.T]
    levels = np.column_stack([level + mu[:, : len(slopes)] @ slopes for level, *slopes in offset])
    off_the_level = np.sqrt(np.mean((means - levels) ** 2, axis=1))
    sizes = np.hypot(spreads, off_the_level)

    # The ratio of one derivative's size to the next lower one's is a wave number.
    slopes = np.sqrt([np.mean(pilot.gradients**2, axis=(0, 1)) for pilot in pilots])
    bends = np.sqrt([np.mean(pilot.hessians**2, axis=(0, 1)).sum(0) for pilot in pilots])
    slope = np.maximum(np.linalg.norm(slopes, axis=1), spreads * lowest.min())
    bend = np.linalg.norm(bends, axis=1)
    frequency = np.maximum(np.sqrt(bend / spreads), slope / spreads)
    by_axis = np.maximum(bends / slope[:, None], slopes / spreads[:, None])
    by_axis = np.maximum(by_axis, lowest)
    axis_frequency = np.exp(_rounded(np.log(by_axis).mean(0)))

    log_size = fit_logarithm(sizes, pilots, equations)
    log_frequency = fit_logarithm(frequency, pilots, equations)
    return Scales(log_size, log_frequency, offset, axis_frequency.tolist())


def away_from(segments: np.ndarray, pilots: list[Pilot], domain: Domain) -> list[Pilot]:
    """Fade the derivatives out near corners, since singular terms spare the network those."""
    faded = []
    for pilot in pilots:
        distance = distances(pilot.points.x, segments).min(1)
        fade = (distance / np.hypot(distance, REACH * domain.size))[:, None, None]
        gradients = pilot.gradients * fade
        hessians = pilot.hessians * fade[..., None] ** 2
        faded.append(replace(pilot, gradients=gradients, hessians=hessians))
    return faded


def _designs(pilots: list[Pilot]) -> np.ndarray:
    return np.array([pilot.points.mu[0] for pilot in pilots])


def _spread(pilot: Pilot) -> float:
    mean = pilot.values.mean(0)
    return max(rms(pilot.values - mean), _LEAST_SPREAD * rms(mean))
