"""When a design goes to the mesh although its estimate is content, and when learning stops."""

import math

import numpy as np
import scipy.stats

from ..problem.parameters import Parameters, bounds

_FAR = 0.3  # of a parameter's range, beyond all lessons
_FIRST_SPOT_CHECK = 32
_SPOT_CHECK_GROWTH = 4
_SHARE_TO_JUDGE = 3 / 32  # of the capacity: fewer lessons show no trend
_LESSONS_PER_JUDGEMENT = 8


class Policy:
    """Keeps count of a study. It never communicates, and decides alike on all ranks.

    Attributes
    ----------
    accepted
        How many designs the modes have answered.
    """

    def __init__(self, parameters: Parameters, capacity: int) -> None:
        low, high = np.reshape(list(bounds(parameters).values()), (-1, 2)).T
        self._margin = _FAR * (high - low)
        self._capacity = capacity
        self._low = np.full(len(low), np.inf)
        self._high = np.full(len(low), -np.inf)
        self.accepted = 0
        self._next_check = _FIRST_SPOT_CHECK
        self._sizes: list[int] = []
        self._excesses: list[float] = []
        self._accepted_by_lesson: list[int] = []

    def is_far(self, instance: dict[str, float]) -> bool:
        """Say whether a design lies well beyond all lessons in some parameter."""
        mu = np.array(list(instance.values()))
        return bool((mu < self._low).any() or (mu > self._high).any())

    def note_design(self, instance: dict[str, float]) -> None:
        """Record where a lesson was."""
        mu = np.array(list(instance.values()))
        self._low = np.minimum(self._low, mu - self._margin)
        self._high = np.maximum(self._high, mu + self._margin)

    def take_spot_check(self) -> bool:
        """Say whether it is time to check an acceptable answer on the mesh, and if so schedule the next check."""
        if self.accepted < self._next_check:
            return False
        self._next_check = _SPOT_CHECK_GROWTH * self.accepted
        return True

    def resume(self, accepted: int) -> None:
        """Go on from an earlier study, whose checks still stand."""
        self.accepted = accepted
        self._next_check = _SPOT_CHECK_GROWTH * max(accepted, _FIRST_SPOT_CHECK)

    def note_lesson(self, size: int, excess: float) -> None:
        """Record the basis's size before a lesson, and the error of its answer in tolerances."""
        self._sizes.append(size)
        self._excesses.append(excess)
        self._accepted_by_lesson.append(self.accepted)

    def is_hopeless(self) -> bool:
        """Say whether lessons come as often as answers, and the errors fall too slowly for the modes that are left."""
        count = len(self._sizes)
        if count < _SHARE_TO_JUDGE * self._capacity or count % _LESSONS_PER_JUDGEMENT:
            return False
        recent = min(count // 2, 48)
        if self.accepted - self._accepted_by_lesson[-recent] > recent // 4:
            return False
        sizes = np.array(self._sizes[-recent:])
        excesses = np.array(self._excesses[-recent:])
        known = np.isfinite(excesses) & (excesses > 0)
        if known.sum() < recent // 2 or not np.ptp(sizes[known]):
            return True
        # An exponential is the kindest guess at how the errors go on.
        fit = scipy.stats.linregress(sizes[known] - self._capacity, np.log(excesses[known]))
        errors_fall = fit.slope + fit.stderr < 0 and fit.intercept < 0
        return not errors_fall and np.median(excesses[known]) > math.e
