"""A solution that a batch has found, together with its estimate."""

import numpy as np

from .batching import Batching, InBatch
from .comparison import ComparedErrors
from .scheme import Scheme
from .solution import Solution

_NEGLIGIBLE = 0.02  # of the tolerance: hidden features that earlier scans found so small are not sought again


class BatchedSolution(Solution):
    """Its derivatives come from the batch too, which has a quadrature of its own."""

    def __init__(self, scheme: Scheme, batching: Batching, in_batch: InBatch) -> None:
        super().__init__(scheme, in_batch.state(0))
        self._batching = batching
        self.known_rows = in_batch.rows(0)
        self.errors = errors = ComparedErrors(self, batching)
        errors.take(in_batch, _NEGLIGIBLE * scheme.estimates_down_to)

    def _exact_slopes(self, name: str) -> np.ndarray:
        return self._batching.slopes(name, self.state)
