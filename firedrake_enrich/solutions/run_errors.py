"""The errors of a run, in space and in time together. All collective.

They are its distance from a reference run. That has a finer space, half the steps' size, and further steps wherever the
start or the data need them, so it shares neither the error of a switch inside a step nor that of a missed pulse.
"""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..geometry.cells import own_cells
from ..geometry.refinement import descent_of
from ..geometry.spaces import broken_space
from ..problem.parameters import assigned
from ..problem.rough_data import rough_data
from ..stepping.grid import Grid
from ..stepping.run import Run
from ..support.choices import warn
from ..support.parallel import anywhere, whole
from .approximation import Approximation
from .errors import NOTABLE, ROUNDING, Errors
from .scheme import Scheme
from .timeline import Timeline

HALVING_SAFETY = 1.4  # halving leaves up to a quarter of the error in the reference, where stiffness lowers the order
_ROUNDING = 1e-13
_TIMES_TO_SEARCH = 4
_CUTS = (
    "A conditional or a narrow peak of the equation lies inside cells, where quadrature converges slowly, and makes up "
    "much of the stated error. Let the mesh follow it, or smooth it."
)


class Yardstick(abc.ABC):
    """What the errors of a `timeline` are measured with, at all its times.

    Attributes
    ----------
    luck
        The share of the relative L2 error that an output's estimate keeps, even if the two runs agree on it.
    """

    luck = 0.03

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline

    @abc.abstractmethod
    def _reference(self) -> Scheme:
        """Return the scheme of the reference run."""

    def _finer_on(self, scheme: Scheme, solve: Callable[[Grid], Run]) -> Timeline:
        timeline = self.timeline
        problem = timeline.scheme.problem
        outputs_differ = timeline.outputs is not None and timeline.outputs.changed()
        if anywhere(problem.mesh.comm, problem.stamp() != timeline.stamp) or outputs_differ:
            raise ValueError(
                "A coefficient or boundary value, or the mesh, has changed since this solution was computed. "
                "Estimate the error before the change, or solve again."
            )
        with assigned(problem.parameters, timeline.run.design):
            grid = timeline.scheme.schedule.finer(timeline.run.grid)
            return Timeline(scheme, timeline.scheme.journal.run(solve, grid))

    @functools.cached_property
    def finer(self) -> Timeline:
        """The reference run."""
        reference = self.timeline.scheme.journal.run(self._reference)
        return self._finer_on(reference, reference.run)

    @functools.cached_property
    def unseen(self) -> float:
        """The relative error that the reference's own quadrature may leave, at a few times and between all switches."""
        finer = self.finer
        grid = finer.run.grid
        events = np.array([grid.times[0], *grid.switches, grid.times[-1]])
        spread = np.linspace(grid.times[0], grid.times[-1], _TIMES_TO_SEARCH + 1)[1:]
        times = [*spread, *((events[:-1] + events[1:]) / 2)[:_TIMES_TO_SEARCH]]
        defect = finer.scheme.defect()
        return max(defect.missed_share(finer.run.state_at(time)) for time in times)

    @property
    def _for_outputs(self) -> Timeline:
        return self.finer

    def squares(self, solution: Approximation, time: float, norm: str) -> np.ndarray:
        """Return the squared relative distance to the reference in each of this rank's cells."""
        finer = self.finer.at(time)
        mesh = solution.space.mesh()
        if finer.space.mesh() is mesh:
            with solution.trial.holding(solution.state):
                return abs(solution.distance(finer, norm).by_cell())
        here = finer.scheme.cached("coarse solution", lambda: fd.Function(finer.space))
        here.assign(solution.interpolate(finer.space))
        with finer.trial.holding(finer.state):
            squares = abs(finer.distance(here, norm).by_cell())
        return _on_coarse_cells(squares, finer.space.mesh(), mesh)

    def quick_total(self, time: float) -> float | None:
        """Return the relative error in L2, if that is known without the cells' shares."""
        return None

    def of_output(self, name: str, time: float) -> np.ndarray:
        """Return by how much an output's rows differ from the reference's at a time."""
        return HALVING_SAFETY * abs(self._for_outputs.history(name).at(time) - self.timeline.history(name).at(time))

    def of_peaks(self, name: str) -> np.ndarray:
        """Return the same for their peaks. The reference's may lie between the steps."""
        better = self._for_outputs.history(name).peaks(between_steps=True)
        return HALVING_SAFETY * abs(better - self.timeline.history(name).peaks())


def _on_coarse_cells(squares: np.ndarray, fine: fd.MeshGeometry, coarse: fd.MeshGeometry) -> np.ndarray:
    if (descent := descent_of(fine, coarse)) is not None:
        return np.bincount(descent.ancestors, whole(coarse.comm, squares))[own_cells(coarse)]
    shares = fd.Cofunction(broken_space(fine, 0).dual())
    shares.dat.data_wo[:] = squares
    return fd.assemble(fd.interpolate(fd.TestFunction(broken_space(coarse, 0)), shares)).dat.data_ro.copy()


class RunErrors(Errors):
    """Those of the solution at one `time`."""

    def __init__(self, solution: Approximation, yardstick: Yardstick, time: float) -> None:
        super().__init__(solution)
        self._yardstick = yardstick
        self._time = time
        scheme = solution.scheme
        self.data_limit = scheme.for_present_data("data limit", lambda: rough_data(scheme.problem))

    def by_cell(self, norm: str) -> np.ndarray:
        if norm not in self._squares:
            squares = self._solution.scheme.journal.run(self._yardstick.squares, self._solution, self._time, norm)
            total = self._yardstick.quick_total(self._time) if norm == "L2" else None
            if total is None:
                total = math.hypot(math.sqrt(self._comm.allreduce(squares.sum())), self._yardstick.unseen)
            self._squares[norm] = self._adding_up_to(total, squares)
        return self._squares[norm]

    def total(self, norm: str = "L2") -> float:
        quick = self._yardstick.quick_total(self._time) if norm == "L2" else None
        return super().total(norm) if quick is None else quick

    def _completed(self, name: str, distances: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self._solution.outputs.functionals[name].may_have_a_pole and self.pole(name):
            return distances + math.inf
        share = self._yardstick.luck * min(self.total(), 1) + self._yardstick.unseen + _ROUNDING
        return distances + share * abs(rows)

    def of_output(self, name: str) -> np.ndarray:
        rows = self._solution.rows(name)
        return self._completed(name, self._yardstick.of_output(name, self._time), rows)

    def of_peaks(self, name: str) -> np.ndarray:
        """Return the absolute error in the peak of each of an output's rows."""
        return self._completed(name, self._yardstick.of_peaks(name), self._yardstick.timeline.history(name).peaks())

    def cause_of_slowness(self) -> str:
        return _CUTS if self._yardstick.unseen > max(self.total() / NOTABLE, ROUNDING) else ""

    def warn_of_limits(self, norm: str = "L2") -> None:
        if self._yardstick.unseen and (cause := self.cause_of_slowness()):
            warn(cause)
        super().warn_of_limits(norm)
