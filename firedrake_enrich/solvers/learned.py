"""The solutions of a `LearningSolver`, whose errors are distances from the plain solve on the same space."""

from __future__ import annotations

import abc
import functools
from typing import cast

import numpy as np

from ..discrete.trial import Method, State
from ..outputs.functional import Functional
from ..problem.outputs import Extreme, check_name
from ..problem.parameters import assigned
from ..reduced.goal import Estimate
from ..reduced.gradients import by_adjoints, cheap_outputs
from ..reduced.learner import Learner, Result
from ..solutions.approximation import Approximation
from ..solutions.errors import Errors
from ..solutions.gradient import by_differences
from ..solutions.scheme import Scheme
from ..solutions.solution import Solution
from ..support.choices import note
from ..support.parallel import anywhere
from ..support.watch import Watch


class LearningScheme(Scheme, abc.ABC):
    """What such a solution needs of its solver.

    Attributes
    ----------
    data_of_outputs
        Those that its outputs were computed with.
    """

    learner: Learner | None
    data_of_outputs: Watch

    def plain(self) -> Scheme:
        """Return the ordinary solve on the same space. Collective."""
        return self.cached("plain", lambda: Scheme(self.problem.without_outputs(), Method(), self.options, lazy=True))


class LearnedErrors(Errors):
    """Those in L2 and in the outputs come with the answer. Any other is measured by a solve on the mesh.

    The plain solve has the same limits in the data, so those do not count.
    """

    def __init__(self, solution: Approximation, scheme: LearningScheme, estimate: Estimate) -> None:
        super().__init__(solution)
        self._scheme = scheme
        self._estimate = estimate

    @functools.cached_property
    def _plain(self) -> Approximation:
        scheme = self._scheme.plain()
        with assigned(scheme.problem.parameters, self._solution.parameters):
            return Approximation(scheme, self._scheme.journal.run(scheme.solve_for_state))

    def total(self, norm: str = "L2") -> float:
        return self._estimate.relative_error if norm == "L2" else super().total(norm)

    def of_fields(self, norm: str) -> np.ndarray:
        known = self._estimate.of_fields
        return known if norm == "L2" and known is not None else super().of_fields(norm)

    def by_cell(self, norm: str) -> np.ndarray:
        if norm not in self._squares:
            self._check_present()
            squares = self._squares_beside(self._plain, norm)
            self._squares[norm] = self._adding_up_to(self.total(), squares) if norm == "L2" else squares
        return self._squares[norm]

    def of_output(self, name: str) -> np.ndarray:
        check_name(self._scheme.problem.outputs, name)
        return self._estimate.errors[name]


class LearnedSolution(Solution):
    """A solution whose unknowns are put together from the modes only once they are needed."""

    scheme: LearningScheme

    def __init__(self, scheme: LearningScheme, result: Result) -> None:
        self.scheme = scheme
        self.trial = scheme.trial
        self.stamp = scheme.seen
        self.known_rows = result.rows
        self._result = result
        self._data_of_outputs = scheme.data_of_outputs.values()
        self.errors = LearnedErrors(self, scheme, result.estimate)

    @functools.cached_property
    def state(self) -> State:  # type: ignore[override]
        return State(self._result.parameters, self._result.values(), self._result.iterations)

    @property
    def _learner(self) -> Learner:
        return cast(Learner, self.scheme.learner)

    def _functional(self, name: str) -> Functional:
        return self._learner.teacher.outputs[name]

    def pole(self, name: str) -> list[float] | None:
        problem = self.scheme.problem
        if not isinstance(problem.outputs[name], Extreme) or not self._functional(name).may_have_a_pole:
            return None
        with assigned(problem.parameters, self._result.parameters):
            return self._functional(name).pole(self.state)

    def _check_unchanged(self) -> None:
        super()._check_unchanged()
        if anywhere(self.space.comm, self.scheme.data_of_outputs.values() != self._data_of_outputs):
            raise ValueError("The data of an output have changed since this solution was computed. Solve again.")
        self.scheme.follow_changes()

    def _exact_slopes(self, name: str) -> np.ndarray:
        mu = self.scheme.problem.parameters
        at = self._result.parameters
        if (cheap := cheap_outputs(self._learner, name, at)) is not None:
            (centre,) = cheap([at])
            slopes = np.array([by_differences(mu, at, parameter, cheap, centre) for parameter in mu])
            if np.isfinite(slopes).all():
                return slopes
        note("The modes do not suffice for a gradient of '%s', so it takes adjoints.", name)
        return by_adjoints(self._learner, name, self._result)

    def _solved_again(self, name: str) -> np.ndarray:
        return self._functional(name)(self.scheme.plain().solve_for_state())
