"""Steps an optimizer, and keeps the model with the lowest loss on held-out points."""

import math
from dataclasses import replace
from typing import cast

from tqdm import tqdm

from ...bridge.prior import Prior
from ...prior.model import Model
from ...prior.networks import Perceptron
from ...support.parallel import anywhere
from ..loop.budget import Budget, Iteration, as_columns, history_of
from ..loop.checkpoint import Checkpoint
from ..loop.loop import Progress, Steps, Trainer
from .objective import Objective
from .optimizer import Optimizer

_HELD_OUT_POINTS = 4000
_STALL_SHARE = 0.25  # of the budget, by when a run that will converge shows it
_SETTLING_SHARE = 0.08  # of the time is spent on more points, which takes the draws' noise out of the result
_LEAST_SETTLING_STEPS = 16
_ROUNDING = 1e-28  # a loss below this is as good as zero


class NetworkTrainer(Trainer):
    """One run from the prior `first`.

    Attributes
    ----------
    stall
        The run ends early if its loss stays above this.
    """

    def __init__(self, first: Prior, objective: Objective, optimizer: Optimizer, budget: Budget) -> None:
        super().__init__(objective.comm, budget, first.traits.corners)
        self.stall = math.inf
        self._first = first
        self._optimizer = optimizer
        self._held_out = objective.held_out(_HELD_OUT_POINTS)
        self._model = self._best = cast(Model, first.model)
        self._best_loss = self._held_out_loss(self._model)
        if not math.isfinite(self._best_loss):
            raise ValueError(
                "The loss is not finite before training. Check that the coefficients, the data and the level set are "
                "finite over the whole mesh and parameter box."
            )
        self.history = [Iteration(0, 0, self._best_loss, self._best_loss)]

    def _held_out_loss(self, model: Model) -> float:
        return self._held_out.loss(self._held_out.residual(model))

    @property
    def _iteration(self) -> int:
        return len(self.history) - 1

    @property
    def has_corners(self) -> bool:
        """Whether the prior has singular terms."""
        return bool(self._corners)

    @property
    def stalled(self) -> bool:
        """Whether the run has ended for its high loss."""
        return self._best_loss > self.stall and not self.interrupted

    def resume(self, checkpoint: Checkpoint) -> None:
        """Continue from a checkpoint of the same run."""
        weights = checkpoint.state["weights"]
        if weights.shape != self._model.weights.shape or weights.dtype != self._model.weights.dtype:
            raise ValueError("The checkpoint's weights do not fit this network. Choose another file.")
        self._model = replace(self._model, weights=weights.to(self._first.device))
        self._best = cast(Model, checkpoint.best.model)
        self._best_loss = checkpoint.best.traits.held_out_loss
        self.history = history_of(checkpoint.best)
        self._optimizer.restore(checkpoint.state["optimizer"])

    def _step(self) -> None:
        model, loss = self._optimizer.step(self._iteration, self._model)
        held_out = self._held_out_loss(model)
        self._model = model
        if held_out < self._best_loss:
            self._best = model
            self._best_loss = held_out
        self.history.append(Iteration(self._iteration + 1, self._budget.elapsed(), loss, held_out))

    def _done(self, by_the_clock: float) -> float:
        most = self._budget.iterations
        if self._best_loss < _ROUNDING or (most is not None and self._iteration >= most):
            return 1.0
        return max(by_the_clock, self._iteration / (most or math.inf))

    def _should_settle(self, done: float) -> bool:
        # A counted run does not settle, since it has to equal the start of a longer one.
        is_late = self._budget.iterations is None and done > 1 - _SETTLING_SHARE
        return is_late and (1 - done) * self._iteration > _LEAST_SETTLING_STEPS

    def _iterations(self) -> Steps:
        set_up = self._budget.elapsed()
        seconds = set_up + self._budget.left_after(set_up)
        self._budget = self._budget.after(self.history[-1].seconds)
        last_step = 0.0
        while True:
            elapsed = self._budget.elapsed()
            done = self._done((elapsed + last_step) / seconds)
            has_stalled = done > _STALL_SHARE and self._best_loss > self.stall
            if anywhere(self._comm, done >= 1 or has_stalled):
                return
            left = tqdm.format_interval(elapsed * (1 / done - 1)) if self._iteration and done else "?"
            yield Progress(done, f"loss {self._best_loss:.1e}, {left} left")
            if anywhere(self._comm, self._should_settle(done)):
                self._optimizer.settle()
            try:
                self._step()
            except KeyboardInterrupt:  # a second one
                if self._comm.size > 1:
                    raise  # the other ranks are in the middle of the iteration
                self.interrupted = True
                return
            last_step = self._budget.elapsed() - elapsed

    def _work_so_far(self) -> str:
        return f"{self._iteration} iterations"

    def _checkpoint(self) -> Checkpoint:
        return Checkpoint(self._finish(), {"weights": self._model.weights, "optimizer": self._optimizer.state()})

    def _finish(self) -> Prior:
        prior = Prior(self._best, self._first.device)
        prior.box = self._first.box
        prior.history = as_columns(self.history)
        prior.settings = self._first.settings | {"iterations": self._iteration, "held_out_loss": self._best_loss}
        if isinstance(self._best.network, Perceptron):
            prior.settings["layers"] = list(self._best.network.sizes[1:-1])
        return prior
