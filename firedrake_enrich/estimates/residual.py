"""The residual estimate of a reduced model: the norm of its residual, times an effectivity that snapshots have shown.

It bounds the distance from the full-order solution on the same space.
"""

from __future__ import annotations

from collections import defaultdict, deque
from typing import Any, NamedTuple

import numpy as np

from ..fem.results import Result
from ..fem.states import ErrorBound, Label
from ..problem.outputs import check_name
from .hierarchical import Comparison, Hierarchical, scaled_to


class Indicator(NamedTuple):
    """An error of at most ``effectivity * residual + floor``. Rounding and unfinished iterations make the floor."""

    residual: np.ndarray
    floor: Any = 0.0


class Effectivity:
    """For each output, and under None for the field, the largest recent ratio of a true error to its indicator.

    After n snapshots that ratio is raised by the margin 1.15 + 6 / n. Errors can cancel in an output at all n, so its
    ratio is at least max(0.01, 2 / n²). Nothing is estimated before the `least` number of snapshots. No method
    communicates.
    """

    KEPT = 12  # the ratios drift as the basis grows

    def __init__(self, least: int = 1) -> None:
        self._least = least
        self._ratios: dict[str | None, deque[float]] = defaultdict(lambda: deque(maxlen=self.KEPT))
        self._factors: dict[str | None, float] = {}
        self._is_provisional = False

    @staticmethod
    def margin(count: int) -> float:
        """Return the factor on the largest of so many ratios."""
        return 1.15 + 6 / count

    def observe(
        self,
        indicators: dict[str | None, Indicator],
        errors: dict[str | None, Any],
        scale: float = 1.0,
        is_provisional: bool = False,
    ) -> None:
        """Take in the true `errors` of an answer, times a `scale`. A provisional one counts until the next."""
        if self._is_provisional:
            self._ratios.clear()
        self._is_provisional = is_provisional
        for key, (residual, floor) in indicators.items():
            unexplained = np.maximum(errors[key] - floor, 0.0)
            ratios = np.divide(unexplained, residual, out=np.zeros_like(unexplained), where=residual > 0)
            if not np.isfinite(ratios).all() or (key is None and not ratios.any()):
                continue
            recent = self._ratios[key]
            recent.append(scale * float(ratios.max()))
            count = len(recent)
            if count >= self._least:
                minimum = 0.0 if key is None else max(0.01, 2 / count**2)
                self._factors[key] = self.margin(count) * max(*recent, minimum)

    def errors(self, indicators: dict[str | None, Indicator]) -> dict[Any, np.ndarray] | None:
        """Return the absolute errors, or None if nothing has been checked that they could rest on."""
        if not indicators or len(self._factors) < len(indicators):
            return None
        return {key: self._factors[key] * residual + floor for key, (residual, floor) in indicators.items()}


def _full_order(result: Result) -> Comparison:
    model = result.model
    return Comparison(Result(model, model.solve(result.states.labels), outputs=result.outputs))


class Residual:
    """The errors of a `result` that came with a `bound`, with the methods of `Hierarchical`.

    The bound has those in L2 and in the outputs. Any other is measured by a solve on the mesh.
    """

    def __init__(self, result: Result, bound: ErrorBound) -> None:
        self._bound = bound
        self._labels = result.states.labels
        self._problem = result.model.problem
        self._on_the_mesh = Hierarchical(result, _full_order)

    def total(self, norm: str = "L2", label: Label = None) -> float:
        if norm != "L2":
            return self._on_the_mesh.total(norm, label)
        return float(self._labels.largest_near(self._bound.relative, label))

    def of_fields(self, norm: str, label: Label = None) -> np.ndarray:
        if norm != "L2":
            return self._on_the_mesh.of_fields(norm, label)
        return self._labels.largest_near(self._bound.of_fields, label)

    def by_cell(self, norm: str, label: Label = None) -> np.ndarray:
        squares = self._on_the_mesh.by_cell(norm, label)
        return scaled_to(self.total(norm, label) ** 2, squares, self._problem.comm)

    def of_output(self, name: str, label: Label = None) -> np.ndarray:
        check_name(self._problem.outputs, name)
        return self._labels.largest_near(self._bound.outputs[name], label)

    def warn_of_limits(self, norm: str = "L2", label: Label = None) -> None:
        """Warn of nothing, since the full-order solution has the same limits."""
