"""The accuracy that a user asks for, and that which an answer has."""

import math
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """The absolute errors of the outputs' rows, and the relative error in L2."""

    errors: dict[str, np.ndarray]
    relative_error: float


class Goal(NamedTuple):
    """The relative error to stay under: in an output, or else in L2."""

    tolerance: float
    output: str | None

    def excess(self, rows: dict[str, np.ndarray], estimate: Estimate) -> float:
        """Return the error of an answer with these outputs, in tolerances."""
        relative = estimate.relative_error
        if self.output is not None:
            error = math.hypot(*estimate.errors[self.output])
            size = math.hypot(*rows[self.output])
            relative = error / size if size else math.inf if error else 0.0
        return relative / self.tolerance if math.isfinite(relative) else math.inf
