"""A trial function at fixed points, in numpy."""

import copy
from collections.abc import Sequence

import numpy as np
import torch

from ..bridge.sampling import cell_regions
from ..geometry.domain import Domain, Points
from ..geometry.tables import tabulate
from ..prior.autograd import Request
from .trial import State, Trial


class PriorAt:
    """Some `requests` of the prior, at points in this rank's cells. Construction alone is collective."""

    def __init__(self, trial: Trial, domain: Domain, points: Points, requests: Sequence[Request]) -> None:
        self._prior, self._dimension, self._requests = trial.method.prior, domain.dimension, list(requests)
        x = points.x
        if len(points.facets):  # a hair inside, which tells the two faces of a crack apart
            x = x - 1e-13 * domain.size * points.normals
        if self._prior is not None:
            if self._prior.regions is not None:
                x = np.column_stack([x, cell_regions(domain.mesh, self._prior.regions)[points.cells]])
            self._order = [list(trial.parameters).index(name) for name in self._prior.order(trial.parameters)]
        self._x = torch.tensor(x, device=self._prior.device if self._prior else "cpu")

    def at_some(self, numbers: np.ndarray) -> "PriorAt":
        """Return the same for some of the points."""
        part = copy.copy(self)
        part._x = self._x[torch.tensor(numbers, device=self._x.device)]
        return part

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        """Return ``[instance, point, request]`` values, for parameters in their declared order."""
        if self._prior is None or not len(self._x) or not self._requests:
            return np.zeros((len(mu), len(self._x), len(self._requests)))
        return self._prior.evaluator(self._dimension, self._requests)(self._x, mu[:, self._order])


class Pointwise:
    """Some `requests`, of order 0 or 1, at points in this rank's cells. Construction alone is collective.

    Attributes
    ----------
    requests
        Those given, and the value if the method needs it.
    basis, jumps
        The matrices from the correction, with its halo, and from the prior's jump to ``[point, request]`` values.
    """

    def __init__(self, trial: Trial, domain: Domain, points: Points, requests: Sequence[Request]) -> None:
        self._trial = trial
        self.requests = sorted({*requests, *[(0, ())] * (trial.method.weighted or not requests)})
        self._shape, self.prior = (len(points.x), len(self.requests)), PriorAt(trial, domain, points, self.requests)
        self._plain = np.array([not axes for _, axes in self.requests])
        self.basis, self.jumps = tabulate(trial.space, domain, points, self.requests), None
        if trial.jump is not None:
            self.jumps = tabulate(trial.jump.function.function_space(), domain, points, self.requests)

    def joined(self, state: State) -> np.ndarray:
        """Return the prior less its jump."""
        (values,) = self.prior(state.mu)
        if self.jumps is None:
            return values
        return values - (self.jumps @ flat_jump(state, self.jumps.shape[1])).reshape(self._shape)

    def __call__(self, state: State, joined: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """Return the trial function's ``[point, request]`` values."""
        own = (self.basis @ correction).reshape(self._shape)
        if self._trial.method.weighted:
            own = (joined[:, :1] + state.lift) * own + joined * own[:, :1] * ~self._plain
        return state.coefficient * joined + own + state.offset * self._plain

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
        jump.reshape(-1, state.jump[1].shape[1])[state.jump[0]] = state.jump[1]
    return jump
