"""All that a batch needs of the prior: from the network, or from a basis of its instances."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch

from ..bridge.prior import Prior
from ..discrete.outputs import Linear
from ..discrete.pointwise import PriorAt
from ..geometry.domain import Domain, Points
from .compression import Compression, compress
from .level import Level
from .terms import Region

_PASSES_AT_ONCE = 8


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


def _in_chunks(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, -(-len(rows) // _PASSES_AT_ONCE)) if len(rows) else []


class PriorParts:
    """Evaluates the prior of two levels in their load `regions`, at a `few` points, and in linear `outputs`.

    Attributes
    ----------
    accuracy
        The relative accuracy of the basis, which is infinite until there is one.
    """

    def __init__(
        self, levels: Sequence[Level], domain: Domain, regions: list[Region], few: Points, outputs: Sequence[Linear]
    ) -> None:
        self._levels, self._domain, self._outputs, trial = levels, domain, outputs, levels[0].trial
        self._device = cast(Prior, trial.method.prior).device
        self._at = [PriorAt(trial, domain, region.rule.points, region.requests) for region in regions]
        self._glimpse = PriorAt(trial, domain, few, [(k, ()) for k in range(trial.space.value_size)])
        self._compression: Compression | None = None
        self.accuracy = np.inf

    def _from_network(self, mu: np.ndarray) -> list[np.ndarray]:
        """Return the parts in a list. The loads have a further axis, for the factors."""
        values = [np.ascontiguousarray(at(mu).reshape(len(mu), -1).T) for at in self._at]
        parts = [part for level in self._levels for part in level.of_prior(mu, values)]
        return [*parts, self._glimpse(mu).reshape(len(mu), -1), *(output.of_prior(mu) for output in self._outputs)]

    def compress(self, accuracy: float, most: int) -> None:
        """Try to span the prior to a relative `accuracy`, with at most so many passes of the network."""
        if not len(self._domain.box):
            return
        rng = np.random.default_rng(0)
        found = compress(lambda count: self._domain.with_faces(rng, count), self._glimpse, accuracy / 4, most)
        if found is not None:
            parts = map(np.concatenate, zip(*map(self._from_network, _in_chunks(found.instances))))
            self._basis = [torch.tensor(np.tensordot(found.mixing, part, 1), device=self._device) for part in parts]
            self._compression, self.accuracy = found, accuracy
            self._reading = self._glimpse.at_some(found.points)

    def __call__(self, mu: np.ndarray, factors: np.ndarray, alike: bool) -> Parts:
        """Use the basis where it fits. Instances whose differences matter are treated `alike`."""
        if self._compression is None:
            parts, direct, losses = [], np.arange(len(mu)), np.zeros(len(mu))
        else:
            coefficients, losses = self._compression(self._reading(mu).reshape(len(mu), -1))
            plain, scaled = (
                torch.from_numpy(table.reshape(len(mu), -1)).to(self._device)
                for table in (coefficients, coefficients[..., None] * factors[:, None])
            )
            parts = [(scaled @ b.flatten(0, 1) if b.ndim == 3 else plain @ b).cpu().numpy() for b in self._basis]
            unfit = ~(losses <= 4 * self.accuracy)
            losses[direct := np.flatnonzero(unfit | (alike and unfit.any()))] = 0
        for some in _in_chunks(direct):
            own = [(factors[some, None] @ p)[:, 0] if p.ndim == 3 else p for p in self._from_network(mu[some])]
            parts = parts or [np.empty((len(mu), part.shape[1])) for part in own]
            for part, new in zip(parts, own):
                part[some] = new
        return Parts(parts[0:6:3], parts[1:6:3], parts[2:6:3], parts[6], parts[7:], losses)
