"""Turns the bounds of an answer into estimates, by the factors that lessons have shown."""

import math
from collections import defaultdict, deque

import numpy as np

from ..discrete.sizes import judged_by
from .answer import Answer
from .goal import Estimate

_INFORMATIVE = 1e-9  # under this relative residual, an error is rounding
_LEAST_FACTOR = 0.01  # however lucky the lessons were
# The largest ratio of error to indicator so far is raised by a margin that falls with the number of lessons.
_LEAST_SAFETY = 1.15
_SAFETY_OF_ONE_LESSON = 6


def _safety(lessons: int) -> float:
    """The largest of a few factors says little of the next one."""
    return _LEAST_SAFETY + _SAFETY_OF_ONE_LESSON / lessons


def _least_factor(lessons: int) -> float:
    """An output can be right by luck or by symmetry at every lesson. Its bound is then still believed to this share."""
    return max(_LEAST_FACTOR, 2 / lessons**2)


class Calibration:
    """For the field and each output, the largest recent ratio of a true error to its indicator."""

    LESSONS_KEPT = 12  # the factors drift as the basis grows

    def __init__(self) -> None:
        self._ratios: dict[str | None, deque[float]] = defaultdict(lambda: deque(maxlen=self.LESSONS_KEPT))
        self._factors: dict[str | None, float] = {}
        self._is_provisional = False

    def observe(self, answer: Answer, distance: float, rows: dict[str, np.ndarray], pessimism: float) -> None:
        """Compare an answer with the solution on the mesh, which is at this L2 distance and has these outputs.

        The bounds' `pessimism` at this design is taken out, since another design may have none.
        """
        if not answer.bounds or not answer.residual > _INFORMATIVE:
            return
        if self._is_provisional:
            self._ratios.clear()
        self._is_provisional = answer.is_blind
        for key, bound in answer.bounds.items():
            error = distance if key is None else abs(rows[key] - answer.rows[key])
            unexplained = np.maximum(error - bound.slack, 0.0)
            ratios = np.divide(unexplained, bound.indicator, out=np.zeros_like(unexplained), where=bound.indicator > 0)
            if not np.isfinite(ratios).all() or (key is None and not ratios.any()):
                continue
            recent = self._ratios[key]
            recent.append(pessimism * float(ratios.max()))
            least = 0.0 if key is None else _least_factor(len(recent))
            self._factors[key] = _safety(len(recent)) * max(*recent, least)

    def estimate(self, answer: Answer) -> Estimate | None:
        """Return the errors of an answer, or None if nothing has been checked that they could rest on."""
        if not answer.bounds or len(self._factors) < len(answer.bounds):
            return None
        errors = {key: self._factors[key] * bound.indicator + bound.slack for key, bound in answer.bounds.items()}
        error = errors[None].item()
        sizes = judged_by(answer.sizes)
        outputs = {key: own for key, own in errors.items() if key is not None}
        everything = error + sum(own.sum() + answer.rows[name].sum() for name, own in outputs.items())
        if not math.isfinite(everything):
            return None
        if not sizes.all():
            return Estimate(outputs, math.inf if error else 0.0)
        return Estimate(outputs, error / float(sizes.min()), error / sizes)
