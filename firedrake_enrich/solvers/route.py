"""What the two routes of `AdaptiveSolver` share."""

import abc
import math
from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd

from ..problem.parameters import Instance
from ..problem.problem import Problem
from ..problem.rough_data import DataLimit
from ..reduced.goal import Goal, excess_at_the_end
from ..solutions.run_solution import RunSolution
from ..solutions.solution import Solution
from ..support.numerics import ratio

_LARGEST_ESTIMATE = 1e300  # of an output that is zero; only a pole has an infinite one


class Verdict(NamedTuple):
    """The best `solution` that a route found, its `estimate`, and if that is too large any known `cause`."""

    solution: Solution
    estimate: float
    data_limit: DataLimit
    cause: str = ""


class Route(abc.ABC):
    """A way to a `goal` on spaces of at most `max_unknowns`. All methods are collective.

    Attributes
    ----------
    safety
        A design is accepted once this many times its estimate is within the tolerance.
    """

    safety: float

    def __init__(self, problem: Problem, goal: Goal, max_unknowns: int) -> None:
        self._problem = problem
        self._goal = goal
        self._cap = max_unknowns

    def _estimate(self, solution: Solution) -> float:
        """Return a solution's relative error in what the goal is for."""
        if (name := self._goal.output) is None:
            return solution.errors.total()
        error = math.hypot(*solution.errors.of_output(name))
        size = math.hypot(*solution.rows(name))
        if error == math.inf:
            return error
        if not isinstance(solution, RunSolution):
            return min(ratio(error, size), _LARGEST_ESTIMATE)
        peak = math.hypot(*solution.peaks(name))
        at_the_peak = ratio(math.hypot(*solution.errors.of_peaks(name)), peak)
        return min(max(at_the_peak, excess_at_the_end(error, size, peak, 1)), _LARGEST_ESTIMATE)

    def accepts(self, estimate: float) -> bool:
        """Say whether an estimate meets the goal. Not collective."""
        return self.safety * estimate <= self._goal.tolerance

    @abc.abstractmethod
    def solve_present(self) -> Verdict:
        """Solve at the values that the parameters have now."""

    @abc.abstractmethod
    def study(
        self, instances: list[Instance], ensemble: fd.Ensemble | None = None
    ) -> Iterator[tuple[int, Verdict | Exception]]:
        """Yield each design's position with its result. All members of an `ensemble` pass all designs, and get all."""
