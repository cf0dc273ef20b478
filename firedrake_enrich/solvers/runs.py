"""What the solvers' runs are compared with, and the steps that a tolerance needs. All collective."""

import functools
import math
from dataclasses import replace

import numpy as np

from ..bridge.nesting import Nesting
from ..bridge.prior import Prior
from ..geometry.refinement import refine
from ..problem.problem import Problem
from ..reduced.goal import Goal, excess_at_the_end
from ..solutions.reference import SHRINK, reference_of
from ..solutions.run_errors import Yardstick
from ..solutions.scheme import Scheme
from ..solutions.timeline import Timeline
from ..stepping.grid import Grid
from ..stepping.run import Run
from ..stepping.schedule import reference_tableau
from ..support.choices import note
from ..support.parallel import global_rms
from .run_learning import LearningRuns

_TOLERANCE_OF_A_FINE_REFERENCE = 1e-7  # below what any trained modes reach
_FIRST_STEPS = 8
_MOST_STEPS = 4096
_SHARE_OF_TIME = 0.1  # of the tolerance, of which the estimate's safety factors leave under a third
_LEAST_GAIN = 1.3  # by halving; with less the error is rounding


def outdoes_the_space(problem: Problem, prior: Prior | None) -> bool:
    """Say whether a prior has finite element modes that a problem's space cannot hold."""
    if prior is None or (modes := prior.element_modes) is None:
        return False
    nesting = Nesting.of(prior, problem.mesh)
    return nesting is None or nesting.is_split or modes.degree > problem.degree


def _beyond_the_modes(scheme: Scheme) -> Scheme:
    """Return plain finite elements of a higher degree on the mesh of a prior's modes, which learn from those."""
    problem = scheme.problem
    prior = scheme.method.prior
    assert prior is not None and prior.element_modes is not None
    note("Errors are estimated on the mesh of the prior's modes, since no coarser space could check those.")
    nesting = Nesting.of(prior, problem.mesh)
    mesh = problem.mesh if nesting is None else nesting.refined(problem.mesh)
    while nesting is None and mesh.comm.allreduce(mesh.cell_set.size) < len(prior.element_modes.cells):
        mesh = refine(mesh)
    finer = problem.restated(mesh, max(prior.element_modes.degree + 1, problem.degree + 2), SHRINK)
    options = replace(scheme.options, solver_parameters={}, options_prefix=None, near_nullspace=None, steps=None)
    options = replace(options, tableau=reference_tableau(options))
    return LearningRuns(finer, options, Goal(_TOLERANCE_OF_A_FINE_REFERENCE, None))


class FinerSpace(Yardstick):
    """That of a run on a fixed space: a finer one, with finer steps."""

    def _reference(self) -> Scheme:
        scheme = self.timeline.scheme
        if outdoes_the_space(scheme.problem, scheme.method.prior):
            return scheme.cached("beyond the modes", functools.partial(_beyond_the_modes, scheme))
        return reference_of(scheme)


def _excess(coarse: Timeline, fine: Timeline, goal: Goal) -> float:
    """Return how many tolerances two runs of one scheme are apart."""
    if (name := goal.output) is None:
        space = coarse.scheme.problem.space
        comm = space.mesh().comm
        times = coarse.run.grid.times
        own, finer = (timeline.at(times[-1]).interpolate(space).dat.data_ro for timeline in (coarse, fine))
        largest = max(global_rms(comm, row) for row in coarse.run.values)
        return excess_at_the_end(global_rms(comm, own - finer), global_rms(comm, finer), largest, goal.tolerance)
    end = float(coarse.run.grid.times[-1])
    own, finer = (timeline.history(name) for timeline in (coarse, fine))
    largest = math.hypot(*finer.peaks())
    at_the_peak = math.hypot(*(own.peaks() - finer.peaks(between_steps=True)))
    at_the_end = math.hypot(*(own.at(end) - finer.at(end)))
    return max(
        excess_at_the_end(at_the_peak, largest, largest, goal.tolerance),
        excess_at_the_end(at_the_end, math.hypot(*finer.at(end)), largest, goal.tolerance),
    )


class StepChoice:
    """Doubles the steps until their error is a small share of a `goal`, and remembers how many that took.

    Attributes
    ----------
    excess
        By how many tolerances the last run differs from one with finer steps.
    """

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self._steps = _FIRST_STEPS
        self.excess = 0.0

    def _tried(self, scheme: Scheme, grid: Grid) -> Run:
        runs = scheme.run(grid), scheme.run(scheme.schedule.finer(grid))
        self.excess = _excess(Timeline(scheme, runs[0]), Timeline(scheme, runs[1]), self._goal)
        return runs[0]

    def run(self, scheme: Scheme) -> Run:
        """Return the present design's run. With the user's own steps, only their `excess` is measured."""
        scheme.check_design()
        if scheme.options.steps is not None:
            return self._tried(scheme, scheme.usual_grid())
        previous = math.inf
        while True:
            run = self._tried(scheme, scheme.schedule.own(self._steps))
            over = self.excess / _SHARE_OF_TIME
            has_stalled = self._steps > _MOST_STEPS // 16 and _LEAST_GAIN * self.excess > previous
            if over <= 1 or self._steps >= _MOST_STEPS or has_stalled:
                return run
            previous = self.excess
            doublings = np.clip(np.ceil(np.log2(min(over, _MOST_STEPS)) / run.order), 1, 3)
            self._steps = min(self._steps * 2 ** int(doublings), _MOST_STEPS)
            note("The tolerance needs %d steps, and more at the start and at each switch.", self._steps)
