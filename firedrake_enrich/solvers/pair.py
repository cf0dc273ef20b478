"""Designs that two degrees have learned on one mesh, with that mesh's own error in their estimates. All collective."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np

from ..problem.rough_data import rough_data
from ..reduced.basis import lumped_mass
from ..reduced.goal import Goal
from ..reduced.memory import Instance
from .errors import Errors
from .learned import LearnedSolution
from .learning import LearningSolver
from .solution import Solution
from .survey import Degrees, Trust

_DESIGNS_AT_ONCE = 1024  # the low degree's solutions wait for the high one's


class PairedErrors(Errors):
    """A multiple of the gap to the solution of the `lower` degree, and what both lack of their plain solves."""

    def __init__(self, solution: Solution, lower: Solution, pair: Pair) -> None:
        super().__init__(solution)
        self._lower = lower
        self._pair = pair
        self._trust = pair.trust
        self._learned = [own.errors for own in (solution, lower) if isinstance(own, LearnedSolution)]
        self.data_limit = pair.data_limit

    @functools.cached_property
    def _in_l2(self) -> float:
        values = self._solution.state.values
        gap = values - self._pair.degrees.raised(self._lower.state.values)
        squares = self._pair.degrees.mesh.comm.allreduce(np.array([gap, values]) ** 2 @ self._pair.mass)
        relative = math.sqrt(squares[0] / (squares[1] or np.finfo(float).tiny))
        return self._combined(None, relative, [own.total() for own in self._learned])

    def _combined(self, target: str | None, gap: Any, of_learning: list[Any]) -> Any:
        factor = self._trust.factor(target)
        return factor * gap + (of_learning[0] + min(factor, 1.0) * of_learning[1] if of_learning else 0.0)

    def total(self, norm: str = "L2") -> float:
        """Return the relative error."""
        if norm == "L2":
            return self._in_l2
        return math.sqrt(self._pair.degrees.mesh.comm.allreduce(self.by_cell(norm).sum()))

    def by_cell(self, norm: str) -> np.ndarray:
        """Return its square in each of this rank's cells."""
        if norm not in self._squares:
            with self._solution.trial.holding(self._solution.state):
                squares = abs(self._solution.distance(self._lower, norm).by_cell())
            measured = self._pair.degrees.mesh.comm.allreduce(squares.sum())
            scale = self.total() ** 2 / (measured or 1.0) if norm == "L2" else self._trust.factor(None)
            self._squares[norm] = scale * squares
        return self._squares[norm]

    def of_output(self, name: str) -> np.ndarray:
        """Return the absolute error in each of an output's rows."""
        rows = self._solution.rows(name)
        if self._solution.pole(name):
            return np.full(len(rows), np.inf)
        gap = np.maximum(abs(rows - self._lower.rows(name)), self._trust.floors.get(name, 0.0) * np.linalg.norm(rows))
        return self._combined(name, gap, [own.of_output(name) for own in self._learned])

    def warn_of_limits(self, norm: str = "L2") -> None:
        """Warn of what a finer space would not mend."""
        if self.data_limit[0] and self.data_limit[0] > 3 * self.total(norm):
            warnings.warn(f"The estimate is for the data as given. {self.data_limit[1]}", stacklevel=3)


class Pair:
    """A `LearningSolver` for each of two `degrees`, with a `goal` and further `arguments`. The high one answers.

    Attributes
    ----------
    trust
        What the solutions from now on make of their gaps.
    """

    def __init__(self, degrees: Degrees, trust: Trust, goal: Goal, prior: Any = None, **arguments: Any) -> None:
        self.degrees = degrees
        self.trust = trust
        self.low = LearningSolver(degrees.low, *goal, **arguments)
        self.high = LearningSolver(degrees.high, *goal, prior, **arguments)

    @functools.cached_property
    def mass(self) -> np.ndarray:
        """The lumped mass matrix of the high degree."""
        return lumped_mass(self.degrees.high.space)

    @property
    def data_limit(self) -> tuple[float, str]:
        """As for `Errors`."""
        return self.high.for_present_data("rough data", lambda: rough_data(self.degrees.high))

    def _paired(self, solution: Solution | Exception, lower: Solution | Exception) -> Solution | Exception:
        if isinstance(solution, Exception):
            return solution
        if isinstance(lower, Exception):
            return lower
        solution.errors = PairedErrors(solution, lower, self)
        return solution

    def study(
        self, instances: list[Instance], ensemble: fd.Ensemble | None = None
    ) -> Iterator[tuple[int, Solution | Exception]]:
        """Yield each design's position with its solution or its failure. All members of an `ensemble` get all."""
        if ensemble is not None:
            solutions = (solver.solve_many(instances, ensemble) for solver in (self.high, self.low))
            yield from enumerate(itertools.starmap(self._paired, zip(*solutions)))
            return
        for start in range(0, len(instances), _DESIGNS_AT_ONCE):
            some = instances[start : start + _DESIGNS_AT_ONCE]
            lower = dict(self.low.study(some))
            for position, outcome in self.high.study(some):
                yield start + position, self._paired(outcome, lower.pop(position))
