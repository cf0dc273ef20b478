"""The solutions of a `LearningSolver`, whose errors are distances from the plain solve on the same space."""

from __future__ import annotations

import functools
from typing import Protocol, cast

import numpy as np

from ..discrete.trial import State
from ..problem.outputs import Extreme, check_name
from ..problem.parameters import assigned
from ..reduced.learner import Learner, Result
from ..support.parallel import anywhere
from ..support.watch import Snapshot, Watch
from .errors import Errors
from .gradient import by_differences, gradient
from .solution import Origin, Solution


class LearningOrigin(Origin, Protocol):
    """What such a solution needs of its solver."""

    learner: Learner | None
    data_of_outputs: Watch

    def follow_changes(self) -> None: ...


class LearnedErrors(Errors):
    """Those in L2 and in the outputs come with the answer. Any other is measured by a solve on the mesh."""

    def __init__(self, solution: LearnedSolution, result: Result) -> None:
        super().__init__(solution)
        self._estimate = result.estimate
        self._outputs = result.rows

    def total(self, norm: str = "L2") -> float:
        """Return the relative error."""
        if norm == "L2":
            return self._estimate.relative_error
        return float(np.sqrt(self._solution.trial.space.mesh().comm.allreduce(self.by_cell(norm).sum())))

    def by_cell(self, norm: str) -> np.ndarray:
        """Return its square in each of this rank's cells."""
        solution = self._solution
        if norm not in self._squares:
            self._check_present()
            with solution.trial.holding(solution.state):
                self._finer = self._finer or solution.solver.reference().solve_present()
                squares = abs(solution.distance(self._finer, norm).by_cell())
            if norm == "L2" and (measured := solution.trial.space.mesh().comm.allreduce(squares.sum())):
                squares *= self.total() ** 2 / measured
            self._squares[norm] = squares
        return self._squares[norm]

    def of_output(self, name: str) -> np.ndarray:
        """Return the absolute error in each of an output's rows."""
        check_name(self._outputs, name)
        return self._estimate.errors[name]

    def warn_of_limits(self, norm: str = "L2") -> None:
        """The plain solve has the same limits, so they do not count."""


class LearnedSolution(Solution):
    """A solution whose unknowns are put together from the modes only once they are needed."""

    solver: LearningOrigin

    def __init__(self, solver: LearningOrigin, result: Result) -> None:
        self.solver = solver
        self.trial = solver.trial
        self.snapshot = cast(Snapshot, solver.seen)
        self._result = result
        self._data_of_outputs = solver.data_of_outputs.values()
        self.errors = LearnedErrors(self, result)

    @functools.cached_property
    def state(self) -> State:  # type: ignore[override]
        return State(self._result.parameters, self._result.values(), self._result.iterations)

    def rows(self, name: str) -> np.ndarray:
        """Return an output as an array."""
        check_name(self._result.rows, name)
        return self._result.rows[name]

    def pole(self, name: str) -> list[float] | None:
        """Return a place where the expression of an extreme grows without bound, if there is one."""
        problem = self.solver.problem
        if not isinstance(problem.outputs[name], Extreme):
            return None
        quantity = cast(Learner, self.solver.learner).teacher.quantities[name]
        if not quantity.may_have_a_pole:
            return None
        with assigned(problem.parameters, self._result.parameters):
            return quantity.pole(self.state.values)

    def slopes(self, name: str) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives of an output."""
        solver = self.solver
        at = self._result.parameters
        if anywhere(solver.problem.mesh.comm, solver.data_of_outputs.values() != self._data_of_outputs):
            raise ValueError("The data of an output have changed since this solution was computed. Solve again.")
        solver.follow_changes()
        learner = cast(Learner, solver.learner)
        mu = solver.problem.parameters
        rows = self.rows(name)

        def exact() -> np.ndarray:
            if learner.suits_differences(name, at):
                # A Galerkin output is its own Lagrangian, so these are as good as the solution and the adjoint.
                cheap = functools.partial(learner.unchecked_outputs, name)
                (centre,) = cheap([at])
                slopes = np.array([by_differences(mu, at, parameter, cheap, centre) for parameter in mu])
                if np.isfinite(slopes).all():
                    return slopes
            values, adjoints = learner.with_adjoints(name, self._result)
            solver.problem.follow_changes()
            return learner.teacher.derivatives(name, values, adjoints)

        def computed(instances: list[dict[str, float]]) -> np.ndarray:
            found = []
            for instance in instances:
                with assigned(mu, instance):
                    found.append(learner.teacher.quantities[name](solver.reference().solve_present().state.values))
            return np.array(found)

        with assigned(mu, at):
            movers = solver.movers(self.state), learner.teacher.quantities[name].movers(self.state.values)
            return gradient(mu, at, name, rows, exact, computed, *movers)
