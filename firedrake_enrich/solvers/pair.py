"""Designs that two degrees have learned on one mesh, with that mesh's own error in their estimates. All collective."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np

from ..bridge.prior import Prior
from ..discrete.sizes import FieldSizes
from ..problem.parameters import Instance
from ..problem.rough_data import DataLimit, rough_data
from ..reduced.goal import Goal
from ..solutions.errors import Errors
from ..solutions.solution import Solution
from ..support.numerics import slices
from .interface import Outcome
from .learned import LearnedSolution
from .learning import LearningSolver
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
        gaps = np.nan_to_num(self._pair.sizes.relative(gap, values))
        self._of_fields["L2"] = (self._trust.factor(None) * gaps) ** 2
        return self._combined(None, math.hypot(*gaps), [own.total() for own in self._learned])

    def _combined(self, target: str | None, gap: Any, of_learning: list[Any]) -> Any:
        factor = self._trust.factor(target)
        if not of_learning:
            return factor * gap
        of_high, of_low = of_learning
        return factor * gap + (of_high + min(factor, 1.0) * of_low)

    def total(self, norm: str = "L2") -> float:
        return self._in_l2 if norm == "L2" else super().total(norm)

    def by_cell(self, norm: str) -> np.ndarray:
        if norm not in self._squares:
            squares = self._squares_beside(self._lower, norm)
            self._of_fields[norm] = self._of_fields[norm] * self._trust.factor(None) ** (2 if norm == "L2" else 1)
            self._squares[norm] = (
                self._adding_up_to(self._in_l2, squares) if norm == "L2" else self._trust.factor(None) * squares
            )
        return self._squares[norm]

    def of_output(self, name: str) -> np.ndarray:
        rows = self._solution.rows(name)
        if self._solution.pole(name):
            return np.full(len(rows), np.inf)
        floor = self._trust.floors.get(name, 0.0) * np.linalg.norm(rows)
        gap = np.maximum(abs(rows - self._lower.rows(name)), floor)
        return self._combined(name, gap, [own.of_output(name) for own in self._learned])


class Pair:
    """A `LearningSolver` for each of two `degrees`, with a `goal` and further `arguments`. The high one answers.

    Attributes
    ----------
    trust
        What the solutions from now on make of their gaps.
    """

    def __init__(
        self, degrees: Degrees, trust: Trust, goal: Goal, prior: Prior | None = None, **arguments: Any
    ) -> None:
        self.degrees = degrees
        self.trust = trust
        self.low = LearningSolver(degrees.low, *goal, **arguments)
        self.high = LearningSolver(degrees.high, *goal, prior, **arguments)

    @functools.cached_property
    def sizes(self) -> FieldSizes:
        """The norms of the high degree."""
        return FieldSizes(self.degrees.high.space)

    @property
    def data_limit(self) -> DataLimit:
        """As for `Errors`."""
        return self.high.for_present_data("rough data", lambda: rough_data(self.degrees.high))

    def _paired(self, solution: Solution | Exception, lower: Solution | Exception) -> Solution | Exception:
        if isinstance(solution, Exception):
            return solution
        if isinstance(lower, Exception):
            return lower
        solution.errors = PairedErrors(solution, lower, self)
        return solution

    def study(self, instances: list[Instance], ensemble: fd.Ensemble | None = None) -> Iterator[Outcome]:
        """Yield each design's position with its solution or its failure. All members of an `ensemble` get all."""
        if ensemble is not None:
            solutions = (solver.solve_many(instances, ensemble) for solver in (self.high, self.low))
            yield from enumerate(itertools.starmap(self._paired, zip(*solutions)))
            return
        for some in slices(len(instances), _DESIGNS_AT_ONCE):
            lower = dict(self.low.study(instances[some]))
            for position, outcome in self.high.study(instances[some]):
                yield some.start + position, self._paired(outcome, lower.pop(position))
