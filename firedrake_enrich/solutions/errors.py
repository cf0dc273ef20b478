"""What every estimate of a solution's errors offers."""

import abc
import math
import weakref

import numpy as np

from ..problem.rough_data import DataLimit
from ..support.choices import warn
from .approximation import Approximation

ROUNDING = 1e-11
"""A relative error that is not worth a warning."""
NOTABLE = 3
"""A cause is named if it makes up one part in so many of an estimate, or is so many times as large."""


class Errors(abc.ABC):
    """The estimated errors of one solution, each computed once. All methods are collective.

    Attributes
    ----------
    data_limit
        How far Functions among the data may be from what they stand for.
    """

    data_limit = DataLimit()

    def __init__(self, solution: Approximation) -> None:
        self._solution: Approximation = weakref.proxy(solution)  # a cycle would delay freeing
        self._comm = solution.space.comm
        self._squares: dict[str, np.ndarray] = {}
        self._of_fields: dict[str, np.ndarray] = {}
        self._outputs_differ = False

    @abc.abstractmethod
    def by_cell(self, norm: str) -> np.ndarray:
        """Return the squared relative error in each of this rank's cells."""

    @abc.abstractmethod
    def of_output(self, name: str) -> np.ndarray:
        """Return the absolute error in each of an output's rows."""

    def total(self, norm: str = "L2") -> float:
        """Return the relative error."""
        return math.sqrt(self._comm.allreduce(self.by_cell(norm).sum()))

    def of_fields(self, norm: str) -> np.ndarray:
        """Return the relative error of each field. What was not measured field by field is counted in each."""
        total = self.total(norm)
        if norm not in self._of_fields:
            return np.full(len(self._solution.space), total)
        squares = self._of_fields[norm]
        return np.minimum(np.sqrt(squares + max(total**2 - squares.sum(), 0)), total)

    def pole(self, name: str) -> list[float] | None:
        """Return the place that makes the error of an output infinite."""
        return self._solution.pole(name)

    def cause_of_slowness(self) -> str:
        """Return what to tell a user whose tolerance is out of reach, if anything is known."""
        return ""

    def warn_of_limits(self, norm: str = "L2") -> None:
        """Warn of what a finer space would not mend."""
        limit = self.data_limit
        if limit.size > ROUNDING and limit.size > NOTABLE * self.total(norm):
            warn(f"The estimate is for the data as given. {limit.warning}")

    def _check_present(self) -> None:
        if self._solution.is_stale():
            raise ValueError(
                "A coefficient or boundary value, or the mesh, has changed since this solution was computed. "
                "Estimate the error before the change, or solve again."
            )

    def _note_outputs(self) -> None:
        """Note whether a finer solution that is made now has the same outputs."""
        outputs = self._solution.outputs
        self._outputs_differ = outputs is not None and outputs.changed()

    def _check_outputs(self) -> None:
        if self._outputs_differ:
            raise ValueError(
                "The data of an output have changed since this solution was computed. Estimate the error before the "
                "change, or solve again."
            )

    def _squares_beside(self, other: Approximation, norm: str) -> np.ndarray:
        """Return the squared relative distance to another solution, in each of this rank's cells."""
        solution = self._solution
        with solution.trial.holding(solution.state):
            distance = solution.distance(other, norm)
            squares = abs(distance.by_cell())
        self._of_fields[norm] = distance.of_fields
        return squares

    def _adding_up_to(self, total: float, squares: np.ndarray) -> np.ndarray:
        """Scale the squares in the cells to a known error."""
        return squares * (total**2 / (self._comm.allreduce(squares.sum()) or 1.0))
