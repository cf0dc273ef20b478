"""Solves a reduced problem whose Jacobian is not known, by Broyden's method from the designs nearby."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry.domain import Domain
from ..support.numerics import padded
from .energy import Energy
from .remainder import Evaluation

_MOST_ITERATIONS = 30
_MOST_REMEMBERED = 512
_HOPELESS = 3e-3  # once the modes see this share of the residual, a better fit cannot lower the rest
_ROUNDING = 1e-13  # of a residual, relative to the solution
_NEIGHBOURS_PER_UNKNOWN = 3  # of the linear fit
_FLAT = 1e-3  # neighbours that spread this little in a direction say nothing of the slope along it
_CLEAR_STEP = 10  # times the residuals' doubt, so that a secant is right to a tenth


class Root(NamedTuple):
    """A reduced solution, the Jacobian that led there, the last residual, and the least stiffness on the way."""

    coordinates: np.ndarray
    jacobian: np.ndarray
    residual: Evaluation
    coercivity: float


def broyden(
    residual_at: Callable[[np.ndarray], Evaluation],
    start: np.ndarray,
    jacobian: np.ndarray,
    energy: Energy,
    leeway: float,
) -> Root | None:
    """Iterate until the residual's products with the modes are under `leeway`, or return None (Broyden, 1965)."""
    free = energy.free
    coordinates = start.copy()
    step = previous = None
    stiffness = np.inf
    for _ in range(_MOST_ITERATIONS):
        residual = residual_at(coordinates)
        tested, sketch = residual.projected
        if not np.isfinite(tested.sum() + sketch.sum()):
            return None
        left = energy.dual_norm(tested)
        floor = _ROUNDING * energy.norms(coordinates[free])
        # A step as small as the doubt in the residuals says nothing of the Jacobian.
        length = 0.0 if step is None else energy.norms(step)
        if step is not None and length > _CLEAR_STEP * (residual.doubt + floor):
            change = tested[free] - previous
            direction = energy.gram @ step / length**2
            jacobian = jacobian + np.outer(change - jacobian @ step, direction)
            stiffness = min(stiffness, energy.sign * (step @ change) / length**2)
        step = -np.linalg.solve(jacobian, tested[free])
        previous = tested[free]
        coordinates[free] += step
        if left <= max(leeway, floor, _HOPELESS * np.linalg.norm(sketch)):
            if stiffness == np.inf:
                stiffness = left / energy.norms(step) if left else 1.0
            return Root(coordinates, jacobian, residual._replace(doubt=residual.doubt + left), float(stiffness))
    return None


class Neighbours:
    """Earlier solutions, with what Broyden's method added to their Jacobians."""

    def __init__(self, domain: Domain) -> None:
        self._widths = np.ptp(domain.box, axis=1)
        self._designs = np.empty((0, len(self._widths)))
        self._coordinates = np.empty((0, 0))
        self._updates: list[np.ndarray | None] = []

    def add(self, mu: np.ndarray, coordinates: np.ndarray, update: np.ndarray | None = None) -> None:
        """Remember a solution, and forget the oldest if there are many."""
        width = max(len(coordinates), self._coordinates.shape[1])
        earlier = padded(self._coordinates, len(self._designs), width)
        self._coordinates = np.vstack([earlier, padded(coordinates, width)])[-_MOST_REMEMBERED:]
        self._designs = np.vstack([self._designs, mu / self._widths])[-_MOST_REMEMBERED:]
        self._updates = [*self._updates, update][-_MOST_REMEMBERED:]

    def _nearest(self, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = self._designs - mu / self._widths
        order = np.argsort(np.square(offsets).sum(1), kind="stable")
        return order, offsets[order]

    def guess(self, mu: np.ndarray, size: int) -> np.ndarray:
        """Return the coordinates that a linear fit to the nearest solutions predicts."""
        order, offsets = self._nearest(mu)
        count = _NEIGHBOURS_PER_UNKNOWN * (len(mu) + 1)
        if not len(order):
            return np.zeros(size)
        if len(order) < count:
            return padded(self._coordinates[order[0]], size)
        centre = offsets[:count].mean(0)
        table = np.column_stack([np.ones(count), offsets[:count] - centre])
        weights = np.append(1, -centre) @ np.linalg.pinv(table, rcond=_FLAT)
        return padded(weights @ self._coordinates[order[:count]], size)

    def update(self, mu: np.ndarray, size: int) -> np.ndarray:
        """Return what was added to the Jacobian of the nearest design."""
        order, _ = self._nearest(mu)
        for position in order:
            if (update := self._updates[position]) is not None:
                return padded(update, size, size)
        return np.zeros((size, size))
