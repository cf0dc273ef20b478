"""All that a batch needs of the prior: from the network, or from a basis of its instances."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch

from ..bridge.points import PriorAt, PriorBasis, in_passes
from ..bridge.prior import Prior
from ..geometry.domain import Domain, Points
from ..outputs.sums import LinearTerms
from ..prior.autograd import value_requests
from .level import Level, PriorOnLevel


class Parts(NamedTuple):
    """The prior's parts, with the instance first.

    Attributes
    ----------
    levels
        Those of the solution's space, and of the reference's.
    at_few_points
        Its values, for the solution's size.
    of_outputs
        Its part of each linear output's terms.
    losses
        What the basis may have lost, relative to its size.
    """

    levels: Sequence[PriorOnLevel]
    at_few_points: np.ndarray | float
    of_outputs: list[np.ndarray]
    losses: np.ndarray | float

    @classmethod
    def of(cls, arrays: list[np.ndarray], losses: np.ndarray | float = 0.0) -> Self:
        """Name the arrays of a list that has them in the order of the fields."""
        rest = iter(arrays)
        levels = [PriorOnLevel(*itertools.islice(rest, len(PriorOnLevel._fields))) for _ in range(2)]
        return cls(levels, next(rest), list(rest), losses)


class PriorParts:
    """Evaluates a prior in the load regions of two levels, at a `few` points, and in linear `outputs`."""

    def __init__(
        self, prior: Prior, levels: Sequence[Level], domain: Domain, few: Points, outputs: Sequence[LinearTerms]
    ) -> None:
        self._levels = levels
        self._domain = domain
        self._outputs = outputs
        self._device = prior.device
        problem = levels[0].problem
        at = functools.partial(PriorAt.in_cells, prior, domain, parameters=problem.parameters)
        regions = {id(region): region for level in levels for region in level.load}
        self._in_regions = {key: at(region.rule.points, region.requests) for key, region in regions.items()}
        self._at_few_points = at(few, value_requests(problem.space.value_size))
        self._basis: PriorBasis | None = None

    @property
    def accuracy(self) -> float:
        """The relative accuracy of the basis, which is infinite until there is one."""
        return math.inf if self._basis is None else self._basis.accuracy

    def _from_network(self, mu: np.ndarray, directions: np.ndarray | None = None) -> list[np.ndarray]:
        """Return the arrays of `Parts`, or their derivatives. The loads have a further axis, for the factors."""
        values = {key: np.ascontiguousarray(at.flattened(mu, directions).T) for key, at in self._in_regions.items()}
        arrays: list[np.ndarray] = []
        for level in self._levels:
            arrays += level.of_prior(mu, [values[id(region)] for region in level.load], directions)
        arrays.append(self._at_few_points.flattened(mu, directions))
        return arrays + [output.of_prior(mu, directions) for output in self._outputs]

    def with_slopes(self, mu: np.ndarray) -> Parts:
        """Return one instance's parts, followed by their derivatives by each parameter. Loads are by factor."""
        rows = mu.repeat(mu.shape[1], 0)
        directions = np.eye(mu.shape[1])
        if self._basis is not None:
            coefficients, misfits = self._basis.coefficients(mu)
            if self._basis.fits(misfits[0]):
                slopes, _ = self._basis.coefficients(rows, directions)
                weights = torch.from_numpy(np.vstack([coefficients, slopes])).to(self._device)
                return Parts.of([torch.tensordot(weights, table, 1).cpu().numpy() for table in self._tables])
        pairs = zip(self._from_network(mu), self._from_network(rows, directions))
        return Parts.of([np.concatenate(pair) for pair in pairs])

    def compress(self, accuracy: float, most_passes: int) -> None:
        """Try to span the prior to a relative `accuracy`, with at most so many passes of the network."""
        if (basis := PriorBasis.of(self._at_few_points, self._domain, accuracy, most_passes)) is not None:
            self._tables = [torch.tensor(table, device=self._device) for table in basis.tabulated(self._from_network)]
            self._basis = basis

    def _from_basis(self, coefficients: np.ndarray, factors: np.ndarray) -> list[np.ndarray]:
        plain = torch.from_numpy(coefficients).to(self._device)
        by_factor = coefficients[..., None] * factors[:, None]
        by_factor = torch.from_numpy(by_factor).flatten(1).to(self._device)
        products = (by_factor @ table.flatten(0, 1) if table.ndim == 3 else plain @ table for table in self._tables)
        return [product.cpu().numpy() for product in products]

    def __call__(self, mu: np.ndarray, factors: np.ndarray) -> Parts:
        """Use the basis where it fits, and the network elsewhere."""
        arrays = []
        missed = np.arange(len(mu))
        losses = np.zeros(len(mu))
        if self._basis is not None:
            coefficients, losses = self._basis.coefficients(mu)
            arrays = self._from_basis(coefficients, factors)
            missed = np.flatnonzero(~self._basis.fits(losses))
            losses[missed] = 0
        for some in in_passes(missed):
            direct = self._from_network(mu[some])
            direct = [(factors[some, None] @ own)[:, 0] if own.ndim == 3 else own for own in direct]
            arrays = arrays or [np.empty((len(mu), own.shape[1])) for own in direct]
            for array, own in zip(arrays, direct):
                array[some] = own
        return Parts.of(arrays, losses)
