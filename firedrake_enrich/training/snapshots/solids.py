"""Finite element modes for a solid or a mixed problem: grade the mesh, learn on it, and fit their coefficients."""

import math
import warnings
from collections.abc import Generator
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from ...bridge.devices import share_of_memory
from ...bridge.nesting import Nesting
from ...bridge.prior import Prior
from ...discrete.nullspace import free_levels
from ...geometry.fields import is_mixed
from ...prior.records import Learned, SnapshotFit
from ...problem.parameters import Instance
from ...problem.problem import Problem
from ...reduced.learner import Learner
from ...reduced.memory import Memory
from ...reduced.priors import as_prior
from ...solvers.grading import FIRST_DEGREE, next_degrees, spread_out
from ...solvers.learning import LearningSolver
from ...solvers.survey import ENERGY, Degrees, Survey
from ...support.choices import note
from ...support.parallel import anywhere
from ..loop.budget import Iteration
from ..loop.checkpoint import Checkpoint
from ..loop.loop import Progress, Steps
from .trainer import OVERTIME, Known, SnapshotTrainer, unseen_designs

_FIRST_DEGREE = {2: 5, 3: FIRST_DEGREE}  # in the plane, a high degree is cheap
_PROBES = 4
_TOLERANCE_OF_A_PROBE = 1e-5  # well below the gap between the degrees that it measures
_LARGEST_GROWTH = 2.2  # of the cells in one step, beyond which the old indicators no longer hold
_LEAST_TOLERANCE = 1e-7  # the modes follow the mesh's error down to here
_MOST_TOLERANCE = 3e-3  # and never err by more, however poor the mesh
# The latest ends of the stages, as shares of the budget. The rest is for the network.
_END_OF_GRADING = 0.5
_END_OF_LESSONS = 0.75
_END_OF_EXAMPLES = 0.88
_COST_OF_A_FLOW = 3  # its lessons start farther off than a probe of the high degree, and more of them are needed
_SECONDS_PER_UNKNOWN = 2e-5  # of a solve, for a run that must not depend on the clock
_BYTES_PER_UNKNOWN = 3000
_BYTES_PER_COUPLED_COMPONENT = 6000  # the modes, and some ten matrices
_SHARE_OF_MEMORY = 0.25
_DESIGNS_TO_STUDY = 300
_EXAMPLES_AT_ONCE = 50
_EXAMPLES_PER_SECOND = 10
_LEAST_EXAMPLES = 200
_MOST_EXAMPLES = 3000
_GOOD_ENOUGH = 1e-6  # an error of the mesh that the probes could not tell from their own
_OVERSHOOT = 1.1  # of the affordable unknowns, for the neighbours of marked cells


def _solves_to_learn(problem: Problem) -> int:
    """Guess the cost of learning a box, in solves. It is from five parts with four to eight parameters."""
    return min(3 + 5 * len(problem.parameters), 60)


def _unknowns_that_fit(problem: Problem) -> float:
    comm = problem.mesh.comm
    memory = comm.size * min(comm.allgather(share_of_memory(comm, torch.device("cpu"))))
    return _SHARE_OF_MEMORY * memory / (_BYTES_PER_UNKNOWN + _BYTES_PER_COUPLED_COMPONENT * problem.space.value_size)


class ModeTrainer(SnapshotTrainer):
    """One training of a solid, with the arguments of a `SnapshotTrainer`."""

    def _set_up(self) -> None:
        self._rng = np.random.default_rng(self._seed)
        self._domain = self._problem.domain(whole=False)
        self._most_unknowns = _unknowns_that_fit(self._problem)
        self._earlier_solves = 0
        self._error_of_the_mesh = math.nan
        self._solver: LearningSolver | None = None

    def _spent(self) -> float:
        """Return the share of the budget that is gone."""
        return self._comm.bcast(self._budget.elapsed() / (self._budget.seconds or math.inf))

    def _designs(self, count: int) -> list[Instance]:
        names = list(self._problem.parameters)
        rows = self._domain.with_faces(self._rng, count if names else 1)
        return [dict(zip(names, row)) for row in rows.tolist()]

    def _affordable(self, survey: Survey) -> float:
        """Return on how many unknowns the box can be learned."""
        seconds = _END_OF_LESSONS * self._planned
        per_unknown = _SECONDS_PER_UNKNOWN
        if self._budget.iterations is None and self._budget.seconds:
            seconds = (_END_OF_LESSONS - self._spent()) * self._budget.seconds
            per_unknown = survey.seconds / survey.degrees.size
        # Those that are left to grade it count too.
        solves = _solves_to_learn(self._problem) + len(survey.errors)
        if is_mixed(self._problem.space) and not self._problem.is_linear:
            solves *= _COST_OF_A_FLOW
        return min(seconds / solves / per_unknown, self._most_unknowns)

    def _graded(self) -> Generator[Progress, None, Degrees | None]:
        """Refine where the error is, for as long as that leaves the time to learn. None says that all solves fail."""
        problem = self._problem
        survey = None
        degrees = Degrees(problem, problem.mesh, max(_FIRST_DEGREE[problem.mesh.topological_dimension], problem.degree))
        probes = spread_out(problem, self._designs(_DESIGNS_TO_STUDY), _PROBES)
        while True:
            survey = Survey(degrees, probes, ENERGY, _TOLERANCE_OF_A_PROBE, survey)
            if not (probes := [own.design for own in survey.errors]):
                return None
            size = degrees.size
            most = self._affordable(survey)
            self._error_of_the_mesh = survey.error_in_l2
            note("With %d unknowns the error is %.1e in energy, and %d are affordable.", size, survey.error, most)
            spent = self._spent()
            yield Progress(spent, f"grading, {size:,} unknowns")
            if spent > _END_OF_GRADING or self.interrupted or self._error_of_the_mesh < _GOOD_ENOUGH:
                return degrees
            steps = max(1, math.ceil(math.log(max(most / size, 1), _LARGEST_GROWTH)))
            finer = next_degrees(problem, survey, probes, (most / size) ** (1 / steps), _OVERSHOOT * most)
            if finer is None:
                return degrees
            if steps == 1:  # the last mesh needs no survey, and its error falls at least in step with its size
                self._error_of_the_mesh *= size / finer.size
                return finer
            degrees = finer

    def _resume(self, checkpoint: Checkpoint) -> Degrees | None:
        """Return the mesh of an unfinished run, and count the time that it has had."""
        solves = checkpoint.state["solves"]
        modes = checkpoint.best.element_modes
        if "error_of_the_mesh" not in solves or modes is None:
            return None
        self._error_of_the_mesh = solves["error_of_the_mesh"]
        self._earlier_solves = solves["attempts"]
        self._budget = self._budget.after(solves["seconds"])
        mesh = cast(Nesting, Nesting.of(checkpoint.best, self._problem.mesh)).refined(self._problem.mesh)
        return Degrees(self._problem, mesh, modes.degree)

    @property
    def _solves(self) -> int:
        return self._earlier_solves + (self._solver.mesh_solves if self._solver else 0)

    @property
    def _learner(self) -> Learner:
        return cast(Learner, cast(LearningSolver, self._solver).learner)

    def _lessons(self, solver: LearningSolver) -> Steps:
        """Solve the worst answered designs first, until all meet the tolerance or the budget ends."""
        most = self._budget.iterations or math.inf
        seen = self._solves
        ends = [self._spent()]
        for _ in solver.study(self._designs(_DESIGNS_TO_STUDY)) if seen < most else ():
            if self._solves == seen:
                continue
            seen = self._solves
            spent = self._spent()
            done = min(max(spent, seen / most), _END_OF_LESSONS)
            yield Progress(done, f"{seen} solves of {solver.problem.space.dim():,} unknowns")
            ends.append(spent)
            # Compiling may have taken the lessons' time, and a prior with too few of them is worthless.
            is_cheap = min(np.diff(ends)) * _solves_to_learn(self._problem) < OVERTIME
            is_too_few = seen < _solves_to_learn(self._problem) and (is_cheap or seen < 2)
            if (spent > _END_OF_LESSONS and not is_too_few) or seen >= most:
                return

    def _iterations(self) -> Steps:
        with warnings.catch_warnings(action="ignore"):  # the user's own solver will give them
            degrees = self._resumed and self._resume(self._resumed)
            earlier = self._resumed.best if self._resumed and degrees else None
            if (degrees := degrees or (yield from self._graded())) is None:
                return
            tolerance = float(np.clip(self._error_of_the_mesh, _LEAST_TOLERANCE, _MOST_TOLERANCE))
            self._solver = LearningSolver(degrees.high, tolerance, prior=earlier, nullspace=free_levels(degrees.high))
            self._learner.may_give_up = False  # each mode helps a prior, whatever the tolerance
            yield from self._lessons(self._solver)

    def _work_so_far(self) -> str | None:
        return f"{self._solves} solves" if self._solves else None

    def _memory(self) -> Memory | None:
        return None if self._solver is None else self._learner.memory(with_examples=True)

    def _checkpoint(self) -> Checkpoint | None:
        if (memory := self._memory()) is None:
            return None
        solves = {
            "attempts": self._solves,
            "seconds": self._budget.elapsed() - self._started,
            "error_of_the_mesh": self._error_of_the_mesh,
        }
        return Checkpoint(self._prior(memory), {"solves": solves})

    def _examples(self) -> list[tuple[Instance, np.ndarray]]:
        """Return new designs with the modes' answers."""
        examples = []
        count = np.clip(_EXAMPLES_PER_SECOND * self._planned, _LEAST_EXAMPLES, _MOST_EXAMPLES)
        for _ in range(int(count) // _EXAMPLES_AT_ONCE if len(self._problem.parameters) else 0):
            examples += self._learner.unchecked_coordinates(self._designs(_EXAMPLES_AT_ONCE))
            if anywhere(self._comm, self._spent() > _END_OF_EXAMPLES or self._stop.is_set()):
                break
        return examples

    def _prior(self, memory: Memory) -> Prior:
        seconds = self._budget.elapsed() - self._started
        solved = self._learner.problem
        prior = as_prior(solved, memory, self._seed)
        error = cast(Learned, prior.traits.learned).error_in_parameters
        self.history[1:] = [Iteration(self._solves, seconds, error**2, error**2)]
        record = SnapshotFit(
            count=self._solves,
            unknowns=solved.space.dim(),
            degree=solved.degree,
            seconds=seconds,
            modes=len(memory.modes),
            error_in_parameters=error,
            error_of_the_mesh=self._error_of_the_mesh,
        )
        return self._recorded(prior, record, error**2)

    def _keep_apart(self) -> None:
        """Note some designs to measure the gain at."""
        if found := self._learner.unchecked_coordinates(unseen_designs(self._problem.parameters, self._seed)):
            designs, coefficients = zip(*found)
            of_the_modes = self._learner.error_of(list(designs))
            if is_mixed(self._problem.space) and of_the_modes > self._error_of_the_mesh:
                of_the_modes = self._learner.measured_error(*found[0])  # its estimates read far too high at first
            error = math.hypot(self._error_of_the_mesh, of_the_modes)
            self.known = Known(list(designs), np.array(coefficients), error)

    def _finish(self) -> Prior | None:
        with warnings.catch_warnings(action="ignore"):
            if (memory := self._memory()) is None:
                return None
            prior = self._prior(replace(memory, examples=self._examples() or memory.examples))
            self._keep_apart()
        return Prior(prior, self._device)
