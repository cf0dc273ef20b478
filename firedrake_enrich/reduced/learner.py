"""Answers designs from the modes where their estimate allows it, and learns from all others on the mesh.

That is the adaptive model hierarchy of Haasdonk, Kleikamp, Ohlberger, Schindler and Wenzel (2023), with a weak greedy
choice among the designs that wait.
"""

import contextlib
import functools
import logging
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..discrete.discretisation import Discretisation
from ..discrete.options import Options
from ..problem.parameters import assigned, in_box
from ..problem.problem import Problem
from ..support.parallel import anywhere
from .answer import Answer
from .calibration import Calibration
from .goal import Estimate, Goal
from .memory import Instance, Memory, Record
from .model import Model
from .policy import Policy
from .recall import recall
from .teacher import Solved, Teacher

logger = logging.getLogger(__name__)

MOST_MODES = 256
FAILURES = fd.ConvergenceError, PETSc.Error, ValueError, ArithmeticError
# While it learns, the solver asks for less than the tolerance. Its estimates move a little with each lesson and with
# the number of ranks, and the margin spares a reloaded prior new lessons.
_MARGIN = 0.6
_WAITING = 32
_EXAMPLES = 300
_GRADIENT_RESIDUAL = 0.1  # times the tolerance's root, since a gradient's error is of first order in both residuals
_DUAL_RTOL = 0.03
_DUAL_RESIDUAL = 0.1  # times the tolerance's root; a smaller one is not worth a solve


@dataclass(frozen=True)
class Result:
    """What is known of one design. `values` gives this rank's unknowns, and needs no communication."""

    parameters: Instance
    values: Callable[[], np.ndarray]
    rows: dict[str, np.ndarray]
    estimate: Estimate
    iterations: int
    on_mesh: bool


Finished = tuple[int, Result | Exception]


class Lesson(NamedTuple):
    """A solution on the mesh, as one member of an ensemble tells the others."""

    parameters: Instance
    values: np.ndarray
    rows: dict[str, np.ndarray]
    duals: list[np.ndarray]


class _Judged(NamedTuple):
    position: int
    answer: Answer
    estimate: Estimate | None
    excess: float


class Learner:
    """Studies one problem, for its data as they are now. All methods are collective.

    `plain` gives the ordinary discretisation, for when a shortcut fails. What `memory` holds is checked before it is
    trusted.

    Attributes
    ----------
    model
        The reduced problem, from the second design on and for as long as learning pays.
    mesh_solves, lessons
        How many designs were solved on the mesh here, and how many were learned from, also those of other members.
    is_sound
        False if an interruption has left the model half extended.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        goal: Goal,
        plain: Callable[[], Discretisation],
        memory: Memory | None,
    ) -> None:
        self._problem, self._options, self._goal = problem, options, goal
        self._plain = plain
        self.mesh_solves = self.lessons = 0
        self.teacher = Teacher(problem, options, goal)
        self._quadrature_is_checked = False
        self.model: Model | None = None
        self.is_sound = self._learning = True
        self._calibration, self._policy = Calibration(), Policy(problem.parameters, MOST_MODES)
        self._memory, self._unlearned = memory, list[Lesson]()
        self._records: list[Record] = []
        self._examples: deque[tuple[Instance, np.ndarray]] = deque(maxlen=_EXAMPLES)
        self._threshold = _MARGIN
        self._last: np.ndarray | None = None

    def memory(self, with_examples: bool = False) -> Memory | None:
        """Return what has been learned, if anything."""
        if with_examples:
            self._begin()
        if self.model is None:
            return self._memory
        examples = list(self._examples)
        if with_examples and self.model.answers_are_cheap:
            answers = self.model.answers(self._problem.parameters.sample(_EXAMPLES, seed=1))
            examples = [(answer.parameters, answer.coordinates) for answer in answers if answer.bounds]
        return Memory(self.model.basis.modes, list(self._records), self._policy.accepted, examples)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        self.is_sound = False
        yield
        self.is_sound = True

    def _move_to(self, instance: Instance) -> None:
        mu, shape = self._problem.parameters, self._problem.deformation
        if shape and not in_box(mu, instance):
            shape.check_instance(mu, instance)
        mu.assign(**instance)
        self._problem.follow_changes()

    def _check_quadrature(self, values: np.ndarray) -> bool:
        """Take the plain solver's quadrature, and say so, if the economical one is not as good."""
        suffices = self._quadrature_is_checked or self.teacher.quadrature_suffices(values)
        if not suffices:
            logger.info("The lowest quadrature limits the accuracy, so trial solves choose one.")
            self.teacher = Teacher(self._problem, self._options, self._goal, self._plain().degree)
            self._problem.follow_changes()
        self._quadrature_is_checked = True
        return not suffices

    def _solved(self, start: np.ndarray | None, distance: float) -> Solved:
        """Solve at the present parameter values, by the first way that works."""
        start = self._last if start is None else start
        if start is None:
            start = self._problem.unknown.dat.data_ro.flatten() * (not self._problem.is_linear)
        solved = None
        if not self._options.need_firedrake:
            try:
                solved = self.teacher.solve(start, distance)
            except FAILURES as failure:
                logger.info("A solve from the best guess failed, so the plain solver takes over: %s", failure)
        solved = solved or self.teacher.solve(self._plain().solve().values, self._goal.tolerance)
        if self._check_quadrature(solved.values):
            solved = self.teacher.solve(solved.values)
        self._last = solved.values
        return solved

    def _begin(self) -> None:
        """Build the model, once there is something to put into it."""
        memory = self._memory
        if self.model is not None or not self._learning or (memory is None and not self._unlearned):
            return
        state = self._unlearned[0].values if self._unlearned else memory and self._stored_state(memory)
        if state is None:
            return
        with self._changing():
            try:
                self.model = Model(self.teacher, state, MOST_MODES)
            except FAILURES as failure:
                self._stop(f"the problem cannot be assembled all over its box: {failure}")
                return
            if memory is not None:
                self._recall(self.model, memory)
            self._memory = None
        while self._unlearned:
            self._learn(self._unlearned.pop(0))

    def _stored_state(self, memory: Memory) -> np.ndarray | None:
        """Return a solution that a memory holds, if it still is one."""
        if not memory.records:
            return None
        record = memory.records[-1]
        values = record.coordinates @ memory.modes[: len(record.coordinates)]
        try:
            with assigned(self._problem.parameters, {}):
                self._move_to(record.parameters)
                self.teacher.linearise(values)
                self._check_quadrature(values)
        except FAILURES:
            return None
        return values

    def _recall(self, model: Model, memory: Memory) -> None:
        recalled = recall(model, memory, self._problem.parameters, self._goal.tolerance)
        if recalled is None:
            return
        self._records, self._calibration = recalled
        self._threshold = 1.0
        self._policy.resume(memory.accepted)
        for record in self._records:
            self._policy.note_design(record.parameters)
            model.remember(record.parameters, record.coordinates)

    def _stop(self, reason: str) -> None:
        logger.info("Learning stops, and each design is solved on the mesh, since %s.", reason)
        self._memory = self.memory()
        self.model, self._learning = None, False
        self._unlearned.clear()

    def _learn(self, lesson: Lesson, before: Answer | None = None) -> None:
        """Calibrate on a lesson, and extend the basis by it. `before` is the answer that the present modes gave."""
        model = self.model
        if model is None:
            self._unlearned += [lesson] * self._learning
            return
        self.lessons += 1
        with self._changing():
            size = len(model.basis)
            model.add(lesson.values, lift=True)
            if before is None or len(model.basis) > size:
                size = len(model.basis)
                (before,) = model.answers([lesson.parameters], start=model.basis.coordinates(lesson.values))
            has_room = model.basis.room > 0
            model.add(lesson.values)
            coordinates = model.basis.coordinates(lesson.values)
            for dual in lesson.duals:
                model.add(dual)
            error = self.teacher.norm(lesson.values - model.basis.combined(before.coordinates))
            self._calibration.observe(before, error, lesson.rows, model.pessimism(before, coordinates))
            self._policy.note_design(lesson.parameters)
            self._policy.note_lesson(size, self._judged(0, before).excess)
            self._threshold = _MARGIN
            if has_room:
                self._records.append(Record(lesson.parameters, size, coordinates))
                model.remember(lesson.parameters, coordinates)

    def _duals(self, name: str, instance: Instance, values: np.ndarray) -> list[np.ndarray]:
        """Return what the modes lack of an output's adjoints, at the design that was just solved and learned."""
        model, teacher = self.model, self.teacher
        if model is None or model.iterates or not model.basis.room:
            return []
        (answer,) = model.answers([instance])
        if not answer.bounds:
            return []
        (rows,) = np.nonzero(answer.dual_residuals[name] > _DUAL_RESIDUAL * math.sqrt(self._goal.tolerance))
        self._move_to(instance)
        slopes = teacher.quantities[name].slopes(values) if len(rows) else []
        known = (teacher.system.times(model.basis.combined(answer.duals[name][row]), transposed=True) for row in rows)
        return [teacher.correction(slopes[row] - image, _DUAL_RTOL, True)[0] for row, image in zip(rows, known)]

    def teach(self, instance: Instance, answer: Answer | None = None) -> tuple[Result, Lesson | None]:
        """Solve a design on the mesh, and learn from it. `answer` is what the present modes made of it."""
        start, distance = None, 1.0
        if self.model is not None and answer is not None and answer.bounds and len(answer.coordinates):
            start, distance = self.model.basis.combined(answer.coordinates), min(answer.residual, 1.0)
        with assigned(self._problem.parameters, {}):
            self._move_to(instance)
            self.mesh_solves += 1
            solved = self._solved(start, distance)
            for name, rows in solved.rows.items():
                if not np.isfinite(rows).all():
                    raise ValueError(f"The output '{name}' is not finite at {instance}. Check its integrand there.")
            lesson = None
            if self._learning and in_box(self._problem.parameters, instance):
                lesson = Lesson(instance, solved.values, solved.rows, [])
                self._learn(lesson, answer if answer is not None and answer.bounds else None)
                if self._goal.output is not None:
                    lesson.duals.extend(self._duals(self._goal.output, instance, solved.values))
                    self._add(lesson.duals)
                if self._policy.is_hopeless():
                    self._stop("the errors fall too slowly")
        estimate = self.teacher.with_floor(solved.rows, solved.estimate)
        return Result(instance, lambda: solved.values, solved.rows, estimate, solved.iterations, True), lesson

    def _add(self, duals: list[np.ndarray]) -> None:
        if self.model is not None:
            with self._changing():
                for dual in duals:
                    self.model.add(dual)

    def _accurate(self, name: str, answer: Answer) -> bool:
        """Say whether an answer and the adjoints of an output are good enough for a gradient."""
        if not self._judged(0, answer).excess <= 1 or self.model is None or self.model.iterates:
            return False
        worst = max(answer.residual, answer.dual_residuals[name].max())
        return worst <= _GRADIENT_RESIDUAL * math.sqrt(self._goal.tolerance)

    def nearby_outputs(self, name: str, instances: list[Instance]) -> np.ndarray | None:
        """Return an output at designs next to the first, if the modes give them cheaply and well enough to subtract."""
        self._begin()
        if self.model is None or not self.model.answers_are_cheap or not in_box(self._problem.parameters, instances[0]):
            return None
        answers = self.model.answers(instances)
        if not self._accurate(name, answers[0]) or not all(answer.bounds for answer in answers):
            return None
        return np.array([answer.rows[name] for answer in answers])

    def with_adjoints(self, name: str, result: Result) -> tuple[np.ndarray, np.ndarray]:
        """Return a design's unknowns and the ``[row, unknown]`` adjoints of an output, good enough for a gradient."""
        instance = result.parameters
        ((_, answer, _, _),) = self._tried([(0, instance)])
        if self.model is not None and self._accurate(name, answer):
            return self.model.basis.combined(answer.coordinates), answer.duals[name] @ self.model.basis.modes
        values = (result if result.on_mesh else self.teach(instance, answer)[0]).values()
        with assigned(self._problem.parameters, {}):
            self._move_to(instance)
            self.teacher.linearise(values)
            slopes = self.teacher.quantities[name].slopes(values)
            adjoints = [self.teacher.correction(row, self._goal.tolerance / 10, True)[0] for row in slopes]
        if self.model is not None and not self.model.iterates and in_box(self._problem.parameters, instance):
            self._add(adjoints)
        return values, np.array(adjoints)

    def _judged(self, position: int, answer: Answer) -> _Judged:
        estimate = self._calibration.estimate(answer)
        if estimate is None or self._policy.is_far(answer.parameters):
            return _Judged(position, answer, None, math.inf)
        estimate = self.teacher.with_floor(answer.rows, estimate)
        return _Judged(position, answer, estimate, self._goal.excess(answer.rows, estimate))

    def _tried(self, designs: list[tuple[int, Instance]]) -> list[_Judged]:
        """Answer designs from the modes. One outside the box gets no answer."""
        answers = {position: Answer(instance, np.zeros(0)) for position, instance in designs}
        inside = {position: instance for position, instance in designs if in_box(self._problem.parameters, instance)}
        if self.model is not None and inside:
            answers.update(zip(inside, self.model.answers(list(inside.values()))))
        return [self._judged(position, answer) for position, answer in answers.items()]

    def _accepted(self, judged: _Judged) -> Result:
        assert self.model is not None and judged.estimate is not None
        answer = judged.answer
        self._policy.accepted += 1
        self._examples.append((answer.parameters, answer.coordinates))
        values = functools.partial(self.model.basis.combined, answer.coordinates)
        return Result(answer.parameters, values, answer.rows, judged.estimate, 0, False)

    def _width(self) -> int:
        """Return how many designs the next lesson is chosen from. Each lesson has them all answered again."""
        if self.model is None or not self.model.answers_are_cheap:
            return 1
        return _WAITING if len(self.model.basis) < MOST_MODES // 3 else _WAITING // 4

    def _answer_until_stuck(self, queue: deque[tuple[int, Instance]]) -> Generator[Finished, None, _Judged | None]:
        """Yield what the modes can answer, and return the design to solve next. All others stay in the queue."""
        width, waiting = self._width(), list[_Judged]()
        while queue and len(waiting) < width:
            batch = self._tried([queue.popleft() for _ in range(min(width, len(queue)))])
            passed = [one for one in batch if one.excess <= self._threshold]
            waiting += [one for one in batch if not one.excess <= self._threshold]
            if passed and not waiting and self._policy.take_spot_check():
                waiting = passed  # the others are judged again, with what the check has shown
                break
            for one in passed:
                yield one.position, self._accepted(one)
        worst = max(waiting, key=lambda one: one.excess, default=None)
        queue.extendleft((one.position, one.answer.parameters) for one in reversed(waiting) if one is not worst)
        return worst

    def study(self, instances: list[Instance], members: MPI.Comm | None = None) -> Iterator[Finished]:
        """Yield each design's position with its result or its failure, in the order in which they are finished.

        `members` joins this rank with its counterparts in an ensemble, who study designs of their own meanwhile.
        """
        members = MPI.COMM_SELF if members is None else members
        queue = deque(enumerate(instances))
        while anywhere(members, queue):
            self._begin()
            worst = yield from self._answer_until_stuck(queue)
            lesson = None
            if worst is not None:
                outcome: Result | Exception
                try:
                    outcome, lesson = self.teach(worst.answer.parameters, worst.answer)
                except FAILURES as failure:
                    if not self.is_sound:
                        raise
                    outcome = failure
                yield worst.position, outcome
            for rank, other in enumerate(members.allgather(lesson) if members.size > 1 else ()):
                if other is not None and rank != members.rank:
                    self._learn(other)
