"""The interface of the optimizers, and the first-order one: Adam with step decay and mini-batches, then L-BFGS."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch

from ..core.arguments import MOST_POINTS_IN_TRAINING, check_count
from ..prior.model import NetworkModel
from .objective import Collocation, Objective

_MAGNIFIED = 1e12  # brings the smallest losses up to torch's thresholds


class Optimizer(Protocol):
    """What training needs of an optimizer. All methods are collective."""

    def step(self, iteration: int, model: NetworkModel) -> tuple[NetworkModel, float]:
        """Return the next model, and a loss on this iteration's points."""

    def settle(self) -> None:
        """Make the remaining steps less noisy, and up to eight times as slow."""

    def state(self) -> dict[str, Any]:
        """Return what a resumed run needs."""

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from `state`."""


@dataclass(frozen=True)
class Adam:
    """The training recipe of Barucq et al.: Adam with step decay, then L-BFGS. An iteration is an epoch.

    Parameters
    ----------
    learning_rate
        The initial rate.
    decay, decay_every
        The rate is multiplied by `decay` every `decay_every` epochs.
    batch_size
        Points per step. By default an epoch's points make one step.
    lbfgs_from
        The epoch at which L-BFGS takes over, on fixed points. By default it never does.
    """

    learning_rate: float = 1e-2
    decay: float = 0.99
    decay_every: int = 20
    batch_size: int | None = None
    lbfgs_from: int | None = None

    def __post_init__(self) -> None:
        if not (0 < self.learning_rate < math.inf and 0 < self.decay <= 1):
            raise ValueError(f"Adam needs learning_rate > 0 and 0 < decay <= 1, not {self}.")
        check_count("decay_every", self.decay_every)
        check_count("batch_size", self.batch_size, most=MOST_POINTS_IN_TRAINING)
        check_count("lbfgs_from", self.lbfgs_from, 0)
        # Python's own numbers, so that a run resumed from a file computes the same.
        for name, value in vars(self).items():
            kind = float if name in ("learning_rate", "decay") else int
            object.__setattr__(self, name, None if value is None else kind(value))


class FirstOrder:
    """Takes one epoch per `step`. All methods are collective."""

    def __init__(self, objective: Objective, recipe: Adam, points: int | None, model: NetworkModel) -> None:
        self._objective = objective
        self._recipe = recipe
        self._points = points or 2000
        self._weights = model.weights.clone().requires_grad_()
        self._adam = torch.optim.Adam([self._weights], recipe.learning_rate)
        self._lbfgs = torch.optim.LBFGS(
            [self._weights], max_iter=10, tolerance_grad=0, tolerance_change=0, history_size=50,
            line_search_fn="strong_wolfe",
        )  # fmt: skip
        self._loss = math.inf

    def _evaluate(self, batch: Collocation, model: NetworkModel, factor: float) -> float:
        self._loss, gradient = batch.gradient(replace(model, weights=self._weights.detach()))
        self._weights.grad = gradient * factor
        return self._loss * factor

    def _follow_first_rank(self, more: bool) -> bool:
        """Take over the first rank's weights and its `more`, since unlike processors round differently."""
        comm = self._objective.comm
        if comm.size > 1:
            more, weights = comm.bcast((more, self._weights.detach().cpu()))
            self._weights.data.copy_(weights)
        return more

    def _lbfgs_step(self, batch: Collocation, model: NetworkModel) -> None:
        """The first rank runs the line search, and the others evaluate for as long as it asks."""

        def closure() -> float:
            self._follow_first_rank(True)
            # torch skips curvature pairs below a fixed threshold, which a small loss would never reach.
            return self._evaluate(batch, model, _MAGNIFIED)

        if self._objective.comm.rank == 0:
            self._lbfgs.step(closure)
            self._follow_first_rank(False)
        else:
            while self._follow_first_rank(False):
                self._evaluate(batch, model, 1.0)

    def step(self, iteration: int, model: NetworkModel) -> tuple[NetworkModel, float]:
        """Return the next model, and the loss on its last batch."""
        recipe = self._recipe
        objective = self._objective
        self._weights.data.copy_(model.weights)
        if recipe.lbfgs_from is not None and iteration >= recipe.lbfgs_from:
            self._lbfgs_step(objective.draw(0, self._points, model), model)
        else:
            self._adam.param_groups[0]["lr"] = recipe.learning_rate * recipe.decay ** (iteration // recipe.decay_every)
            size = min(recipe.batch_size or self._points, self._points)
            steps = math.ceil(self._points / size)
            for number in range(iteration * steps, (iteration + 1) * steps):
                self._evaluate(objective.draw(number, size, model), model, 1.0)
                self._adam.step()
        self._follow_first_rank(False)
        return replace(model, weights=self._weights.detach().clone()), self._loss

    def settle(self) -> None:
        """Do nothing, since the recipe's decay does that."""

    def state(self) -> dict[str, Any]:
        """Return what a resumed run needs."""
        return {name: dict(optimizer.state[self._weights]) for name, optimizer in self._optimizers().items()}

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from `state`."""
        for name, optimizer in self._optimizers().items():
            if state[name]:
                optimizer.load_state_dict(optimizer.state_dict() | {"state": {0: state[name]}})

    def _optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {"adam": self._adam, "lbfgs": self._lbfgs}
