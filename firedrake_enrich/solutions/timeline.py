"""A run of a scheme, with the histories of its outputs and their derivatives. All collective."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from ..outputs.collection import Outputs
from ..outputs.histories import History
from ..problem.outputs import check_name
from ..problem.parameters import Instance, assigned
from ..stepping.grid import Grid
from ..stepping.run import Run
from .approximation import Approximation
from .gradient import gradient
from .scheme import Scheme

Reading = Callable[[History], np.ndarray]
"""Takes some rows from an output's history, such as those at one time."""


class Timeline:
    """What the solutions at all the times of one `run` share.

    Attributes
    ----------
    stamp, outputs
        The scheme's data and outputs, as they were.
    """

    def __init__(self, scheme: Scheme, run: Run) -> None:
        self.scheme = scheme
        self.run = run
        self.stamp = scheme.seen
        self.outputs = cast(Outputs, scheme.outputs)
        self._histories: dict[str, History] = {}
        self._neighbours: dict[tuple, dict[str, np.ndarray]] = {}

    def history(self, name: str) -> History:
        """Return that of an output."""
        if name not in self._histories:
            outputs = self.scheme.problem.outputs
            check_name(outputs, name)
            self._histories[name] = History(name, outputs[name], self.outputs.functionals[name], self.run)
        return self._histories[name]

    def at(self, time: float) -> Approximation:
        """Return the function at a time."""
        return Approximation(self.scheme, self.run.state_at(time))

    @functools.cached_property
    def _grid_for_slopes(self) -> Grid:
        """Fixed steps see a switch move only when it passes a stage, so these have an end that moves with it."""
        schedule = self.scheme.schedule
        grid = self.run.grid
        if not schedule.signals.switches_move:
            return grid
        return Grid(grid.times).stopping_at(schedule.switches())

    def _neighbour(self, design: Instance, key: object, read: Reading) -> dict[str, np.ndarray]:
        """Return a reading of every output at a design nearby, since a sweep will ask for them all."""
        entry = key, *design.values()
        if entry not in self._neighbours:
            scheme = self.scheme
            grid = self._grid_for_slopes
            with assigned(scheme.problem.parameters, design):
                if len(grid.switches):
                    grid = grid.moved(scheme.schedule.switches())
                nearby = Timeline(scheme, scheme.run_for_differences(grid))
            self._neighbours[entry] = {name: read(nearby.history(name)) for name in scheme.problem.outputs}
        return self._neighbours[entry]

    def slopes(self, name: str, key: object, read: Reading) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives of a reading, which `key` names, by differences of whole runs."""
        scheme = self.scheme
        mu = scheme.problem.parameters
        run = self.run
        rows = read(self.history(name))

        def computed(designs: list[Instance]) -> np.ndarray:
            return np.array([self._neighbour(design, key, read)[name] for design in designs])

        with assigned(mu, run.design):
            self._neighbour(run.design, key, read)  # which fixes the grid at this design
            movers = scheme.movers(run.state_at(run.grid.times[-1])) - {len(mu)}
            return gradient(mu, run.design, name, rows, None, computed, movers, (), scheme.noise_of_runs)
