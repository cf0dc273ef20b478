"""The accuracy that a user asks for, and that which an answer has."""

import math
from typing import NamedTuple

import numpy as np

from ..support.numerics import ratio

# An output could settle by luck. So the field must too: to this many tolerances, and to this share of the root of one.
FIELD_FOR_AN_OUTPUT = 30
_FIELD_AS_A_MODE = 0.3
_LEAST_END = 1e-4  # of the peak: an end that has decayed further, or is passing zero, is judged by this size


def excess_at_the_end(error: float, size: float, peak: float, tolerance: float) -> float:
    """Return how many relative tolerances an error at the end of a run is worth."""
    return ratio(error, max(size, _LEAST_END * peak)) / tolerance


def excess_in_time(errors: np.ndarray, sizes: np.ndarray, tolerance: float) -> float:
    """Return the same for a whole run: each error beside the peak, and the last beside its own size too."""
    peak = sizes.max()
    return max(ratio(errors.max(), peak) / tolerance, excess_at_the_end(errors[-1], sizes[-1], peak, tolerance))


class Estimate(NamedTuple):
    """The absolute errors of the outputs' rows, and the relative error in L2: in all, and if known `of_fields`."""

    errors: dict[str, np.ndarray]
    relative_error: float
    of_fields: np.ndarray | None = None


class Goal(NamedTuple):
    """The relative error to stay under: in an output, or else in L2."""

    tolerance: float
    output: str | None

    @property
    def in_field(self) -> float:
        """The relative error in L2 that goes with it."""
        if self.output is None:
            return self.tolerance
        return min(FIELD_FOR_AN_OUTPUT * self.tolerance, _FIELD_AS_A_MODE * self.tolerance**0.5)

    def excess(self, rows: dict[str, np.ndarray], estimate: Estimate) -> float:
        """Return the error of an answer with these outputs, in tolerances."""
        relative = estimate.relative_error
        if self.output is not None:
            error = math.hypot(*estimate.errors[self.output])
            size = math.hypot(*rows[self.output])
            relative = error / size if size else math.inf if error else 0.0
        return relative / self.tolerance if math.isfinite(relative) else math.inf
