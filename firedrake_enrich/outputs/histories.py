"""An output over a run. All collective."""

import functools

import numpy as np

from ..problem.outputs import Extreme, Output
from ..problem.parameters import as_rows
from ..stepping.run import Run
from ..support.numerics import slices
from .collection import check_finite
from .tabulated import Tabulated

_TIMES_AT_ONCE = 32
_CANDIDATES = 3  # the times that a survey puts highest, at which the peak is then sought exactly


class History:
    """The output `name` of a `run`, which `functional` evaluates."""

    def __init__(self, name: str, output: Output, functional: Tabulated, run: Run) -> None:
        self._name = name
        self._output = output
        self._functional = functional
        self._run = run
        self._known: dict[float, np.ndarray] = {}
        self._of_modes = None if run.modes is None else functional.of_modes(run.modes)

    def _by_modes(self, times: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        assert self._of_modes is not None
        designs = np.tile(as_rows([self._run.design]), (len(times), 1))
        return self._of_modes(np.column_stack([designs, times]), coordinates)

    def at(self, time: float) -> np.ndarray:
        """Return its rows at any time."""
        if time not in self._known:
            run = self._run
            if self._of_modes is None:
                rows = self._functional(run.state_at(time))
            else:
                (rows,) = self._by_modes(np.array([time]), run.row_at(time)[None])
            check_finite(self._name, rows, run.design | {"time": float(time)})
            self._known[time] = rows
        return self._known[time]

    @functools.cached_property
    def survey(self) -> np.ndarray:
        """Its ``[time, row]`` values on the whole grid. Those of an extreme are from a lattice of points alone."""
        run = self._run
        times = run.grid.times
        if self._of_modes is not None:
            return self._by_modes(times, run.values)
        rows = []
        for some in slices(len(times), _TIMES_AT_ONCE):
            states = map(run.state_with, times[some], run.unknowns(run.values[some]))
            rows += [self._functional.roughly(state) for state in states]
        return np.array(rows)

    def values(self) -> np.ndarray:
        """Return its ``[time, row]`` values at the times that a solution reports."""
        grid = self._run.grid
        if isinstance(self._output, Extreme):
            return np.array([self.at(time) for time in grid.shown.tolist()])
        values = self.survey[grid.nearest(grid.shown)]
        check_finite(self._name, values, self._run.design)
        return values

    def _heights(self, values: np.ndarray) -> np.ndarray:
        return self._output.sign * values if isinstance(self._output, Extreme) else abs(values)

    def _vertex(self, times: np.ndarray, heights: np.ndarray) -> list[float]:
        """Return the time at which a parabola through the highest value and its neighbours peaks, if it does."""
        best = int(heights.argmax())
        if best in (0, len(times) - 1) or times[best] in self._run.grid.switches:
            return []
        near = slice(best - 1, best + 2)
        curvature, slope, _ = np.polyfit(times[near] - times[best], heights[near] - heights[best], 2)
        return [float(times[best] - slope / (2 * curvature))] if curvature < 0 else []

    def peak_times(self, between_steps: bool = False) -> list[float]:
        """Return when each row peaks: a `Maximum` highest, a `Minimum` lowest, and any other farthest from zero."""
        grid = self._run.grid
        times = grid.shown
        found = []
        for row, heights in enumerate(self._heights(self.survey[grid.nearest(times)]).T):
            count = _CANDIDATES if isinstance(self._output, Extreme) else 1
            candidates = times[np.argsort(-np.nan_to_num(heights, nan=np.inf), kind="stable")[:count]].tolist()
            candidates += self._vertex(times, heights) if between_steps else []
            exact = [self._heights(self.at(time))[row] for time in candidates]
            found.append(candidates[int(np.argmax(exact))])
        return found

    def peaks(self, between_steps: bool = False) -> np.ndarray:
        """Return each row at its peak."""
        return np.array([self.at(time)[row] for row, time in enumerate(self.peak_times(between_steps))])

    @functools.cached_property
    def _tangents(self) -> np.ndarray:
        """The ``[time, row, mode]`` derivatives by the coordinates, at the peaks and at the end."""
        run = self._run
        assert run.modes is not None
        times = dict.fromkeys([*self.peak_times(), float(run.grid.times[-1])])
        slopes = np.array([self._functional.slopes(run.state_at(time)) for time in times])
        return self._functional.comm.allreduce(np.nan_to_num(slopes) @ run.modes.T)

    def change(self, step: np.ndarray) -> np.ndarray:
        """Return by how much a small ``[time, mode]`` step in a learned run's coordinates moves each row."""
        if self._of_modes is not None:
            return abs(self._by_modes(self._run.grid.times, self._run.values + step) - self.survey)
        return abs(self._tangents @ step.T).max(0).T
