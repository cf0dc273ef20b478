"""All that a batch needs of the prior: from the network, or from a basis of its instances."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch

from ..bridge.prior import Prior
from ..discrete.pieces import Linear
from ..discrete.pointwise import PriorAt
from ..geometry.domain import Domain, Points
from .compression import Compression, compress
from .level import Level

_PASSES_AT_ONCE = 8
_MISFIT = 4  # how many times the basis's accuracy a design may lose before it gets a full pass


class Parts(NamedTuple):
    """The prior's parts, with the instance first. The first three hold one for each level.

    `glimpses` are its values at a few points, and `losses` what compression may have lost, relative to its size.
    """

    loads: Sequence[np.ndarray]
    at_fixed: Sequence[np.ndarray]
    jumps: Sequence[np.ndarray]
    glimpses: np.ndarray | float
    of_outputs: list[np.ndarray]
    losses: np.ndarray | float


def _named(parts: list[np.ndarray], losses: np.ndarray | float) -> Parts:
    first = parts[:3]
    second = parts[3:6]
    glimpses, *of_outputs = parts[6:]
    loads, at_fixed, jumps = zip(first, second)
    return Parts(loads, at_fixed, jumps, glimpses, of_outputs, losses)


def _in_chunks(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, -(-len(rows) // _PASSES_AT_ONCE)) if len(rows) else []


class PriorParts:
    """Evaluates the prior of two levels in their load regions, at a `few` points, and in linear `outputs`.

    Attributes
    ----------
    accuracy
        The relative accuracy of the basis, which is infinite until there is one.
    """

    def __init__(self, levels: Sequence[Level], domain: Domain, few: Points, outputs: Sequence[Linear]) -> None:
        self._levels = levels
        self._domain = domain
        self._outputs = outputs
        trial = levels[0].trial
        self._device = cast(Prior, trial.method.prior).device
        regions = {id(region): region for level in levels for region in level.load}
        self._at = {key: PriorAt(trial, domain, region.rule.points, region.requests) for key, region in regions.items()}
        self._glimpse = PriorAt(trial, domain, few, [(k, ()) for k in range(trial.space.value_size)])
        self._compression: Compression | None = None
        self.accuracy = np.inf

    def _from_network(self, mu: np.ndarray, directions: np.ndarray | None = None) -> list[np.ndarray]:
        """Return the parts, or their derivatives, in a list. The loads have a further axis, for the factors."""
        values = {key: np.ascontiguousarray(at(mu, directions).reshape(len(mu), -1).T) for key, at in self._at.items()}
        parts = []
        for level in self._levels:
            parts += level.of_prior(mu, [values[id(region)] for region in level.load], directions)
        parts.append(self._glimpse(mu, directions).reshape(len(mu), -1))
        return parts + [output.of_prior(mu, directions) for output in self._outputs]

    def with_slopes(self, mu: np.ndarray) -> Parts:
        """Return one instance's parts, followed by their derivatives by each parameter. Loads are by factor."""
        rows = mu.repeat(mu.shape[1], 0)
        directions = np.eye(mu.shape[1])
        if self._compression is not None:
            glimpses = np.concatenate([self._reading(mu), self._reading(rows, directions)])
            coefficients, losses = self._compression(glimpses.reshape(len(glimpses), -1))
            if losses[0] <= _MISFIT * self.accuracy:
                weights = torch.from_numpy(coefficients).to(self._device)
                return _named([torch.tensordot(weights, basis, 1).cpu().numpy() for basis in self._basis], 0.0)
        return _named(list(map(np.concatenate, zip(self._from_network(mu), self._from_network(rows, directions)))), 0.0)

    def compress(self, accuracy: float, most: int) -> None:
        """Try to span the prior to a relative `accuracy`, with at most so many passes of the network."""
        if not len(self._domain.box):
            return
        rng = np.random.default_rng(0)
        found = compress(lambda count: self._domain.with_faces(rng, count), self._glimpse, accuracy / 4, most)
        if found is not None:
            parts = map(np.concatenate, zip(*map(self._from_network, _in_chunks(found.instances))))
            self._basis = [torch.tensor(np.tensordot(found.mixing, part, 1), device=self._device) for part in parts]
            self._compression = found
            self.accuracy = accuracy
            self._reading = self._glimpse.at_some(found.points)

    def __call__(self, mu: np.ndarray, factors: np.ndarray) -> Parts:
        """Use the basis where it fits."""
        if self._compression is None:
            parts = []
            direct = np.arange(len(mu))
            losses = np.zeros(len(mu))
        else:
            coefficients, losses = self._compression(self._reading(mu).reshape(len(mu), -1))
            plain, scaled = (
                torch.from_numpy(table.reshape(len(mu), -1)).to(self._device)
                for table in (coefficients, coefficients[..., None] * factors[:, None])
            )
            parts = [(scaled @ b.flatten(0, 1) if b.ndim == 3 else plain @ b).cpu().numpy() for b in self._basis]
            direct = np.flatnonzero(~(losses <= _MISFIT * self.accuracy))
            losses[direct] = 0
        for some in _in_chunks(direct):
            own = [(factors[some, None] @ p)[:, 0] if p.ndim == 3 else p for p in self._from_network(mu[some])]
            parts = parts or [np.empty((len(mu), part.shape[1])) for part in own]
            for part, new in zip(parts, own):
                part[some] = new
        return _named(parts, losses)
