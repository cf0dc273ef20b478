"""How long a training may take, and how it has gone."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ...bridge.prior import Prior

COLUMNS = ("iteration", "seconds", "loss", "held_out")
_LEAST_SHARE = 0.3  # of the seconds, which training gets even if compiling has used them all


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
        return max(seconds - set_up, _LEAST_SHARE * seconds)


class Iteration(NamedTuple):
    """One row of a prior's history, in the order of the `COLUMNS`."""

    number: float
    seconds: float
    loss: float
    held_out: float


def history_of(prior: Prior) -> list[Iteration]:
    """Return the rows of a prior's history."""
    return list(map(Iteration, *(prior.history[name].tolist() for name in COLUMNS)))


def as_columns(history: Sequence[Iteration]) -> dict[str, np.ndarray]:
    """Return a history as a prior keeps it."""
    return dict(zip(COLUMNS, np.array(history, float).T.copy()))
