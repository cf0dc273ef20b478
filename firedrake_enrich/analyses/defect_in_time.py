"""The error that a `Defect` leaves in a trajectory, where it adds up over time. All collective."""

from __future__ import annotations

import itertools
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from ..core.internals import RepeatedAssembly, set_unknowns
from ..core.parallel import anywhere
from ..fem.defect import Correction
from ..fem.dirichlet import Dirichlet
from ..fem.linear import LinearSystem
from ..fem.model import Model
from ..fem.options import Options
from ..fem.results import Approximation, Result
from ..mesh.fields import count_unknowns
from ..mesh.quadrature import with_quadrature
from ..problem.parameters import assigned

_STEPS_OF_AN_ERROR = 24


class _ErrorEquation:
    """Backward Euler steps of M e′ + K e = -d, for the error e of a `model` that its defect d causes."""

    def __init__(self, model: Model) -> None:
        self._model = model
        problem = model.problem
        self._state = fd.Function(problem.space)
        self._error = fd.Function(problem.space)
        self._rate = fd.Constant(1)
        stiffness, storage = (ufl.replace(form, {problem.unknown: self._state}) for form in problem.matrices)
        matrix = with_quadrature(stiffness + self._rate * storage, model.quadrature_degree)
        stored = with_quadrature(self._rate * ufl.action(storage, self._error), model.quadrature_degree)
        self._fixed = Dirichlet(problem).fixed
        self._system = LinearSystem(matrix, self._fixed, Options(nullspace=model.options.nullspace), True)
        self._stored = RepeatedAssembly(stored, problem.space)

    def step(self, result: Result, begin: float, end: float, error: np.ndarray) -> Correction:
        """Return the error at the end, in the unknowns of a result."""
        model = self._model
        problem = model.problem
        middle = (begin + end) / 2
        state = result.state(middle)
        self._rate.assign(1 / (end - begin))
        self._state.assign(Approximation(result, middle).interpolate(problem.space))
        with assigned(problem.instant.parameters, state.parameters):
            weight = 1.0
            if model.method.weighted and model.trial.prior is not None:
                weight = model.trial.prior.values_in(problem.space)().ravel() + state.lift

            def solve(load: np.ndarray) -> np.ndarray:
                return self._system.solve(load / weight, np.zeros(len(self._fixed)))[0] / weight

            set_unknowns(self._error, weight * error)
            earlier = solve(weight * self._stored()) if anywhere(problem.comm, error.any()) else error
            return model.defect().correction(state, solve, earlier) or Correction(earlier, 0 * error)


def corrected(result: Result) -> Result:
    """Add what the quadrature has missed of jumps and peaks, by a few long steps."""
    model = result.model
    if not model.defect():
        return result
    equation = model.cached("error equation", lambda: _ErrorEquation(model))
    grid = result.states.labels
    telling = [grid.time_of(label) for label in grid.telling()]
    some = np.linspace(0, len(grid), _STEPS_OF_AN_ERROR).astype(int)
    times = np.unique([*grid.times[some], *grid.switches, *grid.times[grid.nearest(telling)]])
    found = [Correction(*np.zeros((2, count_unknowns(model.problem.space))))]
    for begin, end in itertools.pairwise(times.tolist()):
        found.append(equation.step(result, begin, end, found[-1].step))
    steps, kink_errors = np.swapaxes(found, 0, 1)
    if not anywhere(model.problem.comm, steps.any()):
        return result
    states = result.states.on_mesh()
    hats = np.array([np.interp(grid.times, times, unit) for unit in np.eye(len(times))])
    better = Result(model, replace(states, rows=states.rows + hats.T @ steps))
    better.kink_errors = kink_errors[np.isin(times, grid.times[grid.nearest(telling)])].max(0)
    return better
