"""The errors of a solution whose prior is made of finite element modes. All collective.

Such a prior knows details that no higher degree on the coarse mesh could check. So the solution is compared with one
on the modes' own mesh, whose error is estimated in turn.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..bridge.nesting import Nesting, element_modes
from ..bridge.prior import Prior
from ..geometry.cells import own_cells, whole
from ..geometry.refinement import descent_of
from ..problem.problem import Problem
from ..reduced.goal import Goal
from .base import Solver
from .errors import Errors
from .learning import can_learn
from .pair import Pair
from .solution import Solution
from .survey import Degrees, Survey, Trust

_LEAST_DEGREE = 3
_PROBES = 2
_TOLERANCE_OF_A_PROBE = 1e-6
_LEAST_TOLERANCE = 1e-8
_MOST_TOLERANCE = 3e-3


def outdoes_the_space(problem: Problem, prior: Prior | None) -> bool:
    """Say whether a prior has finite element modes that a problem's space cannot hold."""
    if (modes := element_modes(prior)) is None:
        return False
    nesting = Nesting.of(prior, problem.mesh)
    return nesting is None or nesting.is_split or modes.degree > problem.degree


def _pair_for(solver: Solver) -> Pair:
    problem = solver.problem
    prior = solver.method.prior
    nullspace = solver.options.nullspace
    nesting = Nesting.of(prior, problem.mesh)
    modes = element_modes(prior)
    assert modes is not None
    mesh = problem.mesh if nesting is None else nesting.refined(problem.mesh)
    degrees = Degrees(problem, mesh, max(_LEAST_DEGREE, modes.degree, problem.degree + 1))
    if not can_learn(problem, nullspace):
        return Pair(degrees, Trust(), Goal(_MOST_TOLERANCE, None), nullspace=nullspace)
    survey = Survey(degrees, problem.parameters.sample(_PROBES), None, _TOLERANCE_OF_A_PROBE)
    tolerance = float(np.clip(survey.error / 2, _LEAST_TOLERANCE, _MOST_TOLERANCE))
    return Pair(degrees, survey.trust, Goal(tolerance, None), prior)


class NestedErrors(Errors):
    """The distance to the solution on the modes' mesh, and that one's own error."""

    @functools.cached_property
    @no_annotations
    def finer(self) -> Solution:  # type: ignore[override]
        """The solution on the modes' mesh."""
        solution = self._solution
        self._check_present()
        self._outputs_differ = solution.outputs is not None and solution.outputs.changed()
        pair = solution.solver.for_present_data("pair", lambda: _pair_for(solution.solver))
        ((_, outcome),) = pair.study([solution.state.parameters])
        if isinstance(outcome, Exception):
            raise outcome
        self.data_limit = outcome.errors.data_limit
        return outcome

    def _on_own_cells(self, squares: np.ndarray) -> np.ndarray:
        mesh = self._solution.trial.space.mesh()
        if (descent := descent_of(self.finer.space.mesh(), mesh)) is None:
            return squares
        return np.bincount(descent.ancestors, whole(mesh.comm, squares))[own_cells(mesh)]

    @no_annotations
    def by_cell(self, norm: str) -> np.ndarray:
        """Return the squared relative error in each of this rank's cells."""
        if norm not in self._squares:
            finer: Any = self.finer
            here = finer.solver.cached("coarse solution", lambda: fd.Function(finer.space))
            here.assign(self._solution.interpolate(finer.space))
            with finer.trial.holding(finer.state):
                squares = abs(finer.distance(here, norm).by_cell())
            self._squares[norm] = self._on_own_cells(squares + finer.errors.by_cell(norm))
        return self._squares[norm]

    def total(self, norm: str = "L2") -> float:
        """Return the relative error."""
        return math.sqrt(self._solution.trial.space.mesh().comm.allreduce(self.by_cell(norm).sum()))

    def of_output(self, name: str) -> np.ndarray:
        """Return the absolute error in each of an output's rows."""
        rows = self._solution.rows(name)
        finer = self.finer
        self._check_outputs()
        return abs(rows - finer.rows(name)) + finer.errors.of_output(name)

    def warn_of_limits(self, norm: str = "L2") -> None:
        """Warn of what a finer space would not mend."""
        self.finer.errors.warn_of_limits(norm)


class EnrichedSolver(Solver):
    """A solver with a prior."""

    def errors_of(self, solution: Solution) -> Errors:
        """Return what will estimate a solution's errors."""
        return NestedErrors(solution) if self._has_finer_modes else Errors(solution)

    @functools.cached_property
    def _has_finer_modes(self) -> bool:
        return outdoes_the_space(self.problem, self.method.prior)
