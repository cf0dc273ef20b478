"""Spares linear outputs their passes of the network, by a basis of the prior. Nothing here communicates."""

import contextlib
import math

import numpy as np

from ..bridge.points import PriorAt, PriorBasis, sensor_rule
from ..bridge.prior import Prior
from ..geometry.domain import Domain
from ..prior.autograd import value_requests
from ..problem.problem import Problem
from ..support.choices import note
from .sums import LinearTerms

_ACCURACY = 2e-11  # of the basis, in the prior's values
_TOLERANCE = 1e-10  # of a term: the differences of a gradient could not bear more
_LEAST_SHARE = 1e-3  # of a term with no cancellation, down to which that tolerance is relative
_CHECKED_DESIGNS = 12
_POINTS_FOR_A_FIT = 5_000_000  # a second or two of the network
_GROWTH = 4  # of the passes that the uses so far repay
_MOST_PASSES = 320


class Shortcut:
    """The prior's part of some linear `outputs`. A basis is fitted once they are in use, and checked for each."""

    def __init__(self, prior: Prior, problem: Problem, domain: Domain, outputs: list[LinearTerms]) -> None:
        self._prior = prior
        self._problem = problem
        self._domain = domain
        self._outputs = outputs
        self._uses = 0
        self._next_fit = len(outputs) + 1.0  # a single design would not repay it
        self._basis: PriorBasis | None = None
        self.tables: dict[LinearTerms, np.ndarray] = {}
        self._last: tuple[bytes, np.ndarray | None] = (b"", None)

    def _fit(self) -> None:
        points = sum(output.point_count for output in self._outputs)
        passes = int(max(_POINTS_FOR_A_FIT / max(points, 1), _GROWTH * self._uses))
        requests = value_requests(self._problem.space.value_size)
        candidates = sensor_rule(self._domain).points
        at = PriorAt.in_cells(self._prior, self._domain, candidates, requests, self._problem.parameters)
        self._basis = basis = PriorBasis.of(at, self._domain, _ACCURACY, passes)
        self._next_fit = passes if basis is None and passes < _MOST_PASSES else math.inf
        if basis is None:
            note("No small basis spans the prior, so each output takes a pass of the network.")
            return
        tables = basis.tabulated(lambda mu: [output.of_prior(mu) for output in self._outputs])
        mu = self._domain.with_faces(np.random.default_rng(1), _CHECKED_DESIGNS)
        coefficients, misfits = basis.coefficients(mu)
        for output, table in zip(self._outputs, tables):
            exact = output.of_prior(mu)
            size = output.size_of_prior(self._domain.middle[None])
            allowed = _TOLERANCE * np.clip(abs(exact), _LEAST_SHARE * size, size)
            agrees = abs(coefficients @ table - exact) <= allowed
            if agrees[basis.fits(misfits)].all():
                self.tables[output] = table

    def _coefficients(self, basis: PriorBasis, mu: np.ndarray) -> np.ndarray | None:
        """Return those of one design, which all its outputs share, unless the basis misses it."""
        if self._last[0] != mu.tobytes():
            coefficients, misfits = basis.coefficients(mu)
            self._last = mu.tobytes(), coefficients if basis.fits(misfits[0]) else None
        return self._last[1]

    def __call__(self, output: LinearTerms, mu: np.ndarray, direction: np.ndarray | None) -> np.ndarray:
        """Return `LinearTerms.of_prior` for one design."""
        self._uses += direction is None
        if self._uses >= self._next_fit:
            self._next_fit = math.inf
            with contextlib.suppress(ValueError):  # the prior is not finite somewhere in the box
                self._fit()
        basis = self._basis
        if basis is None or output not in self.tables or (coefficients := self._coefficients(basis, mu)) is None:
            return output.of_prior(mu, direction)
        if direction is not None:
            coefficients, _ = basis.coefficients(mu, direction)
        return coefficients @ self.tables[output]
