"""The solver that learns its prior from the designs that it has to solve."""

import logging
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..bridge.prior import Prior
from ..discrete.options import Options
from ..discrete.trial import Method
from ..problem.outputs import check_name
from ..problem.parameters import assigned, current
from ..problem.problem import Problem
from ..problem.samples import Samples
from ..reduced.goal import Goal
from ..reduced.learner import FAILURES, Learner, Result
from ..reduced.memory import Instance, Memory
from ..reduced.priors import as_memory, as_prior, check_fits
from ..support.parallel import agreed, anywhere
from ..support.watch import subexpressions
from .base import Solver
from .learned import LearnedSolution
from .solution import Solution
from .sweeps import check_samples, in_order, shared_out
from .trust import checked_prior

logger = logging.getLogger(__name__)

_DESIGNS_TO_SEARCH = 4


class LearningSolver(Solver):
    """Answers within a tolerance of the plain solve on the problem's own space, and learns from each solve it needs.

    It needs no training. Solutions on the mesh become modes, and a design is answered by Galerkin's method on those
    unless its estimate objects. The errors of its solutions are distances from the plain solve, so they leave out the
    error of the mesh. All methods are collective.

    Parameters
    ----------
    problem
        The problem, on a mesh that you trust.
    tolerance
        The relative error to stay under: in `output`, or else in L2.
    output
        The name of the output that the tolerance is for.
    prior
        What an earlier `LearningSolver` has learned. Any other prior, or one of another part or mesh, is a guess.
    solver_parameters
        PETSc options for the solves on the mesh. Those stop as soon as the tolerance allows.
    nullspace, near_nullspace, options_prefix
        As for `StandardSolver`. With a null space nothing is learned, and the solutions are those of that solver.
    """

    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        output: str | None = None,
        prior: Prior | None = None,
        *,
        solver_parameters: dict[str, Any] | None = None,
        nullspace: fd.VectorSpaceBasis | None = None,
        near_nullspace: fd.VectorSpaceBasis | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(tolerance, int | float | np.floating) or not 0 < tolerance < 1:
            raise ValueError(f"tolerance must be a relative error between 0 and 1, not {tolerance!r}.")
        self.tolerance = float(tolerance)
        self.output = output
        self.learner: Learner | None = None
        self._given = None if prior is None else checked_prior(prior)
        self._earlier_solves = 0
        self._outputs_seen: list[bytes] | None = None
        self._made: tuple[Any, Prior] | None = None
        self._can_learn = isinstance(problem, Problem) and can_learn(problem, nullspace)
        if isinstance(problem, Problem):
            if output is not None:
                check_name(problem.outputs, output)
            if prior is not None:
                check_fits(problem, prior)
            self.data_of_outputs = problem.watch_outputs()
        options = Options(dict(solver_parameters or {}), nullspace, near_nullspace, options_prefix)
        super().__init__(problem, Method(), options, lazy=True)

    @property
    def mesh_solves(self) -> int:
        """How many designs have needed the mesh."""
        return self._earlier_solves + (self.learner.mesh_solves if self.learner else 0)

    @property
    def lessons(self) -> int:
        """A count that grows with each design that is solved on the mesh, here or by another member."""
        return self.mesh_solves + (self.learner.lessons if self.learner else 0)

    @property
    @no_annotations
    def prior(self) -> Prior:
        """What has been learned so far. It can be saved, and given to any solver. Collective."""
        self.follow_changes()
        if self._given is not None and not self.lessons:
            return self._given
        key = self.learner, self.lessons
        if self._made is None or self._made[0] != key:
            memory = self.learner and self.learner.memory(with_examples=True)
            self._made = (
                key,
                as_prior(self.problem, memory or Memory(np.empty((0, self.trial.correction.dat.data_ro.size)))),
            )
        return self._made[1]

    @no_annotations
    def recall(self, prior: Prior) -> None:
        """Start from a prior, unless designs have been solved already."""
        if not self.mesh_solves:
            check_fits(self.problem, prior)
            self._given = prior
            self.learner = None
            self.follow_changes()

    @no_annotations
    def follow_changes(self) -> None:
        """Learn again, with the modes so far as a guess, once the user has changed any data."""
        if not self._can_learn:
            super().follow_changes()
            return
        problem = self.problem
        comm = self.problem.mesh.comm
        learner = self.learner
        problem.follow_changes()
        now = problem.snapshot()
        outputs = self.data_of_outputs.values()
        if learner and not anywhere(
            comm, not learner.is_sound or now != self.seen or outputs is not self._outputs_seen
        ):
            return
        if anywhere(comm, self.seen is None or now.geometry != self.seen.geometry):
            self._cache.clear()
            self._discretisation = None
        memory = learner.memory() if learner else None
        if learner is None and self._given is not None:
            memory = as_memory(problem, self._given)
        goal = Goal(self.tolerance, self.output)
        self.learner = Learner(problem, self.options, goal, lambda: self.discretisation, memory)
        self._earlier_solves += learner.mesh_solves if learner else 0
        self.seen = now
        self._outputs_seen = outputs
        self._is_cut = self._is_searched = False

    def reference(self) -> Solver:
        """Return the solver that estimates compare with."""
        if not self._can_learn:
            return super().reference()
        return self.cached("plain", lambda: Solver(self.problem.without_outputs(), Method(), self.options, lazy=True))

    def _warn_of_cuts(self, instances: list[Instance]) -> None:
        """Say once if the plain solve itself depends on its quadrature, which no distance from it could show."""
        if self._is_cut or not instances:
            return
        defect = self.defect()
        some = instances[:: 1 + len(instances) // _DESIGNS_TO_SEARCH]
        if self._is_searched and not defect.moves("jump"):
            return
        self._is_searched = True
        self._is_cut = any(defect.has(instance, "jump") for instance in (some if defect.moves("jump") else some[:1]))
        if self._is_cut:
            warnings.warn(
                "A conditional of the equation jumps inside cells, so the plain solve depends on its quadrature, and "
                "the stated errors leave that out. Let the mesh follow the jump, or smooth it.",
                stacklevel=6,
            )

    def _results(self, instances: list[Instance], ensemble: fd.Ensemble | None) -> Iterator[tuple[int, Any]]:
        """Yield each design's position with its `Result`, its ordinary solution or its failure."""
        self.follow_changes()
        if self.learner is not None:
            self._warn_of_cuts(instances)
            study = self.learner.study(instances, None if ensemble is None else ensemble.ensemble_comm)
            while found := no_annotations(next)(study, None):
                yield found
            return
        for position, instance in enumerate(instances):
            try:
                with assigned(self.problem.parameters, instance):
                    self._earlier_solves += 1
                    outcome: Solution | Exception = super().solve_present()
            except FAILURES as failure:
                outcome = failure
            yield position, outcome

    def study(
        self, instances: list[Instance], ensemble: fd.Ensemble | None = None
    ) -> Iterator[tuple[int, Solution | Exception]]:
        """Yield each design's position with its solution or its failure, as they are finished.

        The members of an `ensemble` each pass designs of their own, and share their lessons.
        """
        for position, outcome in self._results(instances, ensemble):
            yield position, LearnedSolution(self, outcome) if isinstance(outcome, Result) else outcome

    @PETSc.Log.EventDecorator("EnrichSolve")
    def solve_present(self) -> Solution:
        """Solve at the values that the parameters have now."""
        return self._sweep([current(self.problem.parameters)])[0]

    def _sweep(self, instances: list[Instance]) -> list[Solution]:
        return in_order(self.study(instances))

    def solve_many(self, samples: Samples, ensemble: fd.Ensemble | None = None) -> list[Solution]:
        """Solve a sweep, the hardest designs first. Collective, also over `ensemble`.

        Parameters
        ----------
        samples
            The designs, as for `studies.sweep`. The parameters are left as they were.
        ensemble
            Spreads the instances over its members, which share what they learn. Each must have built the same problem
            on ``ensemble.comm``.

        Returns
        -------
        list of Solution
            One per sample, in order, on every member.
        """
        if ensemble is None or not self._can_learn:
            return super().solve_many(samples, ensemble)

        def share(mine: list[Instance]) -> list[Result]:
            outcomes = dict(self._results(mine, ensemble))
            with agreed(self.problem.mesh.comm):
                for outcome in outcomes.values():
                    if isinstance(outcome, Exception):
                        raise outcome
            # The members' bases differ, so the unknowns themselves are sent.
            return [replace(outcomes[i], values=outcomes[i].values().copy) for i in range(len(mine))]

        results = shared_out(ensemble, check_samples(self.problem, None, samples, ensemble), share)
        return [LearnedSolution(self, result) for result in results]


def can_learn(problem: Problem, nullspace: fd.VectorSpaceBasis | None) -> bool:
    """Say whether a problem has reduced models."""
    has_operator = any(isinstance(e, ufl.classes.BaseFormOperator) for e in subexpressions(problem.written))
    if nullspace is not None or has_operator:
        cause = "an external operator of the solution or a prior" if has_operator else "a null space"
        logger.info("Nothing is learned, and each design is solved on the mesh, since the problem has %s.", cause)
    return nullspace is None and not has_operator
