"""A trial function at fixed points, in numpy."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..bridge.nesting import element_modes
from ..geometry.domain import Domain, Points
from ..geometry.tables import tabulate
from ..prior.autograd import Request
from .trial import State, Trial

_POINTS_AT_ONCE = 2**17


class PriorAt:
    """Some `requests` of the prior, at points in this rank's cells. Nothing here communicates."""

    def __init__(self, trial: Trial, domain: Domain, points: Points, requests: Sequence[Request]) -> None:
        self._prior = trial.method.prior
        self._dimension = domain.dimension
        self._requests = list(requests)
        x = points.x
        if len(points.facets):  # a hair inside, which tells the two faces of a crack apart
            x = x - 1e-13 * domain.size * points.normals
        if self._prior is not None:
            if self._prior.regions is not None:
                cells, which = np.unique(points.cells, return_inverse=True)
                x = np.column_stack([x, self._prior.regions(domain.cell_centres(cells).x)[which]])
            self._order = [list(trial.parameters).index(name) for name in self._prior.order(trial.parameters)]
        self._x = torch.tensor(x, device=self._prior.device if self._prior else "cpu")

    def at_some(self, numbers: np.ndarray) -> "PriorAt":
        """Return the same for some of the points."""
        part = copy.copy(self)
        part._x = self._x[torch.tensor(numbers, device=self._x.device)]
        return part

    def tested(self, weights: np.ndarray) -> Callable[[np.ndarray, np.ndarray | None], np.ndarray]:
        """Return what gives the ``[instance, term]`` sums of a call's values with ``[term, value]`` weights."""
        prior = self._prior
        modes = element_modes(self._prior)
        if prior is None or modes is None or not len(self._x):
            return lambda mu, directions: self(mu, directions).reshape(len(mu), -1) @ weights.T
        # The modes are summed once, so that a design costs nothing of their mesh.
        nodal = np.zeros((len(weights), *modes.values.shape[:2]))
        by_point = weights.reshape(len(weights), len(self._x), -1)
        for start in range(0, len(self._x), _POINTS_AT_ONCE):
            some = slice(start, start + _POINTS_AT_ONCE)
            matrices = modes.matrices(self._x[some], {axes for _, axes in self._requests})
            for number, (component, axes) in enumerate(self._requests):
                nodal[:, :, component] += by_point[:, some, number] @ matrices[axes]
        table = np.tensordot(modes.values.cpu().numpy(), nodal, ((0, 1), (1, 2)))
        evaluator = prior.evaluator(self._dimension, self._requests)
        tangents = prior.tangents(self._dimension, self._requests, len(self._order))

        def sums(mu: np.ndarray, directions: np.ndarray | None) -> np.ndarray:
            if directions is None:
                return evaluator.coefficients(torch.from_numpy(mu[:, self._order])).cpu().numpy() @ table
            return tangents.of_coefficients(mu[:, self._order], directions[:, self._order]).numpy() @ table

        return sums

    def __call__(self, mu: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        """Return ``[instance, point, request]`` values, or their derivatives along `directions`.

        Both have the parameters in their declared order.
        """
        if self._prior is None or not len(self._x) or not self._requests:
            return np.zeros((len(mu), len(self._x), len(self._requests)))
        if directions is None:
            return self._prior.evaluator(self._dimension, self._requests)(self._x, mu[:, self._order])
        tangents = self._prior.tangents(self._dimension, self._requests, len(self._order))
        return tangents(self._x, mu[:, self._order], directions[:, self._order])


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
        self.requests = sorted({*requests, *[(0, ())] * (trial.method.weighted or not requests)})
        self._shape = (len(points.x), len(self.requests))
        self.prior = PriorAt(trial, domain, points, self.requests)
        self._plain = np.array([not axes for _, axes in self.requests])
        self.basis = tabulate(trial.space, domain, points, self.requests)
        self.jumps = None
        if trial.jump is not None:
            self.jumps = tabulate(trial.jump.function.function_space(), domain, points, self.requests)

    def joined(self, state: State, change: State | None = None) -> np.ndarray:
        """Return the prior less its jump, or the derivative of that along a `change`."""
        (values,) = self.prior(state.mu, None if change is None else change.mu)
        if self.jumps is None:
            return values
        return values - (self.jumps @ flat_jump(change or state, self.jumps.shape[1])).reshape(self._shape)

    def _weighted(self, joined: np.ndarray, lift: float, correction: np.ndarray) -> np.ndarray:
        own = (self.basis @ correction).reshape(self._shape)
        if not self._trial.method.weighted:
            return own
        return (joined[:, :1] + lift) * own + joined * own[:, :1] * ~self._plain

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
        jump.reshape(-1, state.jump[1].shape[1])[state.jump[0]] = state.jump[1]
    return jump
