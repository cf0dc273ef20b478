"""A trial function at fixed points, in numpy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..bridge.points import PriorAt
from ..geometry.domain import Domain, Points
from ..prior.autograd import Request
from ..quadrature.tables import tabulate
from .trial import State, Trial


class Pointwise:
    """Some `requests`, of order 0 or 1, at points in this rank's cells. Nothing here communicates.

    Attributes
    ----------
    requests
        Those given, and the value if the method needs it.
    basis, jumps
        The matrices from the correction, with its halo, and from the prior's jump to ``[point, request]`` values.
    """

    def __init__(self, trial: Trial, domain: Domain, points: Points, requests: Sequence[Request]) -> None:
        self._trial = trial
        needs_value = trial.method.weighted or not requests
        self.requests = sorted({*requests, (0, ())} if needs_value else set(requests))
        self._shape = (len(points.x), len(self.requests))
        self.prior = None
        if trial.method.prior is not None:
            self.prior = PriorAt.in_cells(trial.method.prior, domain, points, self.requests, trial.parameters)
        self._plain = np.array([not axes for _, axes in self.requests])
        self.basis = tabulate(trial.space, domain, points, self.requests)
        self.jumps = None
        if trial.jump is not None:
            self.jumps = tabulate(trial.jump.function.function_space(), domain, points, self.requests)

    def joined(self, state: State, change: State | None = None) -> np.ndarray:
        """Return the prior less its jump, or the derivative of that along a `change`."""
        if self.prior is None:
            return np.zeros(self._shape)
        (values,) = self.prior(state.mu, None if change is None else change.mu)
        if self.jumps is None:
            return values
        return values - (self.jumps @ flat_jump(change or state, self.jumps.shape[1])).reshape(self._shape)

    def _weighted(self, joined: np.ndarray, lift: float, correction: np.ndarray) -> np.ndarray:
        own = (self.basis @ correction).reshape(self._shape)
        if not self._trial.method.weighted:
            return own
        # The product rule, for (prior + lift) * correction.
        weight = joined[:, :1] + lift
        return weight * own + joined * own[:, :1] * ~self._plain

    def __call__(self, state: State, joined: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """Return the trial function's ``[point, request]`` values."""
        return state.coefficient * joined + self._weighted(joined, state.lift, correction) + state.offset * self._plain

    def tangent(
        self, state: State, joined: np.ndarray, correction: np.ndarray, change: State, step: np.ndarray
    ) -> np.ndarray:
        """Return the derivative of a call's values along a `change`, whose correction with the halo is `step`."""
        moved = self.joined(state, change)
        total = state.coefficient * moved + self(replace(change, lift=state.lift), joined, step)
        return total + self._weighted(moved, change.lift, correction) if self._trial.method.weighted else total

    def transposed(self, state: State, joined: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn derivatives by the values that a call gives into derivatives by the correction."""
        if self._trial.method.weighted:
            by_value = (slopes * joined)[:, 1:].sum(1)
            slopes = slopes * (joined[:, :1] + state.lift)
            slopes[:, 0] += by_value
        return slopes.ravel() @ self.basis


def flat_jump(state: State, size: int) -> np.ndarray:
    """Return a state's jump at all the unknowns of its broken space."""
    jump = np.zeros(size)
    if state.jump is not None:
        nodes, values = state.jump
        jump.reshape(-1, values.shape[1])[nodes] = values
    return jump
