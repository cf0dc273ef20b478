"""Learned runs as a `Prior`: their modes, under a network of the parameters and the time."""

import math
from collections.abc import Sequence

import numpy as np

from ..bridge.prior import Prior
from ..geometry.domain import Domain
from ..prior.graph import Node, apply, leaf
from ..prior.separation import Factors
from ..problem.parameters import TIME
from ..problem.problem import Problem
from ..stepping.run import Run
from ..symbolic.inputs import normalised_parameters
from ..symbolic.signals import Signals
from .memory import Memory
from .priors import as_prior

_INSTANT = 1 / 200  # of the span: the clocks of the network run evenly for so long, and then logarithmically
_MOST_CLOCKS = 4
_SAMPLES_OF_A_LEVEL = 257


def _clock(share: Node) -> Node:
    """Map the share of the span that has passed since an event to [-1, 1]. Diffusion is smooth in its logarithm."""
    passed = apply("where", apply("lt", 0, share), share, 0)
    return apply("log", 1 + passed * (1 / _INSTANT)) * (2 / math.log(1 + 1 / _INSTANT)) - 1


def _inputs(problem: Problem, domain: Domain, signals: Signals) -> list[Node]:
    span = problem.span
    *parameters, _ = normalised_parameters(domain)
    since_the_start = (leaf("mu", len(parameters)) - span.start) * (1 / span.length)
    rows = np.tile(domain.middle, (_SAMPLES_OF_A_LEVEL, 1))
    rows[:, -1] = np.linspace(span.start, span.end, len(rows))
    clocks = []
    for level, values in zip(signals.levels, Factors(signals.levels)(rows).T):
        changes = np.diff(np.sign(values))
        for sign in (1, -1):
            if (sign * changes > 0).any():
                clocks.append(_clock(level * float(sign / np.ptp(values))))
    return [*parameters, _clock(since_the_start), *clocks[:_MOST_CLOCKS]]


def _positions(run: Run, count: int, generator: np.random.Generator) -> np.ndarray:
    """Return some of a run's times and its end. Half lie evenly, and half evenly on the clock since the last event."""
    grid = run.grid
    times = grid.times[1:-1]
    if not len(times):
        return np.array([len(grid)])
    events = np.append(grid.times[0], grid.switches)
    since = times - events[np.searchsorted(events, times) - 1]
    evenly = grid.sizes[:-1]
    on_the_clock = evenly / (since + _INSTANT * grid.length)
    chances = evenly / evenly.sum() + on_the_clock / on_the_clock.sum()
    chosen = generator.choice(len(times), min(count, len(times)), replace=False, p=chances / 2)
    return np.append(1 + chosen, len(grid))


def prior_of_runs(
    problem: Problem, signals: Signals, modes: np.ndarray, runs: Sequence[Run], examples: int, seed: int = 0
) -> Prior:
    """Return the prior of a problem at an instant, fitted to about so many `examples` from some runs. Collective."""
    generator = np.random.default_rng(seed)
    found = []
    for run in runs:
        for position in _positions(run, examples // len(runs), generator):
            found.append((run.design | {TIME: float(run.grid.times[position])}, run.values[position]))
    inputs = _inputs(problem, problem.domain(whole=False), signals)
    return as_prior(problem, Memory(modes, accepted=len(runs), examples=found), seed, inputs)
