"""The one training loop: its budget, its progress, its checkpoints and Ctrl-C."""

from __future__ import annotations

import abc
import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI
from tqdm import tqdm

from ..core.choices import warn
from ..core.parallel import anywhere, is_shown
from ..enrichment.prior import Prior
from ..prior.records import Singularity
from .checkpoint import Checkpoint

COLUMNS = ("iteration", "seconds", "loss", "held_out")
_LEAST_SHARE = 0.3  # of the seconds, which training gets even if compiling has used them all

_LATE = 0.1  # of the seconds
_SECONDS_WORTH_A_WARNING = 10
_SECONDS_BETWEEN_CHECKPOINTS = 20
_TIME_PER_SAVING = 8  # so that saving takes a ninth of a run at most

Store = Callable[[Checkpoint], None]


@dataclass(frozen=True)
class Budget:
    """When to stop. `began` is the clock's reading at the start of set-up."""

    seconds: float | None
    iterations: int | None
    began: float = field(default_factory=lambda: time.perf_counter())

    def elapsed(self) -> float:
        """Return the seconds since it began."""
        return time.perf_counter() - self.began

    def after(self, seconds: float) -> Self:
        """Return the budget of a resumed run, which has had so many seconds before."""
        return replace(self, began=self.began - seconds)

    def left_after(self, set_up: float) -> float:
        """Return the seconds that remain after those of a `set_up`."""
        seconds = self.seconds or math.inf
        if set_up > (1 + _LATE - _LEAST_SHARE) * seconds and set_up > _SECONDS_WORTH_A_WARNING:
            warn(
                "Set-up and compiling have used most of the seconds, so training will end late. "
                "A second run finds its kernels compiled."
            )
        return max(seconds - set_up, _LEAST_SHARE * seconds)


class Iteration(NamedTuple):
    """One row of a prior's history, in the order of the `COLUMNS`."""

    number: float
    seconds: float
    loss: float
    held_out: float


def iterations_of(prior: Prior) -> list[Iteration]:
    """Return the rows of a prior's history."""
    return list(map(Iteration, *(prior.history[name].tolist() for name in COLUMNS)))


def as_columns(history: Sequence[Iteration]) -> dict[str, np.ndarray]:
    """Return a history as a prior keeps it."""
    return dict(zip(COLUMNS, np.array(history, float).T.copy()))


class Progress(NamedTuple):
    """The share of a run that is `done`, and its `status` in words."""

    done: float
    status: str


Steps = Generator[Progress, None, None]


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Note a first Ctrl-C, so that all ranks can stop together between iterations. A second one raises."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return

    def note(*_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler if previous is None else previous)


class Trainer(abc.ABC):
    """One way to a prior within a `budget`, for a problem with some `corners`. All methods are collective.

    Attributes
    ----------
    history
        A row for each iteration, after one for the start.
    interrupted
        Whether the ranks have agreed that Ctrl-C was pressed.
    """

    def __init__(self, comm: MPI.Comm, budget: Budget, corners: Sequence[Singularity] = ()) -> None:
        self._comm = comm
        self._budget = budget
        self._corners = corners
        self._stop = threading.Event()
        self.history = [Iteration(0, 0, 1, 1)]
        self.interrupted = False

    def _set_up(self) -> None:  # noqa: B027
        """Do what Ctrl-C may break off, since nothing is lost yet."""

    @abc.abstractmethod
    def _iterations(self) -> Steps:
        """Work until the budget's share is spent, and yield wherever the run may be saved or stopped."""

    @abc.abstractmethod
    def _work_so_far(self) -> str | None:
        """Return it in words, or None if it would not make a prior yet. Not collective."""

    @abc.abstractmethod
    def _checkpoint(self) -> Checkpoint | None:
        """Return the prior so far, with what a later run needs to go on."""

    @abc.abstractmethod
    def _finish(self) -> Prior | None:
        """Return the prior, unless plain finite elements fail on the problem."""

    def _save(self, store: Store | None) -> float:
        """Write a checkpoint, and return the time of the next one."""
        began = self._budget.elapsed()
        if store is None:
            return math.inf
        if self._work_so_far() is None or (checkpoint := self._checkpoint()) is None:
            return began
        store(checkpoint)
        now = self._budget.elapsed()
        return now + max(_SECONDS_BETWEEN_CHECKPOINTS, _TIME_PER_SAVING * (now - began))

    def _iterate(self, store: Store | None, bar: tqdm) -> None:
        due = -math.inf
        with contextlib.closing(self._iterations()) as iterations:
            for done, status in iterations:
                bar.set_description_str(status, refresh=False)
                bar.update(min(done, 1.0) - bar.n)
                if anywhere(self._comm, self._budget.elapsed() > due):
                    due = self._save(store)
                self.interrupted = anywhere(self._comm, self._stop.is_set())
                if self.interrupted and self._work_so_far() is not None:
                    break
        self._save(store)

    def run(self, store: Store | None = None, progress: bool | None = None) -> Prior | None:
        """Train, and give `store` a checkpoint from time to time. After Ctrl-C the prior has the work so far."""
        shown = is_shown(self._comm, progress)
        for corner in self._corners if shown else ():
            print(corner, file=sys.stderr)
        with tqdm(total=1.0, disable=not shown, bar_format="Training {percentage:3.0f}%|{bar}| {desc}") as bar:
            self._set_up()
            with deferred_interrupt() as self._stop:
                self._iterate(store, bar)
                prior = self._finish()
            bar.update(1 - bar.n)
        self.interrupted = self.interrupted or anywhere(self._comm, self._stop.is_set())
        if self.interrupted and prior is not None:
            warn(f"Training was interrupted after {self._work_so_far()}; the prior has them.")
        return prior
