"""The training loop: its budget, its best model, progress, checkpoints and Ctrl-C."""

import contextlib
import math
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, cast

import numpy as np
from mpi4py import MPI
from tqdm import tqdm

from ...bridge.prior import Prior
from ...prior.model import Model
from ...prior.networks import Perceptron
from ...support.parallel import is_shown, on_first_rank
from ..ansatz.corners import describe
from ..losses.objective import Objective
from .checkpoint import Checkpoint

COLUMNS = ("iteration", "seconds", "loss", "held_out")
_HELD_OUT_POINTS = 4000
SECONDS_BETWEEN_CHECKPOINTS = 20
_STALL_SHARE = 0.25
_SETTLING_SHARE = 0.08
_LEAST_SETTLING_STEPS = 16
_ROUNDING = 1e-28  # a loss below this is as good as zero


class Optimizer(Protocol):
    """What the loop needs of an optimizer. All methods are collective."""

    def step(self, iteration: int, model: Model) -> tuple[Model, float]:
        """Return the next model, and a loss on this iteration's points."""

    def settle(self) -> None:
        """Make the remaining steps less noisy, and up to eight times as slow."""

    def state(self) -> dict[str, Any]:
        """Return what a resumed run needs."""

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from `state`."""


@dataclass(frozen=True)
class Budget:
    """When to stop. `began` is the clock's reading at the start of set-up.

    The run also ends early if its loss stays above `stall`.
    """

    began: float
    seconds: float | None
    iterations: int | None
    stall: float = math.inf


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


def progress_bar(comm: MPI.Comm, progress: bool | None, corners: list[dict[str, Any]]) -> tqdm:
    """List the corners, and return a bar that runs to 1."""
    if (shown := is_shown(comm, progress)) and corners:
        print(describe(corners), file=sys.stderr)
    return tqdm(total=1.0, disable=not shown, bar_format="Training {percentage:3.0f}%|{bar}| {desc}")


class Run:
    """One training run, from the prior `first`. All methods are collective."""

    def __init__(self, first: Prior, objective: Objective, optimizer: Optimizer, identity: dict[str, Any]) -> None:
        self._identity = identity
        self.stalled = False
        self._first = first
        self._optimizer = optimizer
        self._comm = objective.comm
        self._held_out = objective.held_out(_HELD_OUT_POINTS)
        self._model = self._best = cast(Model, first.model)
        self._best_loss = self._held_out.loss(self._held_out.residual(self._model))
        if not math.isfinite(self._best_loss):
            raise ValueError(
                "The loss is not finite before training. Check that the coefficients, the data and the level set are "
                "finite over the whole mesh and parameter box."
            )
        self._history = [(0.0, 0.0, self._best_loss, self._best_loss)]

    @property
    def _iteration(self) -> int:
        return len(self._history) - 1

    def resume(self, checkpoint: Checkpoint) -> None:
        """Continue from a checkpoint of the same run."""
        state = checkpoint.state
        best = checkpoint.best
        if state["weights"].shape != self._model.weights.shape or state["weights"].dtype != self._model.weights.dtype:
            raise ValueError("The checkpoint's weights do not fit this network. Choose another file.")
        self._model = replace(self._model, weights=state["weights"].to(self._first.device))
        self._best = cast(Model, best.model)
        self._best_loss = best.settings["held_out_loss"]
        self._history = list(zip(*(best.history[name].tolist() for name in COLUMNS)))
        self._optimizer.restore(state["optimizer"])

    def prior(self) -> Prior:
        """Return the best prior so far."""
        prior = Prior(self._best, self._first.device)
        prior.box = self._first.box
        prior.history = dict(zip(COLUMNS, np.array(self._history).T.copy()))
        prior.settings = self._first.settings | {"iterations": self._iteration, "held_out_loss": self._best_loss}
        if isinstance(self._best.network, Perceptron):
            prior.settings["layers"] = list(self._best.network.sizes[1:-1])
        return prior

    def _save(self, path: str | os.PathLike) -> None:
        state = {"run": self._identity, "weights": self._model.weights, "optimizer": self._optimizer.state()}
        on_first_rank(self._comm, lambda: Checkpoint(self.prior(), state).write(path))

    def _step(self, clock_zero: float) -> None:
        model, loss = self._optimizer.step(self._iteration, self._model)
        held_out = self._held_out.loss(self._held_out.residual(model))
        self._model = model
        if held_out < self._best_loss:
            self._best = model
            self._best_loss = held_out
        self._history.append((self._iteration + 1.0, time.perf_counter() - clock_zero, loss, held_out))

    def go(self, budget: Budget, checkpoint: str | os.PathLike | None, progress: bool | None) -> Prior:
        """Train until the budget, which includes the time before a resume, is spent."""
        clock_zero = budget.began - self._history[-1][1]
        saved = -math.inf
        last_step = 0.0
        # A budget that compiling has used up would otherwise return an untrained prior.
        set_up = time.perf_counter() - budget.began
        seconds = budget.seconds and max(budget.seconds, set_up + 0.3 * budget.seconds)
        bar = progress_bar(self._comm, progress, self._first.settings.get("corners", []))
        with bar, deferred_interrupt() as interrupted:
            try:
                while True:
                    now = time.perf_counter()
                    elapsed = now - clock_zero
                    done = max(
                        0.0 if seconds is None else (elapsed + last_step) / seconds,
                        0.0 if budget.iterations is None else (self._iteration + 1e-9) / (budget.iterations or 1e-9),
                        float(self._best_loss < _ROUNDING),
                    )
                    stalled = done > _STALL_SHARE and self._best_loss > budget.stall
                    # A counted run does not settle, since it has to equal the start of a longer one.
                    late = budget.iterations is None and 1 - _SETTLING_SHARE < done
                    late = late and _LEAST_SETTLING_STEPS < (1 - done) * self._iteration
                    flags = done >= 1 or stalled, interrupted.is_set(), now - saved > SECONDS_BETWEEN_CHECKPOINTS, late
                    finished, stopped, due, settling = self._comm.allreduce(np.array(flags, dtype=int), MPI.SUM)
                    left = tqdm.format_interval(elapsed * max(1 / done - 1, 0)) if self._iteration and done else "?"
                    bar.set_description_str(f"loss {self._best_loss:.1e}, {left} left", refresh=False)
                    bar.update(min(done, 1.0) - bar.n)
                    if checkpoint is not None and (finished or stopped or due):
                        self._save(checkpoint)
                        saved = now
                    if finished or stopped:
                        break
                    if settling:
                        self._optimizer.settle()
                    self._step(clock_zero)
                    last_step = time.perf_counter() - now
            except KeyboardInterrupt:
                if self._comm.size > 1:
                    raise  # the other ranks are in the middle of an iteration
                stopped = True
        self.stalled = self._best_loss > budget.stall and not stopped
        if stopped:
            warnings.warn(
                f"Training was interrupted after {self._iteration} iterations; the best prior is kept.", stacklevel=3
            )
        return self.prior()
