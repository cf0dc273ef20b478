"""A prior of finite element modes for a solid: grade the mesh, learn on it, and fit the modes' coefficients."""

import logging
import math
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from tqdm import tqdm

from ...bridge.devices import share_of_memory
from ...bridge.nesting import Nesting, element_modes
from ...bridge.prior import Prior
from ...problem.problem import Problem
from ...reduced.learner import Learner
from ...reduced.memory import Instance, Memory
from ...reduced.priors import as_prior
from ...solvers.ladder import FIRST_DEGREE, next_degrees, spread_out
from ...solvers.learning import LearningSolver
from ...solvers.survey import ENERGY, Degrees, Survey
from ...support.parallel import anywhere
from ..optimizers.checkpoint import Checkpoint
from ..optimizers.loop import COLUMNS, SECONDS_BETWEEN_CHECKPOINTS, Budget, deferred_interrupt, progress_bar

logger = logging.getLogger(__name__)

_PROBES = 4
_TOLERANCE_OF_A_PROBE = 1e-5
_LARGEST_GROWTH = 2.2
_LEAST_TOLERANCE = 1e-7
_MOST_TOLERANCE = 3e-3
# The latest ends of the stages, as shares of the budget. The rest is for the network.
_END_OF_GRADING = 0.5
_END_OF_LESSONS = 0.75
_END_OF_EXAMPLES = 0.88
_SECONDS_PER_UNKNOWN = 2e-5  # of a solve, for a run that must not depend on the clock
_BYTES_PER_UNKNOWN = 3000
_BYTES_PER_COUPLED_COMPONENT = 6000  # the modes, and some ten matrices
_SHARE_OF_MEMORY = 0.25
_DESIGNS_TO_STUDY = 300
_EXAMPLES_AT_ONCE = 50
_HELD_OUT = 3
_EXAMPLES_PER_SECOND = 10
_LEAST_EXAMPLES = 200
_MOST_EXAMPLES = 3000
_TIME_PER_SAVING = 8


class Known(NamedTuple):
    """Designs that a network has not seen with the modes' true coefficients, and the modes' relative error in L2."""

    designs: list[Instance]
    coefficients: np.ndarray
    error: float


def _solves_to_learn(problem: Problem) -> int:
    """Guess the cost of learning a box, in solves. It is from five parts with four to eight parameters."""
    return min(3 + 5 * len(problem.parameters), 60)


def _unknowns_that_fit(problem: Problem) -> float:
    comm = problem.mesh.comm
    memory = comm.size * min(comm.allgather(share_of_memory(comm, torch.device("cpu"))))
    return _SHARE_OF_MEMORY * memory / (_BYTES_PER_UNKNOWN + _BYTES_PER_COUPLED_COMPONENT * problem.space.value_size)


class SolidRun:
    """One training, with the arguments of the plane's `Learner`. An iteration is one solve. All methods are collective.

    Attributes
    ----------
    interrupted
        Whether Ctrl-C has cut the run short.
    known
        What the prior's gain can be measured against, after the run.
    """

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        planned: float,
        seed: int,
        store: Callable[[Checkpoint], None] | None = None,
        resumed: Checkpoint | None = None,
    ) -> None:
        self._problem = problem
        self._comm = problem.mesh.comm
        self._budget = budget
        self._planned = planned
        self._seed = seed
        self._store = store
        self._resumed = resumed
        self._rng = np.random.default_rng(seed)
        self._domain = problem.domain(whole=False)
        self._began = time.perf_counter()
        self._earlier_solves = 0
        self._error_of_the_mesh = math.nan
        self._most_unknowns = _unknowns_that_fit(problem)
        self.interrupted = False
        self.known = cast(Known | None, None)

    def _spent(self) -> float:
        """Return the share of the budget that is gone."""
        return self._comm.bcast((time.perf_counter() - self._budget.began) / (self._budget.seconds or math.inf))

    def _designs(self, count: int) -> list[Instance]:
        names = list(self._problem.parameters)
        return [dict(zip(names, row)) for row in self._domain.with_faces(self._rng, count if names else 1).tolist()]

    def _affordable(self, survey: Survey) -> float:
        """Return on how many unknowns the box can be learned."""
        seconds = _END_OF_LESSONS * self._planned
        per_unknown = _SECONDS_PER_UNKNOWN
        if self._budget.iterations is None and self._budget.seconds:
            seconds = (_END_OF_LESSONS - self._spent()) * self._budget.seconds
            per_unknown = survey.seconds / survey.degrees.high.space.dim()
        # Those that are left to grade it count too.
        solves = _solves_to_learn(self._problem) + len(survey.errors)
        return min(seconds / solves / per_unknown, self._most_unknowns)

    def _graded(self, bar: tqdm, stop: threading.Event) -> Degrees | None:
        """Refine where the error is, for as long as that leaves the time to learn. None says that all solves fail."""
        problem = self._problem
        survey = None
        degrees = Degrees(problem, problem.mesh, max(FIRST_DEGREE, problem.degree))
        probes = spread_out(problem, self._designs(_DESIGNS_TO_STUDY), _PROBES)
        while True:
            bar.set_description_str(f"grading, {degrees.high.space.dim():,} unknowns")
            survey = Survey(degrees, probes, ENERGY, _TOLERANCE_OF_A_PROBE, survey)
            if not (probes := [design for design, _ in survey.errors]):
                return None
            size = degrees.high.space.dim()
            most = self._affordable(survey)
            self._error_of_the_mesh = survey.error_in_l2
            logger.info(
                "With %d unknowns the error is %.1e in energy, and %d are affordable.", size, survey.error, most
            )
            is_late = self._spent() > _END_OF_GRADING
            if anywhere(self._comm, is_late or stop.is_set()) or self._error_of_the_mesh < _TOLERANCE_OF_A_PROBE / 10:
                return degrees
            steps = max(1, math.ceil(math.log(max(most / size, 1)) / math.log(_LARGEST_GROWTH)))
            if (finer := next_degrees(problem, survey, probes, (most / size) ** (1 / steps), 1.1 * most)) is None:
                return degrees
            if steps == 1:  # the last mesh needs no survey, and its error falls at least in step with its size
                self._error_of_the_mesh *= size / finer.high.space.dim()
                return finer
            degrees = finer

    def _resume(self, checkpoint: Checkpoint) -> Degrees | None:
        """Return the mesh of an unfinished run, and count the time that it has had."""
        solves = checkpoint.state["solves"]
        modes = element_modes(checkpoint.best)
        if "error_of_the_mesh" not in solves or modes is None:
            return None
        self._error_of_the_mesh = solves["error_of_the_mesh"]
        self._earlier_solves = solves["attempts"]
        self._budget = replace(self._budget, began=self._budget.began - solves["seconds"])
        self._began -= solves["seconds"]
        mesh = cast(Nesting, Nesting.of(checkpoint.best, self._problem.mesh)).refined(self._problem.mesh)
        return Degrees(self._problem, mesh, modes.degree)

    def _solves(self, solver: LearningSolver) -> int:
        return self._earlier_solves + solver.mesh_solves

    def _save(self, solver: LearningSolver) -> None:
        memory = cast(Learner, solver.learner).memory(with_examples=True)
        if self._store is not None and memory is not None:
            solves = {"attempts": self._solves(solver), "seconds": time.perf_counter() - self._began}
            solves["error_of_the_mesh"] = self._error_of_the_mesh
            self._store(Checkpoint(self._prior(solver, memory), {"solves": solves}))

    def _learn(self, solver: LearningSolver, bar: tqdm, stop: threading.Event) -> None:
        """Solve the worst answered designs first, until all meet the tolerance or the budget ends."""
        due = -math.inf
        seen = solver.mesh_solves
        most = max(self._budget.iterations or math.inf, 1)
        for _ in solver.study(self._designs(_DESIGNS_TO_STUDY)) if self._solves(solver) < most else ():
            if solver.mesh_solves == seen:
                continue
            seen = solver.mesh_solves
            spent = self._spent()
            bar.set_description_str(f"{self._solves(solver)} solves of {solver.problem.space.dim():,} unknowns", False)
            bar.update(min(max(spent, self._solves(solver) / most), _END_OF_LESSONS) - bar.n)
            if self._store is not None and self._comm.bcast((began := time.perf_counter()) > due):
                self._save(solver)
                now = time.perf_counter()
                due = now + max(SECONDS_BETWEEN_CHECKPOINTS, _TIME_PER_SAVING * (now - began))
            if anywhere(self._comm, spent > _END_OF_LESSONS or self._solves(solver) >= most or stop.is_set()):
                return

    def _examples(self, learner: Learner, stop: threading.Event) -> list[tuple[Instance, np.ndarray]]:
        """Return new designs with the modes' answers."""
        examples = []
        count = np.clip(_EXAMPLES_PER_SECOND * self._planned, _LEAST_EXAMPLES, _MOST_EXAMPLES)
        for _ in range(int(count) // _EXAMPLES_AT_ONCE if len(self._problem.parameters) else 0):
            examples += learner.unchecked_coordinates(self._designs(_EXAMPLES_AT_ONCE))
            if anywhere(self._comm, self._spent() > _END_OF_EXAMPLES or stop.is_set()):
                break
        return examples

    def _prior(self, solver: LearningSolver, memory: Memory) -> Prior:
        seconds = time.perf_counter() - self._began
        count = self._solves(solver)
        prior = as_prior(solver.problem, memory, self._seed)
        error = prior.settings["learned"]["error_in_parameters"]
        rows = [(0, 0, 1, 1), (count, time.perf_counter() - self._budget.began, error**2, error**2)]
        prior.history |= dict(zip(COLUMNS, np.array(rows, float).T.copy()))
        record = {"count": count, "unknowns": solver.problem.space.dim(), "degree": solver.problem.degree}
        record |= {"seconds": seconds, "modes": len(memory.modes), "error_in_parameters": error}
        record["error_of_the_mesh"] = self._error_of_the_mesh
        prior.settings |= {"seed": self._seed, "optimizer": "least squares", "iterations": count}
        prior.settings |= {"held_out_loss": error**2, "snapshots": record}
        return prior

    def _keep_apart(self, solver: LearningSolver) -> None:
        """Note some designs to measure the gain at."""
        learner = cast(Learner, solver.learner)
        mu = self._problem.parameters
        found = learner.unchecked_coordinates(mu.sample(_HELD_OUT if len(mu) else 1, seed=self._seed % 2**31 + 1009))
        if found:
            designs, coefficients = zip(*found)
            error = math.hypot(self._error_of_the_mesh, learner.error_of(list(designs)))
            self.known = Known(list(designs), np.array(coefficients), error)

    def go(self, device: torch.device, progress: bool | None) -> Prior | None:
        """Return the prior, unless plain finite elements fail on this problem."""
        with progress_bar(self._comm, progress, []) as bar, deferred_interrupt() as stop:
            with warnings.catch_warnings(action="ignore"):  # the user's own solver will give them
                degrees = self._resumed and self._resume(self._resumed)
                earlier = self._resumed.best if self._resumed and degrees else None
                if (degrees := degrees or self._graded(bar, stop)) is None:
                    return None
                tolerance = float(np.clip(self._error_of_the_mesh, _LEAST_TOLERANCE, _MOST_TOLERANCE))
                solver = LearningSolver(degrees.high, tolerance, prior=earlier)
                learner = cast(Learner, solver.learner)
                learner.may_give_up = False  # each mode helps a prior, whatever the tolerance
                self._learn(solver, bar, stop)
                if (memory := learner.memory(with_examples=True)) is None:
                    return None
                bar.set_description_str(f"fitting the coefficients of {len(memory.modes)} modes")
                memory = replace(memory, examples=self._examples(learner, stop) or memory.examples)
                prior = self._prior(solver, memory)
                self._keep_apart(solver)
            self.interrupted = anywhere(self._comm, stop.is_set())
            if self.interrupted:
                self._save(solver)
            bar.update(1 - bar.n)
        if self.interrupted:
            warnings.warn("Training was interrupted; the prior has the solves so far.", stacklevel=5)
        return Prior(prior, device)
