"""A prior, and a trial function, at fixed points. All evaluation goes through this. Nothing here communicates."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch

from ..core.numerics import slices
from ..mesh.domain import Domain, Points
from ..mesh.rules import Rule, cell_rule
from ..mesh.tables import tabulate
from ..prior.autograd import Request
from ..prior.element_modes import ElementModes
from ..prior.evaluator import Evaluator, Tangents
from ..prior.low_rank import GappyPod
from ..problem.parameters import Parameters
from .predictor import Predictor

if TYPE_CHECKING:
    from .trial import State, Trial


_INSIDE = 1e-13  # of the domain's size: a hair, which tells the two faces of a crack apart
_LEAST_SENSOR_POINTS = 1000  # to choose the sensors from
_MISFIT = 4  # how many times a basis's accuracy a design may lose before it gets a full pass

LinearMap = Callable[[np.ndarray, np.ndarray | None], np.ndarray]
"""Gives ``[design, term]`` sums for rows of parameter values, or their derivatives along some directions."""


class PriorAt:
    """Some `requests` of a prior at ``[point, axis]`` points `x`.

    Parameter values come in the order of `parameters`, or else in the prior's own.
    """

    def __init__(
        self,
        prior: Predictor,
        x: np.ndarray | torch.Tensor,
        requests: Sequence[Request],
        parameters: Parameters | None = None,
    ) -> None:
        self.prior = prior
        self.requests = list(requests)
        self._dimension = x.shape[1]
        self._order: Any = slice(None)
        if parameters is not None:
            self._order = [list(parameters).index(name) for name in prior.order(parameters)]
        # A prior with modes keeps their values for as long as this tensor lives.
        self._x = x if isinstance(x, torch.Tensor) else torch.tensor(x, device=prior.device)

    @classmethod
    def in_cells(
        cls, prior: Predictor, domain: Domain, points: Points, requests: Sequence[Request], parameters: Parameters
    ) -> Self:
        """Return the prior as the cells of some points see it."""
        x = points.x
        if len(points.facets):
            x = x - _INSIDE * domain.size * points.normals
        return cls(prior, x, requests, parameters)

    def __len__(self) -> int:
        return len(self._x)

    def at_some(self, numbers: np.ndarray) -> Self:
        """Return the same for some of the points."""
        part = copy.copy(self)
        part._x = self._x[torch.tensor(numbers, device=self._x.device)]
        return part

    @property
    def _evaluator(self) -> Evaluator:
        return self.prior.evaluator(self._dimension, self.requests)

    def _tangents(self, mu: np.ndarray) -> Tangents:
        return self.prior.tangents(self._dimension, self.requests, mu.shape[1])

    def __call__(
        self, mu: np.ndarray, directions: np.ndarray | None = None, result: np.ndarray | None = None
    ) -> np.ndarray:
        """Return ``[design, point, request]`` values, in `result` if given, or derivatives along `directions`."""
        if not len(self._x) or not self.requests:
            return np.zeros((len(mu), len(self._x), len(self.requests)))
        self.prior.check_unchanged()
        if directions is None:
            return self._evaluator(self._x, mu[:, self._order], result)
        return self._tangents(mu)(self._x, mu[:, self._order], directions[:, self._order])

    def flattened(self, mu: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        """Return the same with one row for each design."""
        return self(mu, directions).reshape(len(mu), -1)

    def coefficients(self, mu: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        """Return the ``[design, mode]`` coefficients of a prior with modes, or their derivatives."""
        if directions is None:
            return self._evaluator.coefficients(torch.from_numpy(mu[:, self._order])).cpu().numpy()
        return self._tangents(mu).of_coefficients(mu[:, self._order], directions[:, self._order]).numpy()

    def tested(self, weights: np.ndarray) -> LinearMap:
        """Return what sums the `flattened` values with ``[term, value]`` weights. Modes are summed once and for all."""
        modes = self.prior.modes
        if modes is None or not len(self._x):
            return lambda mu, directions: self.flattened(mu, directions) @ weights.T
        by_point = weights.reshape(len(weights), len(self._x), -1)
        table = self._tested_elements(modes, by_point)
        return lambda mu, directions: self.coefficients(mu, directions) @ table

    def _tested_elements(self, modes: ElementModes, weights: np.ndarray) -> np.ndarray:
        """Return ``[mode, term]`` sums. The basis functions are tested first, since they are sparse."""
        nodal = np.zeros((len(weights), *modes.values.shape[:2]))
        for some in slices(len(self._x), 2**17):
            matrices = modes.matrices(self._x[some], {axes for _, axes in self.requests})
            for number, (component, axes) in enumerate(self.requests):
                nodal[:, :, component] += weights[:, some, number] @ matrices[axes]
        return np.tensordot(modes.values.cpu().numpy(), nodal, ((0, 1), (1, 2)))


def sensor_rule(domain: Domain) -> Rule:
    """Return a rule on all cells that has enough points for a `PriorBasis`."""
    cells = np.arange(domain.cell_count)
    for degree in range(2, 42, 2):
        rule = cell_rule(domain, cells, degree)
        if len(rule.weights) >= _LEAST_SENSOR_POINTS:
            break
    return rule


def in_passes(rows: np.ndarray) -> list[np.ndarray]:
    """Split designs into groups whose full passes of the network stay in the cache."""
    return np.array_split(rows, math.ceil(len(rows) / 8)) if len(rows) else []


class PriorBasis:
    """Writes a prior, for any parameter values, as a combination of itself at a few, to a relative `accuracy`.

    Whatever is linear in the prior is then the same combination. So a further design takes the network at a few
    sensors alone, which give the coefficients and show how well those fit.
    """

    def __init__(self, pod: GappyPod, at: PriorAt, accuracy: float) -> None:
        self._pod = pod
        self._sensors = at.at_some(pod.sensors)
        self.accuracy = accuracy

    @classmethod
    def of(cls, at: PriorAt, domain: Domain, accuracy: float, most_passes: int) -> Self | None:
        """Return the basis that some points show, unless it would have more than `most_passes` functions."""
        if not len(domain.box) or not len(at):
            return None
        draw = functools.partial(domain.with_faces, np.random.default_rng(0))
        pod = GappyPod.sampled(draw, at, accuracy / _MISFIT, most_passes)
        return None if pod is None else cls(pod, at, accuracy)

    def tabulated(self, linear: Callable[[np.ndarray], list[np.ndarray]]) -> list[np.ndarray]:
        """Return, for each basis function, the ``[design, ...]`` arrays that `linear` gives for parameter values."""
        passes = map(linear, in_passes(self._pod.designs))
        return [np.tensordot(self._pod.mixing, np.concatenate(parts), 1) for parts in zip(*passes)]

    def coefficients(self, mu: np.ndarray, directions: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``[design, basis function]`` coefficients or their derivatives, and their relative misfits."""
        return self._pod(self._sensors.flattened(mu, directions))

    def fits(self, misfits: np.ndarray) -> np.ndarray:
        """Say for each design whether the basis may stand for it."""
        return misfits <= _MISFIT * self.accuracy


class Pointwise:
    """Some `requests`, of order 0 or 1, at points in this rank's cells. Nothing here communicates.

    Attributes
    ----------
    requests
        Those given, and the value if the method needs it.
    basis
        The matrix from the correction, with its halo, to ``[point, request]`` values.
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

    def of_prior(self, state: State, change: State | None = None) -> np.ndarray:
        """Return the prior, or its derivative along a `change`."""
        if self.prior is None:
            return np.zeros(self._shape)
        return self.prior(state.mu, None if change is None else change.mu)[0]

    def _weighted(self, prior: np.ndarray, lift: float, correction: np.ndarray) -> np.ndarray:
        own = (self.basis @ correction).reshape(self._shape)
        if not self._trial.method.weighted:
            return own
        # The product rule, for (prior + lift) * correction.
        weight = prior[:, :1] + lift
        return weight * own + prior * own[:, :1] * ~self._plain

    def __call__(self, state: State, prior: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """Return the trial function's ``[point, request]`` values."""
        return state.coefficient * prior + self._weighted(prior, state.lift, correction) + state.offset * self._plain

    def tangent(
        self, state: State, prior: np.ndarray, correction: np.ndarray, change: State, step: np.ndarray
    ) -> np.ndarray:
        """Return the derivative of a call's values along a `change`, whose correction with the halo is `step`."""
        moved = self.of_prior(state, change)
        total = state.coefficient * moved + self(replace(change, lift=state.lift), prior, step)
        return total + self._weighted(moved, change.lift, correction) if self._trial.method.weighted else total

    def transposed(self, state: State, prior: np.ndarray, partials: np.ndarray) -> np.ndarray:
        """Turn derivatives by the values that a call gives into derivatives by the correction."""
        if self._trial.method.weighted:
            by_value = (partials * prior)[:, 1:].sum(1)
            partials = partials * (prior[:, :1] + state.lift)
            partials[:, 0] += by_value
        return partials.ravel() @ self.basis
