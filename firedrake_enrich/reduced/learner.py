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
from ..problem.parameters import assigned, bounds, in_box
from ..problem.problem import Problem
from ..support.parallel import anywhere
from .answer import Answer
from .calibration import Calibration
from .goal import Estimate, Goal
from .memory import Instance, Memory, Record
from .model import Model
from .policy import Policy
from .recall import recall, settles
from .splitting import Splitting, split
from .teacher import Solved, Teacher

logger = logging.getLogger(__name__)

MOST_MODES = 256
FAILURES = fd.ConvergenceError, PETSc.Error, ValueError, ArithmeticError
# While it learns, the solver asks for less than the tolerance. Its estimates move a little with each lesson and with
# the number of ranks, and the margin spares a reloaded prior new lessons.
_MARGIN = 0.75
# Answering the waiting designs again should cost a small share of a lesson.
_WAITING = 16, 512
_UNKNOWNS_PER_WAITING_DESIGN = 800
_MODES_THAT_DOUBLE_THE_COST = 40
_DESIGNS_PER_ASSEMBLY = 1.5  # with the terms at hand, a lesson saves its own assembly and some iterations
_SOLUTIONS_FOR_A_START = 8
_EXAMPLES = 300
_STEP = 0.01  # of a range
_GRADIENT_RESIDUAL = 0.1  # times the tolerance's root, since a gradient's error is of first order in both residuals
_LESSON_RTOL = _DUAL_RTOL = 0.03
_LESSON_RESIDUAL = 0.1  # of what the tolerance allows
_LARGEST_RESIDUAL_TO_IMPROVE = 0.35  # from further away, a few iterations are seldom enough
_LESSON_EXCESS = 0.1  # the estimate that a lesson aims to leave, in tolerances


@dataclass(frozen=True)
class Result:
    """What is known of one design: an answer of the modes, unless it `is_solved` on the mesh.

    `values` gives this rank's unknowns, and needs no communication.
    """

    parameters: Instance
    values: Callable[[], np.ndarray]
    rows: dict[str, np.ndarray]
    estimate: Estimate
    iterations: int
    is_solved: bool


Finished = tuple[int, Result | Exception]


class Lesson(NamedTuple):
    """What the mesh has shown of a design, as one member of an ensemble tells the others.

    With no outputs' `rows`, the `values` are no solution, and only far better than the modes' answer.
    """

    parameters: Instance
    values: np.ndarray
    rows: dict[str, np.ndarray] | None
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
    trusts_quadrature
        Whether the teacher's rule needs no check, or has had it.
    may_give_up
        Whether learning stops once it is unlikely to reach the tolerance.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        goal: Goal,
        plain: Callable[[], Discretisation],
        memory: Memory | None,
    ) -> None:
        self._problem = problem
        self._options = options
        self._goal = goal
        self._plain = plain
        self.mesh_solves = self.lessons = 0
        self.teacher = Teacher(problem, options, goal)
        self.trusts_quadrature = False
        self._parts: Splitting | None = None
        self.model: Model | None = None
        self.is_sound = self.may_give_up = self._learning = True
        self._calibration = Calibration()
        self._policy = Policy(problem.parameters, MOST_MODES)
        self._memory = memory
        self._unlearned = list[Lesson]()
        self._records: list[Record] = []
        self._examples: deque[tuple[Instance, np.ndarray]] = deque(maxlen=_EXAMPLES)
        self._threshold = _MARGIN
        self._recent: deque[np.ndarray] = deque(maxlen=_SOLUTIONS_FOR_A_START)

    def memory(self, with_examples: bool = False) -> Memory | None:
        """Return what has been learned, if anything."""
        if with_examples:
            self._begin()
        if self.model is None:
            return self._memory
        examples = list(self._examples)
        if with_examples and self.model.answers_are_cheap:
            examples = self.unchecked_coordinates(self._problem.parameters.sample(_EXAMPLES, seed=1))
        return Memory(self.model.basis.modes, list(self._records), self._policy.accepted, examples)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        self.is_sound = False
        yield
        self.is_sound = True

    def _move_to(self, instance: Instance) -> None:
        self._problem.check_shape(instance)
        self._problem.parameters.assign(**instance)
        self._problem.follow_changes()

    def _check_quadrature(self, values: np.ndarray) -> bool:
        """Take the plain solver's quadrature, and say so, if the economical one is not as good."""
        suffices = self.trusts_quadrature or self.teacher.quadrature_suffices(values)
        if not suffices:
            logger.info("The lowest quadrature limits the accuracy, so trial solves choose one.")
            self.teacher = Teacher(self._problem, self._options, self._goal, self._plain().degree)
            self._problem.follow_changes()
        self.trusts_quadrature = True
        return not suffices

    def _solved(self, start: np.ndarray | None, distance: float) -> Solved:
        """Solve at the present parameter values, by the first way that works."""
        solved = None
        linear = self._problem.is_linear
        if not self._options.need_firedrake:
            try:
                if start is None and self._recent:
                    start = self.teacher.best_start(self._recent) if linear else self._recent[-1]
                if start is None:
                    start = self._problem.unknown.dat.data_ro.flatten() * (not linear)
                solved = self.teacher.solve(start, distance)
            except FAILURES as failure:
                logger.info("A solve from the best guess failed, so the plain solver takes over: %s", failure)
        solved = solved or self.teacher.solve(self._plain().solve().values, self._goal.tolerance)
        if self._check_quadrature(solved.values):
            solved = self.teacher.solve(solved.values)
        self._recent.append(solved.values)
        return solved

    def solve_from(self, instance: Instance, start: np.ndarray | None) -> np.ndarray:
        """Return a design's unknowns, and leave the teacher's system at them. Nothing is learned."""
        self._move_to(instance)
        values = self._solved(start, 1.0).values
        self.teacher.linearise(values)
        return values

    def _begin(self, designs_to_come: float = math.inf) -> None:
        """Build the model, once there is something to put into it, and enough designs to repay its terms."""
        memory = self._memory
        if self.model is not None or not self._learning or (memory is None and not self._unlearned):
            return
        state = self._unlearned[0].values if self._unlearned else memory and self._stored_state(memory)
        if state is None:
            return
        self._parts = self._parts or split(self._problem, self.teacher.residual, self.teacher.unknown)
        designs = len(self._unlearned) + designs_to_come
        if memory is None and designs < _DESIGNS_PER_ASSEMBLY * self._parts.assemblies:
            return
        with self._changing():
            try:
                self.model = Model(self.teacher, self._parts, state, MOST_MODES)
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
        self.model = None
        self._learning = False
        self._unlearned.clear()

    def _learn(self, lesson: Lesson, before: Answer | None = None, with_duals: bool = False) -> Answer | None:
        """Extend the basis by a lesson, and calibrate on it. Return the new answer, if it is far better than the old.

        `before` is the answer that the present modes gave. `with_duals` solves for the lesson's duals on the way.
        """
        model = self.model
        instance = lesson.parameters
        if model is None:
            if self._learning and lesson.rows is not None:
                self._unlearned.append(lesson)
            return None
        self.lessons += 1
        with self._changing():
            size = len(model.basis)
            model.add(lesson.values, lift=True)
            if before is None or not before.bounds or len(model.basis) > size:
                size = len(model.basis)
                (before,) = model.answers([instance], start=model.basis.coordinates(lesson.values))
            has_room = model.basis.room > 0
            model.add(lesson.values)
        if with_duals:
            lesson.duals.extend(self._duals(instance, lesson.values))
        self._add(lesson.duals)
        after = None
        values = lesson.values
        rows = lesson.rows
        if rows is None:
            (after,) = model.answers([instance])
            if not settles(before, after, self._goal.tolerance):
                return None
            values = model.basis.combined(after.coordinates)
            rows = after.rows
        coordinates = model.basis.coordinates(values)
        error = self.teacher.norm(values - model.basis.combined(before.coordinates))
        self._calibration.observe(before, error, rows, model.pessimism(before, coordinates))
        self._policy.note_design(instance)
        self._policy.note_lesson(size, self._judged(0, before).excess)
        self._threshold = _MARGIN
        if has_room:
            self._records.append(Record(instance, size, coordinates))
            model.remember(instance, coordinates)
        return after

    def _duals(self, instance: Instance, values: np.ndarray) -> list[np.ndarray]:
        """Return what the modes lack of the target's adjoints, at the design that was just solved and learned."""
        model = self.model
        teacher = self.teacher
        name = self._goal.output
        if name is None or model is None or model.iterates or not model.basis.room:
            return []
        (answer,) = model.answers([instance])
        if not answer.bounds:
            return []
        # Where the output is the load's work, the lesson is its own dual.
        good_enough = max(_LESSON_RESIDUAL * math.sqrt(self._goal.tolerance), 2 * answer.residual)
        (rows,) = np.nonzero(answer.dual_residuals[name] > good_enough)
        if not len(rows):
            return []
        self._move_to(instance)
        slopes = teacher.quantities[name].slopes(values)
        known = (teacher.system.times(model.basis.combined(answer.duals[name][row]), transposed=True) for row in rows)
        return [teacher.correction(slopes[row] - image, _DUAL_RTOL, True)[0] for row, image in zip(rows, known)]

    def _improved(self, model: Model, answer: Answer, lessons: list[Lesson]) -> Result | None:
        """Learn from a few iterations on the mesh, and return the modes' new answer if its estimate allows it."""
        # The error of an output is the product of two residuals.
        power = 1.0 if self._goal.output is None else 0.5
        estimate = self._calibration.estimate(answer)
        excess = self._goal.excess(answer.rows, estimate) if estimate else math.inf
        if not excess > 0 or not 0 < answer.residual < _LARGEST_RESIDUAL_TO_IMPROVE:
            return None
        by_residual = _LESSON_RESIDUAL * self._goal.tolerance**power / answer.residual
        rtol = min(_LESSON_RTOL, by_residual, (_LESSON_EXCESS / excess) ** power)
        if not rtol:
            return None
        try:
            values, iterations = self.teacher.improve(model.basis.combined(answer.coordinates), rtol)
        except FAILURES as failure:
            logger.info("A lesson failed, so the design is solved in full: %s", failure)
            return None
        lessons.append(Lesson(answer.parameters, values, None, []))
        after = self._learn(lessons[-1], answer, with_duals=True)
        if after is None or not (judged := self._judged(0, after)).excess <= 1:
            return None
        return self._result(judged, iterations)

    def _solved_in_full(self, instance: Instance, answer: Answer | None, lessons: list[Lesson]) -> Result:
        start = None
        distance = 1.0
        if self.model is not None and answer is not None and answer.bounds and len(answer.coordinates):
            start = self.model.basis.combined(answer.coordinates)
            distance = min(answer.residual, 1.0)
        self._move_to(instance)
        solved = self._solved(start, distance)
        for name, rows in solved.rows.items():
            if not np.isfinite(rows).all():
                raise ValueError(f"The output '{name}' is not finite at {instance}. Check its integrand there.")
        if self._learning and in_box(self._problem.parameters, instance):
            lessons.append(Lesson(instance, solved.values, solved.rows, []))
            self._learn(lessons[-1], answer, with_duals=True)
        estimate = self.teacher.with_floor(solved.rows, solved.estimate)
        return Result(instance, lambda: solved.values, solved.rows, estimate, solved.iterations, True)

    def teach(self, instance: Instance, answer: Answer | None, in_full: bool) -> tuple[Result, list[Lesson]]:
        """Answer a design with the help of the mesh, and learn from it. `answer` is what the present modes made of it.

        Unless it is solved `in_full`, a few iterations may do.
        """
        model = self.model
        result = None
        lessons = list[Lesson]()
        self.mesh_solves += 1
        with assigned(self._problem.parameters, {}):
            in_full = in_full or not self._problem.is_linear or self._options.need_firedrake
            if not in_full and model is not None and model.basis.room and answer is not None and answer.bounds:
                self._move_to(instance)
                result = self._improved(model, answer, lessons)
                answer = answer if result else model.answers([instance])[0]
            result = result or self._solved_in_full(instance, answer, lessons)
        if self._learning and self.may_give_up and self._policy.is_hopeless():
            self._stop("the errors fall too slowly")
        return result, lessons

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

    def suits_differences(self, name: str, instance: Instance) -> bool:
        """Say whether the modes give an output near a design cheaply, and well enough for a gradient."""
        self._begin(0)
        if self.model is None or not self.model.answers_are_cheap or not in_box(self._problem.parameters, instance):
            return False
        # Over a tiny step, Dirichlet data that the lifts lack would pass for rounding.
        neighbours = [
            instance | {key: instance[key] + math.copysign(_STEP * (high - low), low + high - 2 * instance[key])}
            for key, (low, high) in bounds(self._problem.parameters).items()
        ]
        answer, *others = self.model.answers([instance, *neighbours])
        return all(other.bounds for other in others) and self._accurate(name, answer)

    def unchecked_outputs(self, name: str, instances: list[Instance]) -> np.ndarray:
        """Return the ``[design, row]`` values that the modes give an output."""
        assert self.model is not None
        answers = self.model.answers(instances)
        if not all(answer.bounds for answer in answers):
            raise ValueError("The modes have no answer.")
        return np.array([answer.rows[name] for answer in answers])

    def unchecked_coordinates(self, instances: list[Instance]) -> list[tuple[Instance, np.ndarray]]:
        """Return each design that the modes can answer, with its coordinates."""
        judged = self._tried(list(enumerate(instances)))
        return [(one.answer.parameters, one.answer.coordinates) for one in judged if one.answer.bounds]

    def error_of(self, instances: list[Instance]) -> float:
        """Return the largest relative error in L2 of the modes' answers to some designs, as far as it is known."""
        estimates = (self._calibration.estimate(one.answer) for one in self._tried(list(enumerate(instances))))
        return max((estimate.relative_error for estimate in estimates if estimate), default=0.0)

    def with_adjoints(self, name: str, result: Result) -> tuple[np.ndarray, np.ndarray]:
        """Return a design's unknowns and the ``[row, unknown]`` adjoints of an output, good enough for a gradient."""
        instance = result.parameters
        ((_, answer, _, _),) = self._tried([(0, instance)])
        if self.model is not None and self._accurate(name, answer):
            return self.model.basis.combined(answer.coordinates), answer.duals[name] @ self.model.basis.modes
        values = (result if result.is_solved else self.teach(instance, answer, in_full=True)[0]).values()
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
        # A solve on the mesh would have the same floor.
        excess = self._goal.excess(answer.rows, estimate)
        return _Judged(position, answer, estimate, excess)

    def _tried(self, designs: list[tuple[int, Instance]]) -> list[_Judged]:
        """Answer designs from the modes. One outside the box gets no answer."""
        answers = {position: Answer(instance, np.zeros(0)) for position, instance in designs}
        inside = {position: instance for position, instance in designs if in_box(self._problem.parameters, instance)}
        inside = {position: instance for position, instance in inside.items() if self._problem.keeps_shape(instance)}
        if self.model is not None and inside:
            answers.update(zip(inside, self.model.answers(list(inside.values()))))
        return [self._judged(position, answer) for position, answer in answers.items()]

    def _result(self, judged: _Judged, iterations: int = 0) -> Result:
        assert self.model is not None and judged.estimate is not None
        answer = judged.answer
        self._examples.append((answer.parameters, answer.coordinates))
        values = functools.partial(self.model.basis.combined, answer.coordinates)
        estimate = self.teacher.with_floor(answer.rows, judged.estimate)
        return Result(answer.parameters, values, answer.rows, estimate, iterations, False)

    def _width(self) -> int:
        """Return how many designs the next lesson is chosen from. Each lesson has them all answered again."""
        if self.model is None or not self.model.answers_are_cheap:
            return 1
        cost_of_answer = 1 + (len(self.model.basis) / _MODES_THAT_DOUBLE_THE_COST) ** 2
        affordable = self._problem.space.dim() / _UNKNOWNS_PER_WAITING_DESIGN / cost_of_answer
        return int(np.clip(affordable, *_WAITING))

    def _answer_until_stuck(self, queue: deque[tuple[int, Instance]]) -> Generator[Finished, None, _Judged | None]:
        """Yield what the modes can answer, and return the design to solve next. All others stay in the queue."""
        width = self._width()
        waiting = list[_Judged]()
        while queue and len(waiting) < width:
            batch = self._tried([queue.popleft() for _ in range(min(width, len(queue)))])
            passed = [one for one in batch if one.excess <= self._threshold]
            waiting += [one for one in batch if not one.excess <= self._threshold]
            if passed and not waiting and self._policy.take_spot_check():
                waiting = passed  # the others are judged again, with what the check has shown
                break
            for one in passed:
                self._policy.accepted += 1
                yield one.position, self._result(one)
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
            self._begin(members.allreduce(len(queue)))
            worst = yield from self._answer_until_stuck(queue)
            lessons: list[Lesson] = []
            if worst is not None:
                # Only a full solve checks the modes' answers against something that is not made of them.
                in_full = worst.excess <= self._threshold or self._calibration.estimate(worst.answer) is None
                outcome: Result | Exception
                try:
                    outcome, lessons = self.teach(worst.answer.parameters, worst.answer, in_full)
                except FAILURES as failure:
                    if not self.is_sound:
                        raise
                    outcome = failure
                yield worst.position, outcome
            for rank, theirs in enumerate(members.allgather(lessons) if members.size > 1 else ()):
                for lesson in theirs if rank != members.rank else ():
                    self._learn(lesson)
