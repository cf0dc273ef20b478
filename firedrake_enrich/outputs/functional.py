"""What every way of evaluating an output offers."""

import abc
from collections.abc import Sequence

import numpy as np

from ..discrete.trial import State


class Functional(abc.ABC):
    """One output, for the data as they are now. All methods are collective, and give one value for each row.

    Attributes
    ----------
    may_have_a_pole
        Whether it is the extreme of a gradient, on a part with sharp edges.
    """

    may_have_a_pole = False

    @abc.abstractmethod
    def __call__(self, state: State) -> np.ndarray:
        """Return the output of a state."""

    @abc.abstractmethod
    def slopes(self, state: State) -> np.ndarray:
        """Return the ``[row, unknown]`` derivatives by this rank's unknowns."""

    @abc.abstractmethod
    def derivatives(self, state: State, changes: Sequence[State]) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives, given the state's change with each parameter."""

    def movers(self, state: State) -> set[int]:
        """Return the positions of the parameters that move a jump of the integrand."""
        return set()

    def pole(self, state: State) -> list[float] | None:
        """Return a place where the output grows without bound, if there is one."""
        return None
