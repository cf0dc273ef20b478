"""The states of one design at all its times."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..discrete.trial import State
from ..problem.parameters import TIME, Instance
from .grid import Grid


class Misses(NamedTuple):
    """How far a run may be from the plain one: in its coordinates' norm, and in the ``[time, row]`` outputs."""

    field: np.ndarray
    outputs: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Run:
    """This rank's ``[time, unknown]`` `values` on a `grid`, or their coordinates in some ``[mode, unknown]`` `modes`.

    Attributes
    ----------
    order
        That of the tableau, which interpolation between the times keeps.
    starts_apart
        Whether the first state is the interpolant of the initial data with no prior, and not what the steps began with.
    misses
        Those of a learned run.
    """

    design: Instance
    grid: Grid
    values: np.ndarray
    order: int
    iterations: int = 0
    lift: float = 0.0
    starts_apart: bool = False
    modes: np.ndarray | None = None
    misses: Misses | None = None

    def row_at(self, time: float) -> np.ndarray:
        """Return the `values` at any time of the span."""
        positions, weights = self.grid.stencil(time, max(self.order, 3) + 1, int(self.starts_apart))
        return weights @ self.values[positions]

    def state_with(self, time: float, values: np.ndarray) -> State:
        """Return the state that has some unknowns at a time."""
        has_prior = not (self.starts_apart and time == self.grid.times[0])
        return State(self.design | {TIME: float(time)}, values, self.iterations, self.lift, float(has_prior))

    def unknowns(self, rows: np.ndarray) -> np.ndarray:
        """Return the unknowns that some rows of `values` stand for."""
        return rows if self.modes is None else rows @ self.modes

    def state_at(self, time: float) -> State:
        """Return the state at any time of the span."""
        return self.state_with(time, self.unknowns(self.row_at(time)))
