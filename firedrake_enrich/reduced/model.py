"""The reduced model of any analysis, and the one loop that makes it learn.

That is the adaptive model hierarchy of Haasdonk, Kleikamp, Ohlberger, Schindler and Wenzel (2023), with a weak greedy
choice among the designs that wait: answer on the basis and estimate; for the worst design, extend the basis.
"""

from __future__ import annotations

import abc
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.parallel import FAILURES, anywhere
from ..estimates.residual import Effectivity, Indicator, Residual
from ..fem.model import Model
from ..fem.results import Result
from ..fem.states import ErrorBound, Goal, States
from ..problem.parameters import Design, as_rows, box_of
from .memory import Memory

# Of the tolerance. Estimates move a little with each snapshot, and this spares a reloaded prior new ones.
_MARGIN = 0.75
_FAR = 0.3  # of a parameter's range, beyond all snapshots

Finished = tuple[int, Result | Exception]
"""The position of a design in a study, with its result or its failure."""


@dataclass
class Answer:
    """The Galerkin solution of one design. With no `indicators`, nothing is known of its error.

    Attributes
    ----------
    rows, sizes
        Its outputs, and the norm of each field.
    indicators
        Of the absolute error of each output, and under None of that in L2.
    residual
        The relative error that its residual suggests.
    bound, error_ratio
        Its errors once it has been judged, and the goal's over the tolerance.
    """

    parameters: Design
    coordinates: np.ndarray
    rows: dict[str, np.ndarray] = field(default_factory=dict)
    sizes: Any = None
    indicators: dict[str | None, Indicator] = field(default_factory=dict)
    residual: float = math.inf
    bound: Any = None
    error_ratio: float = math.inf


class ReducedModel(abc.ABC):
    """Stands in for a full-order `model` with its present data, to within a `goal`. All methods are collective.

    What a `memory` holds is checked before it is trusted.

    Attributes
    ----------
    mesh_solves, snapshots, accepted
        How many designs have needed the mesh here, how many were learned from, also those of an ensemble's other
        members, and how many the basis has answered.
    is_sound
        False if an interruption has left it half extended.
    may_give_up
        Whether learning stops once it is unlikely to reach the tolerance.
    next_check
        After so many accepted answers, one is checked on the mesh although its estimate is content.
    """

    outputs: Any = None
    next_check: float

    def __init__(self, model: Model, goal: Goal, memory: Memory | None) -> None:
        self.model = model
        self.problem = model.problem
        self.goal = goal
        self.generation = model.generation
        self.mesh_solves = self.snapshots = self.accepted = 0
        self.is_sound = self.may_give_up = True
        self.threshold = _MARGIN
        self._memory = memory
        self._effectivity = Effectivity()
        self._reach = _FAR * np.ptp(box_of(self.problem.parameters), axis=1)
        self._low = np.full(len(self._reach), np.inf)
        self._high = -self._low

    @abc.abstractmethod
    def answers(self, designs: list[Design]) -> list[Answer]:
        """Solve designs on the basis, and judge the answers."""

    @abc.abstractmethod
    def accept(self, answer: Answer) -> Result:
        """Return the result that a judged answer is."""

    @abc.abstractmethod
    def enrich(self, answer: Answer, is_a_check: bool) -> tuple[Result, list]:
        """Extend the basis by corrections of an answer's residual until that settles, or else by a full solve.

        Return the design's result, and the snapshots for an ensemble's other members to `take`.
        """

    @abc.abstractmethod
    def memory(self, examples: int = 0, is_late: Callable[[], bool] | None = None) -> Memory | None:
        """Return what has been learned, with up to so many examples. Dear ones are made only until it `is_late`."""

    @abc.abstractmethod
    def _error_ratio(self, answer: Answer, errors: dict[Any, np.ndarray]) -> float:
        """Give an answer the bound that some absolute errors make, and return the goal's over the tolerance."""

    @abc.abstractmethod
    def checks_after(self, accepted: int) -> float:
        """Return the `next_check`, given that of the last one."""

    def prepare(self, designs_to_come: float) -> None:  # noqa: B027
        """Do any set-up that so many designs repay."""

    def take(self, snapshot: Any) -> Any:  # noqa: B027
        """Learn from another member's snapshot."""

    def batch_sizes(self) -> tuple[int, int]:
        """Return among how many designs the next snapshot is chosen, and how many are best answered together."""
        return 1, 1

    def needs_good_starts(self, count: int) -> bool:
        """Say whether the order of so many designs matters, since each iteration starts from earlier ones."""
        return False

    def result(self, states: States, bound: ErrorBound | None, rows: dict[str, np.ndarray] | None = None) -> Result:
        """Return a result with its estimate."""
        result = Result(self.model, states, self, rows, self.outputs)
        result.bound = bound
        result.errors = bound and Residual(result, bound)
        return result

    def _note_snapshot(self, design: Design) -> None:
        (mu,) = as_rows([design])
        self._low = np.minimum(self._low, mu - self._reach)
        self._high = np.maximum(self._high, mu + self._reach)
        self.threshold = _MARGIN

    def _judged(self, answer: Answer) -> Answer:
        """Estimate an answer, unless its design is far from all snapshots. Not collective."""
        errors = self._effectivity.errors(answer.indicators)
        answer.bound = None
        answer.error_ratio = math.inf if errors is None else self._error_ratio(answer, errors)
        (mu,) = as_rows([answer.parameters])
        if not math.isfinite(answer.error_ratio) or (mu < self._low).any() or (mu > self._high).any():
            answer.error_ratio = math.inf
        return answer


def _accepted(model: ReducedModel, answer: Answer) -> Result | Exception:
    model.accepted += 1
    try:
        return model.accept(answer)
    except FAILURES as failure:
        return failure


def _answer_until_stuck(
    model: ReducedModel, queue: deque[tuple[int, Design]]
) -> Generator[Finished, None, tuple[int, Answer] | None]:
    """Yield what the basis can answer, and return the design to learn from next. All others stay in the queue."""
    waiting: list[tuple[int, Answer]] = []
    width, _ = model.batch_sizes()
    while queue and len(waiting) < width:
        positions, designs = zip(*(queue.popleft() for _ in range(min(max(model.batch_sizes()), len(queue)))))
        batch = list(zip(positions, model.answers(list(designs))))
        passed = [entry for entry in batch if entry[1].error_ratio <= model.threshold]
        waiting += [entry for entry in batch if entry[1].error_ratio > model.threshold]
        if passed and not waiting and model.accepted >= model.next_check:
            model.next_check = model.checks_after(model.accepted)
            waiting = passed  # the others are judged again, with what the check has shown
            break
        for position, answer in passed:
            yield position, _accepted(model, answer)
    worst = max(waiting, key=lambda entry: entry[1].error_ratio, default=None)
    queue.extendleft((entry[0], entry[1].parameters) for entry in reversed(waiting) if entry is not worst)
    return worst


def _outermost_first(designs: list[Design]) -> list[tuple[int, Design]]:
    """Return the most central design and then the others from the outside in, so that snapshots come early."""
    rows = as_rows(designs)
    places = (rows - rows.mean(0)) / np.where(np.ptp(rows, axis=0) > 0, np.ptp(rows, axis=0), 1)
    order = np.argsort(-np.linalg.norm(places, axis=1), kind="stable").tolist()
    return [(position, designs[position]) for position in (order[-1], *order[:-1])]


def learn(model: ReducedModel, designs: list[Design], members: MPI.Comm = MPI.COMM_SELF) -> Iterator[Finished]:
    """Yield the designs' outcomes in the order in which they are finished. Collective.

    `members` joins this rank with its counterparts in an ensemble, who study designs of their own meanwhile.
    """
    needs_good_starts = model.needs_good_starts(len(designs))
    queue = deque(_outermost_first(designs) if needs_good_starts else enumerate(designs))
    may_be_retried = set(range(len(designs) * needs_good_starts))
    while anywhere(members, queue):
        model.prepare(members.allreduce(len(queue)))
        snapshots: list = []
        if worst := (yield from _answer_until_stuck(model, queue)):
            position, answer = worst
            outcome: Result | Exception
            try:
                outcome, snapshots = model.enrich(answer, answer.error_ratio <= model.threshold)
            except FAILURES as failure:
                if not model.is_sound:
                    raise
                outcome = failure
            if isinstance(outcome, Exception) and position in may_be_retried:
                may_be_retried.remove(position)  # the other designs may give Newton a better start
                queue.append((position, answer.parameters))
            else:
                yield position, outcome
        for rank, theirs in enumerate(members.allgather(snapshots) if members.size > 1 else ()):
            for snapshot in theirs if rank != members.rank else ():
                model.take(snapshot)
