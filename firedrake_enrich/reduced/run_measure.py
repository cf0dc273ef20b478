"""Turns changes of a learned run's coordinates into errors, and a residual's size into the same. All collective."""

from collections import deque

import numpy as np

from ..outputs.collection import Outputs
from ..outputs.histories import History
from ..problem.problem import Problem
from ..stepping.run import Misses, Run
from .goal import Goal, excess_in_time

# An output's error is a product of two like the field's. So the field may err by about the root of the tolerance.
_FIELD_BY_THE_ROOT = 2
_LUCK = 3e-3  # of the field's error stays in an output's, even if a round leaves that as it was
_LUCK_IN_TIME = 0.3  # of an output's largest relative change holds at every time, since a change passes through zero
_ROUNDING = 1e-12
_LEAST_CHECKS = 6
_CHECKS_KEPT = 12
_SAFETY = 1.5  # over the largest ratio of error to residual in those
_MOST_UNCHECKED = 16


class RunMeasure:
    """The sizes of a `run` and of its outputs at each time."""

    def __init__(self, problem: Problem, outputs: Outputs | None, run: Run) -> None:
        self.sizes = np.linalg.norm(run.values, axis=1)
        self._histories = {}
        for name, functional in outputs.functionals.items() if outputs else ():
            self._histories[name] = History(name, problem.outputs[name], functional, run)

    def _size_of(self, name: str) -> np.ndarray:
        return np.nan_to_num(abs(self._histories[name].survey))

    def misses(self, *changes: np.ndarray, only: Goal | None = None) -> Misses:
        """Return the errors that some changes add up to: in all outputs, or `only` in that of a goal."""
        distances = sum(np.linalg.norm(change, axis=1) for change in changes) + _ROUNDING * self.sizes.max()
        outputs = {}
        for name, history in self._histories.items():
            if only is None or name == only.output:
                sizes = self._size_of(name)
                peaks = sizes.max(0)
                moved = np.sum([history.change(change) for change in changes], axis=0)
                at_any_time = _LUCK_IN_TIME * moved.max(0) * sizes / np.where(peaks > 0, peaks, 1)
                by_the_field = _LUCK * distances[:, None] * peaks / (self.sizes.max() or 1)
                outputs[name] = np.maximum(moved, at_any_time) + by_the_field
        return Misses(distances, outputs)

    def excess(self, misses: Misses, goal: Goal) -> float:
        """Return how many tolerances some errors are worth."""
        if goal.output is None:
            return excess_in_time(misses.field, self.sizes, goal.tolerance)
        in_field = excess_in_time(misses.field, self.sizes, _FIELD_BY_THE_ROOT * goal.tolerance**0.5)
        errors = np.linalg.norm(misses.outputs[goal.output], axis=1)
        sizes = np.linalg.norm(self._size_of(goal.output), axis=1)
        return max(in_field, excess_in_time(errors, sizes, goal.tolerance))

    def _scales(self, name: str | None) -> np.ndarray:
        """Return the size of the field or of an output, at its peak and at the end."""
        sizes = self.sizes if name is None else np.linalg.norm(self._size_of(name), axis=1, keepdims=True)
        return np.array([sizes.max(0), sizes[-1]])

    def shares(self, misses: Misses) -> dict[str | None, np.ndarray]:
        """Return the largest and the last of each error, relative to those sizes."""
        errors: dict[str | None, np.ndarray] = {None: misses.field, **misses.outputs}  # type: ignore[dict-item]
        with np.errstate(all="ignore"):
            return {key: np.nan_to_num([own.max(0), own[-1]] / self._scales(key)) for key, own in errors.items()}

    def from_shares(self, shares: dict[str | None, np.ndarray]) -> Misses:
        """Return errors that have some `shares`."""
        errors = {}
        for key, own in shares.items():
            largest, last = own * self._scales(key)
            errors[key] = np.array([largest] * (len(self.sizes) - 1) + [last])
        return Misses(errors[None], {key: own for key, own in errors.items() if key is not None})


class RunCalibration:
    """Predicts a run's errors from its residual, by the worst ratios that the latest checks on the mesh have shown."""

    def __init__(self) -> None:
        self._checks: deque[tuple[float, dict[str | None, np.ndarray]]] = deque(maxlen=_CHECKS_KEPT)
        self._unchecked = 0
        self._allowed = 1

    def predicted(self, residual: float) -> dict[str | None, np.ndarray] | None:
        """Return the `RunMeasure.shares` that go with a residual, unless a check is due."""
        if len(self._checks) < _LEAST_CHECKS or self._unchecked >= self._allowed:
            return None
        scaled = []
        for known, shares in self._checks:
            # An error falls at least as the residual does, and grows at most as its square.
            growth = residual / known
            scaled.append({key: _SAFETY * max(growth, growth**2) * own for key, own in shares.items()})
        return {key: np.max([shares[key] for shares in scaled], axis=0) for key in scaled[0]}

    def trust(self) -> None:
        """Count a design that a prediction has answered."""
        self._unchecked += 1

    def observe(self, residual: float, shares: dict[str | None, np.ndarray], passed: bool) -> None:
        """Take in a check. Those that are due grow rarer for as long as the modes pass them."""
        if self._unchecked >= self._allowed:
            self._allowed = min(2 * self._allowed, _MOST_UNCHECKED) if passed else 1
        self._unchecked = 0
        if residual > 0:
            self._checks.append((residual, shares))
